// The fit's error at the first time, sampled along each fresh path.
#pragma once

#include <array>
#include <cstddef>
#include <optional>
#include <span>
#include <vector>

#include "backward/path_ends.hpp"
#include "backward/shift.hpp"
#include "hedges/hedger.hpp"
#include "hedges/increments.hpp"

namespace levyfbsde::detail {

/// Follows a tile of fresh paths forward, and adds up by how much a model's first Y is off.
///
/// Each step leaves a residual r_k in the scheme's equation, less hedges. With ω_k = growth + f_z ΔB + f_Γ
/// ΔM, the error e_k of Y_k is to first order E_k[ω_k (r_k + e_(k+1))], or in a centred model E_k[r_k + ω_k
/// e_(k+1)]. So the correction is one step of Newton's method on the whole recursion.
class Correction {
 public:
  Correction(const Hedges& hedges, const Level& noise, std::size_t width);

  /// The stepper's paths are at time k, which becomes the first time. None of them chooses to stop there.
  void start(std::size_t k, const Stepper& stepper, std::size_t n);
  /// Ends a step whose increments are finished, and begins the next if there is one.
  void step();
  /// Between steps, puts the present paths in that order, and goes on with the first n. The stepper has them.
  void pack(std::span<const int> order, std::size_t n, const Stepper& stepper);
  /// Takes the fitted Y of the current time as true, and sets the samples.
  void finish();

  /// The fitted Y at the first time, and at the current one.
  [[nodiscard]] const double* first_value() const { return own_[kFirstValue]; }
  [[nodiscard]] const double* value() const { return value_; }
  /// The first step's ΔB, and then its ΔM. Their products with `residual_sum` sample the errors of Z and Γ.
  [[nodiscard]] const Rows& first_weights() const { return first_weights_; }
  [[nodiscard]] const double* residual_sum() const { return own_[kResidualSum]; }
  /// After `finish`: samples of the error of the first Y; the hedges that were taken off them, whose mean is
  /// 0; and the weight of the current time.
  [[nodiscard]] const double* samples() const { return own_[kSamples]; }
  [[nodiscard]] const double* hedge_sum() const { return own_[kHedgeSum]; }
  [[nodiscard]] const double* weight() const { return own_[kWeight]; }
  /// Σ (f_z ΔB + f_Γ ΔM)² over steps and paths. For one path, about the logarithm of its weight's second
  /// moment.
  [[nodiscard]] double weight_variance() const { return weight_variance_; }

  PathEnds ends;
  Increments increments;
  Shift shift;  // that the paths must take

 private:
  enum Own : std::uint8_t {
    kFirstValue,
    kFirstFactor,
    kFirstHedge,
    kResidualSum,
    kSamples,
    kHedgeSum,
    kWeight,  // the last that outlives a step
    kEarlier,
    kValue,
    kHedge,
    kFactor,
    kLogRatio,
    kGap,
    kSpare,
    kOwnRows
  };

  /// An entry of Z or Γ that the driver reads.
  struct Argument {
    std::size_t row;    // in the layout
    std::size_t slope;  // among the driver's outputs
  };

  BackwardStep& now() { return *steps_[current_]; }
  /// Moves on to the other backward step, so that this one's rows last.
  void turn();
  void open(const double* const* x, bool turned);
  void leave();
  [[nodiscard]] BackwardStep::Slopes choose_slopes(bool turned);
  void find_factor();
  bool find_gap();
  void add_explicit_term(BackwardStep& before);
  void meet_events();
  void step_from_mean();
  void step_from_value();

  const Hedges& hedges_;
  const Model& model_;
  const IncrementLayout& layout_;
  std::size_t width_;
  std::array<std::optional<BackwardStep>, 2> steps_;
  std::size_t current_ = 0;
  std::vector<Argument> arguments_;  // that weights follow
  std::size_t first_ = 0;
  std::size_t k_ = 0;
  std::size_t paths_ = 0;
  std::size_t n_ = 0;  // of those, that are still followed
  double weight_variance_ = 0;
  const double* value_ = nullptr;
  Hedger hedger_;
  Rows own_;
  Rows first_weights_;
  Rows states_;  // at the start of the step, for the explicit scheme
  std::vector<Term> terms_;
};

}  // namespace levyfbsde::detail
