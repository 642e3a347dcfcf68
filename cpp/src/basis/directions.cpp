#include "basis/directions.hpp"

#include <algorithm>
#include <cmath>

#include "basis/learning.hpp"
#include "forward/steps/ensemble.hpp"
#include "functions/derivative.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kPaths = 512;  // enough for a deviation, at little cost beside a fit

}  // namespace

Directions::Directions(const Problem& problem, const Level& level, std::uint64_t seed, const Control& control)
    : problem_(problem), inputs_(1 + problem.dimension(), kPaths) {
  fill(inputs_[0], kPaths, level.grid.back());
  const Tiling tiling = problem.tiling.limited_to(kPaths);
  PerWorker<Ensemble> ensembles(control);
  parallel_for(control, tiling.count(kPaths), [&](std::size_t index, int worker) {
    Ensemble& ensemble = ensembles.get(worker, problem.dynamics, std::vector{&level}, tiling);
    const Tile tile = tiling.at(index, 0, kPaths);
    ensemble.start({seed, Purpose::fitting}, tile);
    for (std::size_t k = 0; k < level.steps(); ++k) ensemble.advance(k);
    for (int i = 0; i < problem.dimension(); ++i)
      std::copy_n(ensemble.x()[i], tile.n, inputs_[1 + i] + tile.first);
  });
}

RidgeIndex Directions::index_of(const FunctionPtr& function, double negligible) const {
  const int d = problem_.dimension();
  const Rows rows(1 + d, kPaths);
  with_gradient(function, function->inputs() - d)
      ->evaluate(inputs_.from(1 + d - function->inputs()), rows.from(), kPaths);
  std::replace_if(rows[0], rows[0] + kPaths, [](double value) { return !std::isfinite(value); }, 0.0);
  return learn_index({rows.size() - 1, kPaths, inputs_.from(1), rows[0], rows.from(1)}, nullptr, true,
                     negligible);
}

/// Mixed differences, where a path takes one or both components from another path, which keeps them in range.
std::optional<std::vector<std::pair<int, int>>> Directions::coupled_pairs(const Function& function) const {
  constexpr std::size_t kPoints = 16;
  constexpr int kMostComponents = 200;  // the work grows with their cube
  const int d = problem_.dimension();
  if (d > kMostComponents) return std::nullopt;
  const std::size_t n = (d + 1) * kPoints;
  const Rows rows(3 + d, n);  // t, x, and the values without and with component i swapped
  const auto load = [&](int i, std::size_t source) {
    for (int j = 0; j <= d; ++j)
      std::copy_n(inputs_[1 + i] + (j == i ? kPoints : source), kPoints, rows[1 + i] + (j * kPoints));
  };
  fill(rows[0], n, inputs_[0][0]);
  for (int i = 0; i < d; ++i) load(i, 0);
  const double* const* in = rows.from(1 + d - function.inputs());
  if (!function.attempt(in, rows.from(1 + d), n)) return std::nullopt;
  const double* alone = rows[1 + d];
  const double* both = rows[2 + d];
  const double size = arithmetic().largest_size(alone, n);
  // A function that is flat on most paths, as a maximum or a rare payoff is, hides its couplings.
  std::size_t flat = 0;
  for (std::size_t p = 0; p < d * kPoints; ++p)
    flat += alone[p] == alone[(d * kPoints) + (p % kPoints)] ? 1 : 0;
  if (2 * flat > d * kPoints) return std::nullopt;
  std::vector<std::pair<int, int>> pairs;
  for (int i = 0; i + 1 < d; ++i) {
    load(i, kPoints);
    if (!function.attempt(in, rows.from(2 + d), n)) return std::nullopt;
    load(i, 0);
    for (int j = i + 1; j < d; ++j) {
      bool coupled = false;
      for (std::size_t p = 0; p < kPoints; ++p) {
        const std::size_t moved = (j * kPoints) + p;
        const std::size_t rest = (d * kPoints) + p;
        coupled =
            coupled || !(std::abs(both[moved] - alone[moved] - both[rest] + alone[rest]) <= 1e-9 * size);
      }
      if (coupled) pairs.emplace_back(i, j);
    }
    if (std::ssize(pairs) > std::min(2 * d, d * (d - 1) / 3)) return std::nullopt;
  }
  return pairs;
}

std::vector<Spread> Directions::spreads(const Function& function) const {
  const Rows rows(function.outputs(), kPaths);
  function.evaluate(inputs_.from(), rows.from(), kPaths);
  std::vector<Spread> result;
  for (std::size_t j = 0; j < rows.size(); ++j) {
    const double first = rows[j][0];
    combine(rows[j], kPaths, {{1, rows[j]}}, -first);  // leaves a constant exactly 0
    const double mean = arithmetic().sum(rows[j], kPaths) / kPaths;
    result.push_back(
        {first + mean, std::sqrt((arithmetic().dot(rows[j], rows[j], kPaths) / kPaths) - (mean * mean))});
  }
  return result;
}

}  // namespace levyfbsde::detail
