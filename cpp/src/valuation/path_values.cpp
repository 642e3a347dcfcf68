#include "valuation/path_values.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "valuation/fresh_paths.hpp"
#include "valuation/valuation.hpp"

namespace levyfbsde::detail {

std::vector<double> path_values(const std::vector<const Hedges*>& models, std::uint64_t seed,
                                std::size_t points, Batches batches, const Control& control) {
  const Model& finest = *models.at(0)->model;
  const std::size_t count = finest.problem->components();
  BatchSums sums(2 * models.size() * count, batches, finest.problem->tiling.within(points));
  PerWorker<FreshPaths> workers(control);
  sums.run(control, [&](Tile tile, int worker) {
    FreshPaths& fresh = workers.get(worker, models, sums.tiling());
    fresh.begin({seed, Purpose::valuation, points}, tile);
    fresh.run(0, finest.steps(), tile.n);
    for (std::size_t q = 0; const Correction& correction : fresh.corrections) {
      for (std::size_t c = 0; c < count; ++c, ++q) {
        sums.add(q, tile, correction.samples(c));
        sums.add(q, tile, correction.first_value(c));
        sums.add((models.size() * count) + q, tile, correction.hedge_sum(c));
      }
    }
  });
  if (!std::ranges::all_of(sums.values, [](double sum) { return std::isfinite(sum * sum); }))
    refuse_overflow();
  return std::move(sums.values);
}

}  // namespace levyfbsde::detail
