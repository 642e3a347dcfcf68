#include "valuation/path_values.hpp"

#include <algorithm>
#include <functional>

#include "valuation/fresh_paths.hpp"

namespace levyfbsde::detail {

std::vector<double> path_values(const std::vector<const Hedges*>& hedged_models, std::uint64_t seed,
                                std::size_t paths, const Control& control) {
  const Model& finest = *hedged_models.at(0)->model;
  const Tiling tiling = finest.problem->tiling.limited_to(paths);
  std::vector<double> rows(2 * hedged_models.size() * paths);
  PerWorker<FreshPaths> workers(control);
  parallel_for(control, tiling.count(paths), [&](std::size_t index, int worker) {
    FreshPaths& fresh = workers.get(worker, hedged_models, tiling);
    const Tile tile = tiling.at(index, 0, paths);
    fresh.ensemble.start({seed, Purpose::valuation}, tile);
    fresh.run(0, finest.steps(), tile.n);
    for (std::size_t i = 0; i < hedged_models.size(); ++i) {
      const Correction& correction = fresh.corrections[i];
      double* values = rows.data() + (2 * i * paths) + tile.first;
      std::transform(correction.samples(), correction.samples() + tile.n, correction.first_value(), values,
                     std::plus());
      std::copy_n(correction.hedge_sum(), tile.n, values + paths);
    }
  });
  return rows;
}

}  // namespace levyfbsde::detail
