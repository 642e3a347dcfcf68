#include "valuation/fresh_paths.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <ranges>

#include "backward/policy_paths.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

std::vector<const Level*> levels_of(const std::vector<const Hedges*>& hedged_models) {
  std::vector<const Level*> levels(hedged_models.size());
  std::ranges::transform(hedged_models, levels.begin(),
                         [](const Hedges* hedges) { return &hedges->model->level; });
  return levels;
}

bool pays_alike_at_exits(const Problem& problem) {
  const FunctionPtr& boundary = problem.equation.boundary;
  const auto reads = [&](int input) { return boundary->reads(input); };
  return problem.linear() && problem.discounts() &&
         (!boundary || std::ranges::none_of(std::views::iota(0, boundary->inputs()), reads));
}

}  // namespace

FreshPaths::FreshPaths(const std::vector<const Hedges*>& hedged_models, const Tiling& tiling)
    : ensemble(hedged_models[0]->model->problem->stepped(), levels_of(hedged_models), tiling),
      spare(hedged_models.size(), tiling.tile),
      finest_(*hedged_models[0]->model),
      tiling_(tiling),
      exits_alike_(pays_alike_at_exits(*finest_.problem)) {
  for (const Hedges* hedges : hedged_models) {
    corrections.emplace_back(*hedges, ensemble, corrections.size(),
                             corrections.empty() ? nullptr : &corrections.front(), tiling.tile);
  }
}

void FreshPaths::begin(StreamKey key, Tile tile) {
  ensemble.start(key, tile);
  for (Correction& correction : corrections) correction.sample_gamma(key, tile, tiling_);
}

void FreshPaths::start(std::size_t k, std::size_t n) {
  for (Correction& correction : corrections) correction.start(k, n);
}

void FreshPaths::step(std::size_t k, bool decides) {
  ensemble.advance(k);
  for (std::size_t i = 0; i < corrections.size(); ++i) {
    if ((k + 1) % ensemble.ratio(i) == 0) corrections[i].step(decides);
  }
}

std::size_t FreshPaths::first_counting(std::size_t from, std::size_t n) const {
  for (const Correction& one : corrections) {
    const double* weight = one.weight();
    n = std::find_if(weight + from, weight + n, [](double own) { return own != 0; }) - weight;
  }
  return n;
}

void FreshPaths::run(std::size_t first, std::size_t last, std::size_t n, bool decides) {
  start(first, n);
  for (std::size_t k = first, counting = 0; k < last && counting < n; ++k) {
    step(k, decides || k + 1 < last);
    if (finest_.problem->equation.forward.domain) counting = first_counting(counting, n);
  }
  for (Correction& correction : corrections) correction.finish();
}

/// The paths that still count move to the front, and go on with fresh noise. Returns their number.
///
/// The few paths that last long may carry all the variance: under a driver that makes weights grow, or if all
/// exits pay the same. So a heavy one is split into copies, as far as the tile has `room`.
std::size_t FreshPaths::pack(StreamKey key, Tile tile, std::size_t room, std::size_t k) {
  constexpr double kWorthPacking = 0.75;  // of the paths, since it costs about half a step
  constexpr double kWorthSplitting = 3;   // a weight
  double* weights = spare[0];
  fill(weights, tile.n, 0);
  for (const Correction& one : corrections) {
    const double* own = one.weight();
    for (std::size_t p = 0; p < tile.n; ++p) weights[p] = std::max(weights[p], std::abs(own[p]));
  }
  const std::size_t running = tile.n - std::count(weights, weights + tile.n, 0.0);
  if (running == 0) return 0;
  if (exits_alike_) {
    // A survivor's variance is then about that of all paths over its chance, and copies go with the root.
    const double chance = arithmetic().sum(weights, tile.n) / static_cast<double>(room);
    if (std::isnormal(chance)) combine(weights, tile.n, {{1 / std::sqrt(std::min(chance, 1.0)), weights}});
  }
  const auto few_of = [&](std::size_t paths) {
    return static_cast<double>(padded(running)) <= kWorthPacking * static_cast<double>(padded(paths));
  };
  if (!few_of(tile.n) && !(few_of(room) && arithmetic().largest_size(weights, tile.n) > kWorthSplitting))
    return tile.n;
  std::vector<Copy> copies;
  for (std::size_t p = 0, free = room - running; p < tile.n; ++p) {
    if (weights[p] == 0) continue;
    const double count = std::floor(std::clamp(weights[p], 1.0, static_cast<double>(1 + free)));
    copies.insert(copies.end(), static_cast<std::size_t>(count), {static_cast<int>(p), 1 / count});
    free -= static_cast<std::size_t>(count) - 1;
  }
  const std::size_t n = copies.size();
  std::vector<double> kept;
  for (std::size_t i = 0; i < corrections.size(); ++i) {
    for (const double* row : ensemble.stepper(i).carried()) {
      for (std::size_t p = 0; p < n; ++p) kept.push_back(row[copies[p].path]);
    }
  }
  restart(ensemble, key, k, {tile.first, n}, nullptr, 0);
  for (std::size_t i = 0, next = 0; i < corrections.size(); ++i) {
    for (double* row : ensemble.stepper(i).carried()) std::copy_n(&kept[n * next++], n, row);
    for (int j = 0; j < finest_.problem->dimension(); ++j) {
      const double* held = corrections[i].states()[j];
      for (std::size_t p = 0; p < n; ++p) ensemble.x(i)[j][p] = held[copies[p].path];
    }
    corrections[i].pack(copies);
  }
  return n;
}

void FreshPaths::run_in_any_order(StreamKey key, Tile tile) {
  const std::size_t steps = finest_.steps();
  begin(key, tile);
  // Whether a path is packed depends on the others, of which a point of Sobol's is not independent.
  // Under a tilt a weight holds a likelihood ratio, and says nothing of what a path may yet be paid.
  if (!finest_.problem->equation.forward.domain || key.points > 0 || ensemble.tilted() != nullptr)
    return run(0, steps, tile.n);
  std::size_t common = 1;  // the steps after which all grids meet
  for (std::size_t i = 0; i < corrections.size(); ++i) common = std::lcm(common, ensemble.ratio(i));
  const std::size_t room = tile.n;
  start(0, tile.n);
  for (std::size_t k = 0; k < steps && tile.n > 0; ++k) {
    step(k);
    if ((k + 1) % common == 0 && k + 1 < steps) tile.n = pack(key, tile, room, k);
  }
  for (Correction& correction : corrections) correction.finish();
}

}  // namespace levyfbsde::detail
