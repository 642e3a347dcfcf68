#include <algorithm>
#include <numeric>

#include "forward/ensemble.hpp"
#include "forward/simulation.hpp"
#include "runtime/limits.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

// The paths are made twice from the same streams: once to count each one's nodes, and once to write them.
Trajectories Simulation::trajectories(const Control& control) const {
  const std::size_t d = dimension();
  auto expected = static_cast<double>(steps() + 1);
  for (const TruncatedMeasure& measure : level_.measures)
    expected += level_.adapted ? measure.series->rate() * level_.grid.back() : 0;
  require_feasible(level_, static_cast<double>(paths_), steps());
  require_memory(static_cast<double>((2 * d) + 2) * 8 * expected * static_cast<double>(paths_),
                 text(paths_, " trajectories of about ", expected, " nodes"),
                 "use fewer paths, or simulate with save_at or batches");

  const Dynamics together(dynamics_.equation, false);  // all components need the same nodes
  const Tiling tiling = tiling_.limited_to(paths_);
  const auto run = [&](const auto& record) {
    PerWorker<Ensemble> ensembles(control);
    parallel_for(control, tiling.count(paths_), [&](std::size_t index, int worker) {
      Ensemble& ensemble = ensembles.get(worker, together, std::vector{&level_}, tiling, true);
      const Tile tile = tiling.at(index, 0, paths_);
      ensemble.stepper(0).observer = [&](const Round& round, const double* const* before,
                                         const double* const* after) {
        for (std::size_t p = 0, j = 0; p < round.n; ++p) {
          const bool jumps = j < round.jumps.count && static_cast<std::size_t>(round.jumping[j]) == p;
          record(tile.first + (round.path != nullptr ? round.path[p] : p),
                 jumps ? round.end - round.left_after[j++] : round.end, before, after, p);
        }
      };
      start(ensemble, tile);
      for (std::size_t k = 0; k < steps(); ++k) ensemble.draw(0, grid_[k], grid_[k + 1]);
    });
  };

  Trajectories result;
  result.offsets.assign(paths_ + 1, 1);
  result.offsets[0] = 0;
  run([&](std::size_t path, auto...) { ++result.offsets[path + 1]; });
  std::partial_sum(result.offsets.begin(), result.offsets.end(), result.offsets.begin());

  const auto total = static_cast<std::size_t>(result.offsets.back());
  append(control, result.t, total, 0);
  for (std::vector<double>* states : {&result.x, &result.x_before}) {
    states->reserve(d * total);
    for (const double x0 : dynamics_.equation.x0) append(control, *states, total, x0);
    for (std::size_t i = 0; i < start_.size(); ++i)
      (*states)[(i / paths_ * total) + result.offsets[i % paths_]] = start_[i];
  }
  std::vector<std::int64_t> last(result.offsets);
  run([&](std::size_t path, double t, const double* const* before, const double* const* after,
          std::size_t p) {
    const std::int64_t node = ++last[path];
    require(node < result.offsets[path + 1],
            "the series gave other jumps when it was run again; H must not be random");
    result.t[node] = t;
    for (std::size_t i = 0; i < d; ++i) {
      result.x_before[(i * total) + node] = before[i][p];
      result.x[(i * total) + node] = after[i][p];
    }
  });
  return result;
}

}  // namespace levyfbsde::detail
