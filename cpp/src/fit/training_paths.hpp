// The paths of the regression, stored or made again.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "hedges/hedges.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// The paths that a model is fitted on, for a pass from the horizon back to 0. If they do not fit in memory,
/// a stretch of steps is held at a time, and the paths are made again from their streams for each.
class TrainingPaths {
 public:
  /// Unless `policy` is null, most paths take the shift of that earlier fit.
  TrainingPaths(const Hedges& hedges, const Hedges* policy, std::uint64_t seed, std::size_t held_steps,
                const Control& control);

  /// Whether they give only the points of each time, from which a FreshStep goes on.
  static bool points_only(const Model& model) {
    return model.shifted || model.scalar() || model.problem->interrupted();
  }
  /// What one step of one path takes.
  static std::size_t bytes(const Model& model);
  /// The steps that paths take before time 0, to spread their starting points.
  static std::size_t burn_in(const Model& model);

  [[nodiscard]] std::uint64_t seed() const { return seed_; }
  /// Makes time k readable. Calls go from the last time to the first, one for each.
  void turn_to(std::size_t k);
  /// Points `x` at the states of the paths from `first` on.
  void states(std::size_t first, std::vector<const double*>& x) const;
  /// The increments of the step that starts there, as the layout orders them.
  void increments(Tile tile, double* const* rows) const;
  [[nodiscard]] std::size_t increment_rows() const { return stored_; }

 private:
  void simulate();

  const Hedges& hedges_;
  const Hedges* policy_;
  const Model& model_;
  const Control& control_;
  std::uint64_t seed_;
  std::size_t held_;
  std::size_t stored_;
  std::size_t begin_;  // the first time that is held
  std::size_t end_;
  std::size_t k_ = 0;
  Rows states_;
  BasicRows<float> increments_;  // hedges and weights lose nothing that matters in single precision
};

}  // namespace levyfbsde::detail
