// The duality gap of a fitted exercise rule (Andersen and Broadie 2004).
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "hedges/hedges.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// Samples whose mean, added to the rule's value of going on at time 0, bounds the best rule's from above.
///
/// The martingale is that of the rule's own value V. With the reward g, the value Q of going on and the
/// discount w, a path's sample is the largest, over the exercise times k and the horizon, of
///
///     w_k (g_k - V_k) + Σ w_j (Q_j - g_j),    over the times j < k at which the rule stops.
///
/// Each Q is the mean of hedged inner paths. Their noise can only raise the bound.
class DualityGap {
 public:
  /// Throws std::invalid_argument without an obstacle, or if the trace of the driver reads Z or Γ.
  DualityGap(HedgesPtr hedges, std::uint64_t seed);

  /// The most path steps that a sample reports.
  [[nodiscard]] double work() const { return static_cast<double>(inner_ * steps_ahead_); }
  /// Throws std::invalid_argument if the driver turns out not to be affine in y alone.
  [[nodiscard]] std::vector<double> samples(std::size_t paths, const Control& control) const;

 private:
  /// Q at time k, for the listed paths of the rows x.
  [[nodiscard]] std::vector<double> going_on(std::size_t k, const double* const* x,
                                             const std::vector<std::size_t>& listed, std::uint64_t seed,
                                             const Control& control) const;
  void sample_tile(Tile tile, double* gaps, const Control& control) const;

  HedgesPtr hedges_;
  const Model& model_;
  std::uint64_t seed_;
  std::size_t steps_ahead_ = 0;  // summed over the exercise times
  std::size_t inner_ = 0;
};

}  // namespace levyfbsde::detail
