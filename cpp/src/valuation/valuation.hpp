// The estimate of Y, Z and Γ at time 0 from fresh paths.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "forward/verbs/sample_moments.hpp"
#include "hedges/hedges.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// What fresh paths say of the solution at time 0.
struct StartEstimate {
  /// By quantity (each component of Y if the path goes on, the entries of Z of each, those of Γ of each) and
  /// then model. Those of Z and Γ are free of the fit's error, but noisy.
  std::vector<double> means;
  std::vector<double> covariances;  // of each quantity's means, row by row
  std::vector<double> fitted;       // what the fits alone give for them
  // The rest is of the first model.
  std::vector<double> kurtosis;    // of the samples of each component of Y
  std::vector<double> spread;      // their deviation
  std::vector<double> correction;  // from the fitted function at (0, x0) to the first mean
  double reward = 0;               // for stopping at once, where that is all that one can do; or -infinity
  std::vector<double> z;
  std::vector<double> gamma;
  double weight_variance = 0;  // about the logarithm of the weights' second moment
};

[[noreturn]] void refuse_overflow();

/// Turns n values of going on from time 0, in a row for each component, into those of Y there.
void act_at_start(const Model& model, double* const* y, std::size_t n);

/// Values one or more models on the same fresh paths. The first has the finest grid and the highest
/// truncations.
///
/// Each model's hedges get the coefficient that leaves the least variance on these paths. At 0 that is the
/// plain average, so hedges never hurt.
///
/// Paths come in groups, and each group gives moments that depend on its number alone. So groups may be
/// run in any order and anywhere, and the bits stay the same as long as those are added in order.
class Valuation {
 public:
  /// `points` are as in a StreamKey. Each group is then a scrambling.
  Valuation(std::vector<HedgesPtr> hedged_models, std::uint64_t seed, std::size_t points = 0);

  /// The paths in a group.
  [[nodiscard]] std::size_t group() const { return tiling_.tile * tiles_in_group_; }
  /// Those of each group in turn, for the paths from `first`, which begins a group, up to `last`.
  [[nodiscard]] std::vector<SampleMoments> moments(std::size_t first, std::size_t last,
                                                   const Control& control) const;
  /// Of the first so many paths, with no more memory for more of them.
  [[nodiscard]] SampleMoments run(std::size_t paths, const Control& control) const;
  [[nodiscard]] StartEstimate estimate(const SampleMoments& total) const;

 private:
  std::vector<HedgesPtr> hedged_models_;
  StreamKey key_;
  Tiling tiling_;
  std::size_t tiles_in_group_;
};

}  // namespace levyfbsde::detail
