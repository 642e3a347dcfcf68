// The fit's error at the first time, sampled along each fresh path.
#pragma once

#include <cstddef>
#include <vector>

#include "backward/backward_step.hpp"
#include "hedges/increments.hpp"

namespace levyfbsde::detail {

/// Follows a tile of fresh paths forward, and adds up by how much a model's first Y is off.
///
/// With the residual r_k = Y_(k+1) - c_k - hedges, the error of Y_k is to first order E_k[ω_k (r_k + the
/// error of Y_(k+1))], where ω_k = growth + span (f_z ΔB + f_Γ ΔM) / Δt. So the correction is one step of
/// Newton's method on the whole recursion. What the fit leaves in y0 is of second order, and nothing for an
/// affine driver.
class Correction {
 public:
  Correction(const Hedges& hedges, const Level& noise, std::size_t width);

  /// The paths are at x at time k, which becomes the first time. None of them stops there.
  void start(std::size_t k, const double* const* x, std::size_t n);
  /// Ends a step whose increments are finished, with the paths now at x, and begins the next if there is one.
  void step(const double* const* x);

  /// The fitted Y at the first time.
  [[nodiscard]] const double* first_value() const { return own_[kFirstValue]; }
  /// The first step's ΔB, and then its ΔM.
  [[nodiscard]] const Rows& first_weights() const { return first_weights_; }
  /// After the last step: samples of the error of the first mean, and of the first Y.
  [[nodiscard]] const double* residual_sum() const { return own_[kResidualSum]; }
  [[nodiscard]] const double* samples() const { return own_[kCorrection]; }
  /// Σ (f_z ΔB + f_Γ ΔM)² over steps and paths. For one path, about the logarithm of its weight's second
  /// moment.
  [[nodiscard]] double weight_variance() const { return weight_variance_; }

  Increments increments;

 private:
  enum Own : std::uint8_t {
    kFirstValue,
    kFirstFactor,
    kResidualSum,
    kCorrection,
    kWeight,
    kExpected,
    kFactor,
    kGap,
    kSpare,
    kOwnRows
  };

  /// An entry of Z or Γ that the driver reads.
  struct Argument {
    std::size_t row;    // in the layout
    std::size_t slope;  // among the driver's outputs
  };

  BackwardStep& backward(std::size_t k) { return steps_[k % steps_.size()]; }
  const double* open(const double* const* x);
  void apply_driver(BackwardStep& now) const;
  void find_factor();
  bool find_gap();
  void add_explicit_term(const double* next);

  const Hedges& hedges_;
  const Model& model_;
  const IncrementLayout& layout_;
  std::vector<BackwardStep> steps_;  // two for the explicit scheme, whose driver reads the next Y
  std::vector<Argument> arguments_;
  std::size_t first_ = 0;
  std::size_t k_ = 0;
  std::size_t n_ = 0;
  double weight_variance_ = 0;
  Rows own_;
  Rows first_weights_;
  Rows states_;  // at the start of the step, for the explicit scheme
  std::vector<Term> terms_;
};

}  // namespace levyfbsde::detail
