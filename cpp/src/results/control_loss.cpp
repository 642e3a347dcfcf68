#include "results/control_loss.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "backward/policy_paths.hpp"
#include "valuation/fresh_paths.hpp"

namespace levyfbsde::detail {

/// Each tile takes one of the judge's times.
double control_loss(const Hedges& hedges, const Model& judge, std::size_t paths, std::uint64_t seed,
                    const Control& control) {
  constexpr std::size_t kFewestTimes = 16;
  const Model& model = *hedges.model;
  const Times& times = judge.level.grid;
  const Tiling tiling = model.problem->tiling.limited_to(1);
  std::vector<double> losses(std::max(tiling.count(paths), kFewestTimes));
  parallel_for(control, losses.size(), [&](std::size_t index, int /*worker*/) {
    const std::size_t n = tiling.tile;
    const std::size_t j = ((2 * index) + 1) * judge.steps() / (2 * losses.size());
    const std::size_t k = nearest(model.level.grid, times[j]);
    FreshPaths fresh({&hedges}, tiling);
    restart(fresh.ensemble, {seed, Purpose::sampling}, 1, {index * n, n}, nullptr, 0);
    fresh.run(0, k, n);
    const Correction& reached = fresh.corrections[0];
    SliceReader chooser(hedges, model.plan.valuation, n);
    Evaluator evaluator(judge, n);
    const SliceValues chosen = chooser.visit(k, reached.states(), n, Detail::hedges);
    evaluator.visit(j, reached.states(), n);
    const double* regrets = evaluator.feedback().regrets(chosen.functions + hedges.layout.first_control());
    for (std::size_t p = 0; p < n; ++p)
      losses[index] += std::isfinite(regrets[p]) ? judge.step(j) * reached.weight()[p] * regrets[p] : 0;
  });
  const double each = static_cast<double>(judge.steps()) / static_cast<double>(losses.size() * tiling.tile);
  return each * std::accumulate(losses.begin(), losses.end(), 0.0);
}

}  // namespace levyfbsde::detail
