// The points from which the fit takes its steps, stored or made again.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

#include "hedges/hedges.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// Paths at all times of a grid, which a fit on fewer of both can take over. Rows run over times, then
/// components.
struct StoredPaths {
  Times grid;
  std::size_t paths;
  Rows states;
  bool steered;  // by the policy of an earlier pass
};
using StoredPathsPtr = std::shared_ptr<const StoredPaths>;

/// The states of paths at each time, for a pass from the horizon back to 0. If they do not fit in memory, a
/// stretch of steps is held at a time, and the paths are made again from their streams for each.
///
/// Each regression takes a step of its own from them. So they may reach further than paths do, none need have
/// left the domain, and the step may follow a policy that was fitted after they were drawn.
class TrainingPoints {
 public:
  /// Unless `fitted` is null, most paths follow the policy of that earlier fit. `offered` may be null.
  TrainingPoints(const Model& model, const Hedges* fitted, StoredPathsPtr offered, std::uint64_t seed,
                 std::size_t held_steps, const Control& control);

  /// The steps that paths take before time 0, to spread their starting points.
  static std::size_t burn_in(const Model& model);

  [[nodiscard]] StreamKey key() const { return {seed_, Purpose::fitting}; }
  /// Whether each point follows from the one before it by the equation's own step.
  [[nodiscard]] bool are_paths() const { return shareable() && !steered(); }
  /// Whether they follow a fitted policy.
  [[nodiscard]] bool steered() const { return fitted_ != nullptr || (taken_ && taken_->steered); }
  /// Makes time k readable. Calls go from the last time to the first, one for each.
  void turn_to(std::size_t k);
  /// Points `x` at the states from `first` on.
  void states(std::size_t first, std::vector<const double*>& x) const;
  /// After the pass: all the points, if another fit may take them and they were held together. Else null.
  StoredPathsPtr release();

 private:
  [[nodiscard]] bool shareable() const { return !spreads_ && !model_.problem->equation.forward.domain; }
  void simulate();

  const Model& model_;
  const Hedges* fitted_;
  const Control& control_;
  std::uint64_t seed_;
  std::size_t held_;
  bool spreads_;       // beyond the paths
  std::size_t begin_;  // the first time that is held
  std::size_t end_;
  std::size_t k_ = 0;
  StoredPathsPtr taken_;  // in place of its own
  Rows states_;
};

}  // namespace levyfbsde::detail
