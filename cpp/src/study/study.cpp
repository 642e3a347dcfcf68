#include "study/study.hpp"

#include <algorithm>
#include <cmath>

#include "forward/analysis/breaks.hpp"
#include "runtime/limits.hpp"
#include "runtime/require.hpp"
#include "study/comparison.hpp"

namespace levyfbsde::detail {

Study::Study(const ForwardEquation& equation, const StudySettings& settings)
    : dynamics_(equation), settings_(settings) {
  require(settings.paths >= 2, "paths must be at least 2, got ", settings.paths);
  require(settings.p >= 2, "p must be at least 2, got ", settings.p);
  require(settings.levels.size() >= 2, "a study needs a reference and at least one level");
  const Resolution& reference = settings.levels.front();
  Times nodes = find_breaks({equation.drift, equation.diffusion, equation.jump}, equation);
  nodes.insert(nodes.end(), settings.extra.begin(), settings.extra.end());
  for (const Resolution& resolution : settings.levels) {
    const std::vector<double> truncations(equation.levy.size(), resolution.truncation);
    const Level& level = levels_.emplace_back(Level{
        make_grid(equation.horizon, settings.steps, nodes, resolution.parts),
        truncate_measures(equation, truncations, settings.small_jumps), resolution.adapted, settings.order});
    require_feasible(level, static_cast<double>(settings.paths));
    require(resolution.truncation == reference.truncation ||
                std::ranges::none_of(level.measures, &TruncatedMeasure::gaussian),
            "small_jumps puts a Brownian motion in the place of the jumps that truncation ",
            resolution.truncation,
            " discards, which is close to them in law but not path by path, and the "
            "reference keeps those up to ",
            reference.truncation,
            ": set small_jumps=\"drop\", or give the levels and reference_truncation one value");
  }
}

double Study::work() const {
  return static_cast<double>(settings_.paths) * static_cast<double>(levels_.front().steps());
}

std::vector<Errors> Study::run(const std::vector<SolutionFunctions>& candidates,
                               const Control& control) const {
  const std::size_t count = levels_.size() - 1;
  const bool twins = candidates.size() == 1 + (2 * count);
  require(candidates.empty() || candidates.size() == 1 + count || twins, "each level needs a solution");
  const std::size_t paths = settings_.paths;
  const Tiling tiling =
      (candidates.empty() ? Tiling(dynamics_.equation.dimension(), dynamics_.wants_wide_tiles)
                          : candidates.front().model->problem->tiling)
          .limited_to(paths);
  std::vector<ErrorSums> empty;
  double norms = 0;
  const int observed = settings_.observed ? settings_.observed->outputs() : dynamics_.equation.dimension();
  const std::size_t entries = candidates.empty() ? observed : 0;
  for (std::size_t l = 0; l < (twins ? 2 * count : count); ++l) {
    const std::size_t times =
        candidates.empty() ? 0 : Sampling(levels_[1 + (l % count)], levels_.front()).times();
    norms += static_cast<double>(times + (2 * entries));
    empty.emplace_back(settings_.p, times, entries);
  }

  // Tiles are summed in fixed groups and the groups in order, whichever threads took them.
  const std::size_t tiles = tiling.count(paths);
  const auto most = static_cast<std::size_t>(std::clamp(0x1p20 / (1 + norms), 16.0, 256.0));
  const std::size_t groups = std::min(tiles, most);
  require_memory(static_cast<double>(groups * sizeof(SampleNorm)) * norms, "the errors of y at all times",
                 "use fewer steps");
  std::vector<std::vector<ErrorSums>> error_sums(groups, empty);
  PerWorker<Comparison> workers(control);
  parallel_for(control, groups, [&](std::size_t group, int thread) {
    Comparison& comparison =
        workers.get(thread, dynamics_, levels_, candidates, tiling, settings_.p, settings_.observed);
    for (std::size_t index = group * tiles / groups; index < (group + 1) * tiles / groups; ++index) {
      comparison.run({settings_.seed, Purpose::paths}, tiling.at(index, 0, paths), error_sums[group]);
    }
  });

  std::vector<Errors> errors;
  for (std::size_t l = 0; l < empty.size(); ++l) {
    for (const std::vector<ErrorSums>& part : error_sums) empty[l].add(part[l]);
    errors.push_back(empty[l].result());
  }
  return errors;
}

}  // namespace levyfbsde::detail
