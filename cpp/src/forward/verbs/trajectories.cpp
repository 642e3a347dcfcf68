#include <algorithm>
#include <numeric>

#include "forward/steps/ensemble.hpp"
#include "forward/verbs/simulation.hpp"
#include "runtime/limits.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

// The paths are made twice from the same streams: once to count each one's nodes, and once to write them.
Trajectories Simulation::trajectories(const Control& control) const {
  const std::size_t d = dimension();
  Level level = level_;
  level.measures = choose_measures(dynamics_, settings_, std::nullopt);
  auto expected = static_cast<double>(steps() + 1);
  for (const TruncatedMeasure& measure : level.measures)
    expected += dynamics_.follows_jumps(level.adapted) ? measure.series->rate() * level.grid.back() : 0;
  require_feasible(level, static_cast<double>(paths_), steps());
  const auto require_nodes = [&](double nodes) {
    require_memory(static_cast<double>((2 * d) + 2) * 8 * nodes * static_cast<double>(paths_),
                   text(paths_, " trajectories of about ", nodes, " nodes"),
                   "use fewer paths, or simulate with save_at or batches");
  };
  require_nodes(expected);

  Trajectories result;
  result.exit_times.resize(stops() ? paths_ : 0);
  // All components need the same nodes.
  const Dynamics together = dynamics_.blocks.size() == 1 ? dynamics_ : Dynamics(dynamics_.equation, false);
  const Tiling tiling = tiling_.limited_to(paths_);
  // record(path, t, x, p, fresh) begins a node, or if it is not `fresh` gives the last one its state after a
  // jump.
  const auto run = [&](const auto& record) {
    PerWorker<Ensemble> ensembles(control);
    parallel_for(control, tiling.count(paths_), [&](std::size_t index, int worker) {
      Ensemble& ensemble = ensembles.get(worker, together, std::vector<const Level*>{&level}, tiling, true);
      Stepper& stepper = ensemble.stepper(0);
      const Tile tile = tiling.at(index, 0, paths_);
      std::vector<double> latest(tile.n, -1);
      stepper.observer = [&](std::size_t path, double t, const double* const* x, std::size_t p) {
        const bool fresh = t > latest[path];
        if (fresh) latest[path] = t;
        record(tile.first + path, t, x, p, fresh);
      };
      const auto observe_node = [&](double t) {
        for (std::size_t p = 0; p < tile.n; ++p) {
          if (stops() && stepper.exit_times()[p] < t) {
            if (const double exit = stepper.exit_times()[p]; exit > latest[p])
              stepper.observer(p, exit, stepper.x(), p);
          }
          if (stepper.before_events() != nullptr) stepper.observer(p, t, stepper.before_events(), p);
          stepper.observer(p, t, stepper.x(), p);
        }
      };
      start(ensemble, tile);
      observe_node(0);
      for (std::size_t k = 0; k < steps(); ++k) {
        ensemble.draw(0, grid_[k], grid_[k + 1]);
        observe_node(grid_[k + 1]);
      }
      if (stops()) std::copy_n(stepper.exit_times(), tile.n, &result.exit_times[tile.first]);
    });
  };

  result.offsets.resize(paths_ + 1);
  run([&](std::size_t path, double, const double* const*, std::size_t, bool fresh) {
    result.offsets[path + 1] += fresh ? 1 : 0;
  });
  std::partial_sum(result.offsets.begin(), result.offsets.end(), result.offsets.begin());

  const auto total = static_cast<std::size_t>(result.offsets.back());
  require_nodes(static_cast<double>(total) / static_cast<double>(paths_));  // an intensity may add many
  append(control, result.t, total, 0);
  append(control, result.x, d * total, 0);
  append(control, result.x_before, d * total, 0);
  std::vector<std::int64_t> ends(result.offsets);
  run([&](std::size_t path, double t, const double* const* x, std::size_t p, bool fresh) {
    const std::int64_t node = (ends[path] += fresh ? 1 : 0) - 1;
    require(node < result.offsets[path + 1],
            "the series gave other jumps when it was run again; H must not be random");
    if (fresh) result.t[node] = t;
    for (std::size_t i = 0; i < d; ++i) {
      if (fresh) result.x_before[(i * total) + node] = x[i][p];
      result.x[(i * total) + node] = x[i][p];
    }
  });
  return result;
}

}  // namespace levyfbsde::detail
