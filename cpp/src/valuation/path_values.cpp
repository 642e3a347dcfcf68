#include "valuation/path_values.hpp"

#include <algorithm>
#include <cmath>
#include <deque>
#include <functional>

#include "kernels/row_math.hpp"
#include "runtime/require.hpp"
#include "valuation/fresh_paths.hpp"
#include "valuation/valuation.hpp"

namespace levyfbsde::detail {
namespace {

/// Writes two rows for each model, at `row(i)`.
template <class Row>
void value_tile(FreshPaths& fresh, std::size_t steps, StreamKey key, Tile tile, const Row& row) {
  fresh.begin(key, tile);
  fresh.run(0, steps, tile.n);
  for (std::size_t i = 0; const Correction& correction : fresh.corrections) {
    std::transform(correction.samples(), correction.samples() + tile.n, correction.first_value(), row(i++),
                   std::plus());
    std::copy_n(correction.hedge_sum(), tile.n, row(i++));
  }
}

class DifferenceWorker {
 public:
  DifferenceWorker(const Differences* differences, const Tiling& tiling)
      : run_(*differences),
        models_(run_.problems[0].size()),
        values_(2 * run_.stopped.size(), tiling.tile),
        combined_(2 * run_.places.size(), tiling.tile) {
    for (const auto& models : run_.problems) fresh_.emplace_back(models, tiling);
  }

  Differences::Sample sample(StreamKey key, Tile tile) {
    const std::size_t n = tile.n;
    const std::size_t problems = fresh_.size();
    const std::size_t quantities = run_.weights.size() / run_.places.size() / problems;
    Differences::Sample found{{quantities, combined_.size(), true}, {}};
    for (std::size_t p = 0; p < problems; ++p) {
      value_tile(fresh_[p], run_.problems[p][0]->model->steps(), key, tile,
                 [&](std::size_t i) { return values_[(2 * p * models_) + i]; });
    }
    for (std::size_t i = 0; const std::optional<double>& reward : run_.stopped) {
      found.values.push_back(arithmetic().sum(values_[i], n));
      if (reward) {
        fill(values_[i], n, *reward);
        fill(values_[i + 1], n, 0);
      }
      i += 2;
    }
    // The first problem is taken off the others, since the weights add up to 0 only to rounding.
    for (std::size_t i = 2 * models_; i < values_.size(); ++i)
      combine(values_[i], n, {{1, values_[i]}, {-1, values_[i % (2 * models_)]}});
    for (std::size_t q = 0; q < quantities; ++q) {
      for (std::size_t i = 0; i < combined_.size(); ++i) {
        const double* weights = &run_.weights[((q * run_.places.size()) + (i / 2)) * problems];
        terms_.clear();
        for (std::size_t p = 1; p < problems; ++p)
          terms_.push_back({weights[p], values_[(2 * ((p * models_) + run_.places[i / 2])) + (i % 2)]});
        combine(combined_[i], n, terms_);
      }
      if (found.moments.measure(q, {combined_.from(), combined_.size()}, n)) refuse_overflow();
    }
    return found;
  }

 private:
  const Differences& run_;
  std::size_t models_;
  std::deque<FreshPaths> fresh_;  // for each problem
  Rows values_;
  Rows combined_;
  std::vector<Term> terms_;
};

}  // namespace

std::vector<double> path_values(const Hedges& hedges, std::uint64_t seed, std::size_t paths,
                                const Control& control) {
  const Tiling tiling = hedges.model->problem->tiling.limited_to(paths);
  std::vector<double> rows(2 * paths);
  PerWorker<FreshPaths> workers(control);
  parallel_for(control, tiling.count(paths), [&](std::size_t index, int worker) {
    const Tile tile = tiling.at(index, 0, paths);
    value_tile(workers.get(worker, std::vector{&hedges}, tiling), hedges.model->steps(),
               {seed, Purpose::valuation}, tile,
               [&](std::size_t i) { return rows.data() + (i * paths) + tile.first; });
  });
  if (!std::ranges::all_of(rows, [](double value) { return std::isfinite(value); })) refuse_overflow();
  return rows;
}

Differences::Sample Differences::sample(std::uint64_t seed, std::size_t paths, const Control& control) const {
  const std::size_t models = problems.at(0).size();
  require(paths > 0 && problems.size() > 1 && !places.empty() && std::ranges::max(places) < models &&
              std::ranges::all_of(problems, [&](const auto& own) { return own.size() == models; }) &&
              stopped.size() == problems.size() * models && !weights.empty() &&
              weights.size() % (places.size() * problems.size()) == 0,
          "the problems, places and weights of a difference do not fit together");
  const Tiling tiling = problems[0][0]->model->problem->tiling.within(points).limited_to(paths);
  std::vector<Sample> tiles(tiling.count(paths));
  PerWorker<DifferenceWorker> workers(control);
  parallel_for(control, tiles.size(), [&](std::size_t index, int worker) {
    tiles[index] = workers.get(worker, this, tiling)
                       .sample({seed, Purpose::valuation, points}, tiling.at(index, 0, paths));
  });
  Sample total{{}, std::vector<double>(stopped.size())};
  const auto by_tile = transformed(tiles, [](const Sample& tile) { return tile.moments; });
  for (const SampleMoments& one :
       in_groups(by_tile, std::max<std::size_t>(points / tiling.tile, 1), points > 0))
    total.moments.add(one);
  for (const Sample& tile : tiles) {
    for (std::size_t i = 0; i < stopped.size(); ++i)
      total.values[i] += tile.values[i] / static_cast<double>(paths);
  }
  return total;
}

}  // namespace levyfbsde::detail
