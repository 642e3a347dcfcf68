// The fit's error at the first time, sampled along each fresh path.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "backward/backward_step.hpp"
#include "valuation/path_weights.hpp"

namespace levyfbsde::detail {

/// Follows a tile of fresh paths forward, and adds up the scheme's residuals with their weights. That is by
/// how much a model's first Y is off: one step of Newton's method on the whole recursion.
class Correction {
 public:
  /// As for a BackwardStep.
  Correction(const Hedges& hedges, Ensemble& ensemble, std::size_t level, Correction* finest,
             std::size_t width);

  /// As for a BackwardStep.
  void sample_gamma(StreamKey key, Tile tile, const Tiling& tiling) { step_.sample_gamma(key, tile, tiling); }
  /// The level's paths are at time k, which becomes the first time. None of them chooses to stop there.
  void start(std::size_t k, std::size_t n);
  /// After the ensemble has advanced the level by a step. Unless it `decides`, the weights leave out the
  /// last action at its end.
  void step(bool decides = true);
  /// Between steps, goes on with these copies of the present paths, whose states the level has. What a copy
  /// adds counts for the path from which it descends.
  void pack(std::span<const Copy> copies);
  /// Takes the fitted Y of the current time as true, and sets the samples.
  void finish();

  [[nodiscard]] const double* const* states() const { return step_.ends().states(); }
  [[nodiscard]] const double* const* states_before() const { return step_.ends().states_before(); }
  /// The fitted Y at the first time.
  [[nodiscard]] const double* first_value(std::size_t component = 0) const {
    return rows(kFirstValue)[component];
  }
  /// After `finish`: samples of the error of the first Y, and the hedges that were taken off them, whose mean
  /// is 0.
  [[nodiscard]] double* samples(std::size_t component = 0) const { return rows(kSamples)[component]; }
  [[nodiscard]] double* hedge_sum(std::size_t component = 0) const { return rows(kHedgeSum)[component]; }
  /// After `finish`, sets samples of the error of an entry of Z, or of Γ itself, times the first step.
  void sample_argument(std::size_t component, std::size_t entry, double* out) const;
  /// Of the current time, without the first step's share.
  [[nodiscard]] const PathWeights& weights() const { return *weights_; }
  [[nodiscard]] const double* weight() const { return weights_->largest(); }
  /// Σ (f_z ΔB + f_Γ ΔM)² over steps and paths. For one path, about the logarithm of its weight's second
  /// moment.
  [[nodiscard]] double weight_variance() const { return weight_variance_; }

 private:
  /// Each has a row for each component.
  enum Own : std::uint8_t {
    kFirstValue,
    kFirstHedge,
    kInnovation,
    kResidualSum,
    kSamples,
    kHedgeSum,
    kResidualTotal,
    kHedgeTotal,
    kOwnRows
  };

  [[nodiscard]] double* const* rows(Own which) const { return own_.from(which * count_); }
  void hold_back(const BackwardStep::Arrival& arrival);
  void collect();
  void weigh_back(Own later, Own first, Own out);

  const IncrementLayout& layout_;
  std::size_t count_;  // of the components
  std::size_t width_;
  BackwardStep step_;
  std::unique_ptr<PathWeights> weights_;
  std::optional<BackwardStep::Departure> departure_;
  std::size_t first_ = 0;
  std::size_t k_ = 0;
  std::size_t paths_ = 0;
  std::size_t n_ = 0;  // of those, that are still followed
  double weight_variance_ = 0;
  std::vector<int> ancestors_;  // of those, or empty until the first packing
  Rows own_;
  Rows first_brownians_;
  Rows first_jumps_;  // by component and measure: ΔM, and what is added to its product with the errors
  Rows first_rows_;   // of the first step's weights
  std::vector<std::pair<const double* const*, std::vector<Link>>> first_transfers_;
};

}  // namespace levyfbsde::detail
