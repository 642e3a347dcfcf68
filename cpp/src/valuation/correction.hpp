// The fit's error at the first time, sampled along each fresh path.
#pragma once

#include <cstddef>
#include <optional>
#include <span>
#include <vector>

#include "backward/backward_step.hpp"

namespace levyfbsde::detail {

/// Follows a tile of fresh paths forward, and adds up the scheme's residuals with their weights. That is by
/// how much a model's first Y is off: one step of Newton's method on the whole recursion.
class Correction {
 public:
  struct Copy {
    int path;
    double share;  // of its weight
  };

  /// As for a BackwardStep.
  Correction(const Hedges& hedges, Ensemble& ensemble, std::size_t level, Correction* finest,
             std::size_t width);

  /// As for a BackwardStep.
  void sample_gamma(StreamKey key, Tile tile, const Tiling& tiling) { step_.sample_gamma(key, tile, tiling); }
  /// The level's paths are at time k, which becomes the first time. None of them chooses to stop there.
  void start(std::size_t k, std::size_t n);
  /// After the ensemble has advanced the level by a step.
  void step();
  /// Between steps, goes on with these copies of the present paths, whose states the level has. What a copy
  /// adds counts for the path from which it descends.
  void pack(std::span<const Copy> copies);
  /// Takes the fitted Y of the current time as true, and sets the samples.
  void finish();

  [[nodiscard]] const double* const* states() const { return step_.ends().states(); }
  /// The fitted Y at the first time.
  [[nodiscard]] const double* first_value() const { return own_[kFirstValue]; }
  /// The first step's ΔB, and then its ΔM. Their products with `residual_sum` sample the errors of Z and Γ.
  [[nodiscard]] const Rows& first_weights() const { return first_weights_; }
  [[nodiscard]] std::size_t brownians() const { return layout_.brownians; }
  /// What is added to those products for Γ, to give samples of Γ itself on the same scale.
  [[nodiscard]] const double* first_gamma(std::size_t measure) const { return first_gamma_[measure]; }
  [[nodiscard]] const double* residual_sum() const { return own_[kResidualSum]; }
  /// After `finish`: samples of the error of the first Y, and the hedges that were taken off them, whose mean
  /// is 0.
  [[nodiscard]] double* samples() const { return own_[kSamples]; }
  [[nodiscard]] double* hedge_sum() const { return own_[kHedgeSum]; }
  /// Of the current time, without the first step's share.
  [[nodiscard]] const double* weight() const { return own_[kWeight]; }
  /// Σ (f_z ΔB + f_Γ ΔM)² over steps and paths. For one path, about the logarithm of its weight's second
  /// moment.
  [[nodiscard]] double weight_variance() const { return weight_variance_; }

 private:
  enum Own : std::uint8_t {
    kFirstValue,
    kFirstFactor,
    kFirstHedge,
    kResidualSum,
    kSamples,
    kHedgeSum,
    kWeight,
    kResidualTotal,
    kHedgeTotal,
    kSpare,
    kOwnRows
  };

  void hold_back(const BackwardStep::Arrival& arrival);
  void collect();

  const IncrementLayout& layout_;
  BackwardStep step_;
  std::optional<BackwardStep::Departure> departure_;
  std::size_t first_ = 0;
  std::size_t k_ = 0;
  std::size_t paths_ = 0;
  std::size_t n_ = 0;  // of those, that are still followed
  double weight_variance_ = 0;
  std::vector<int> ancestors_;  // of those, or empty until the first packing
  Rows own_;
  Rows first_weights_;
  Rows first_gamma_;
};

}  // namespace levyfbsde::detail
