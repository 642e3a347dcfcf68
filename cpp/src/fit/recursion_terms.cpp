// When the recursion chooses among optional terms, and what it judges them by.
#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "fit/recursion.hpp"
#include "kernels/row_math.hpp"
#include "regression/smooth.hpp"

namespace levyfbsde::detail {
namespace {

/// Terms are chosen at the horizon, one step before it, and when these shares of the steps have been taken.
constexpr std::array kChoices{0.125, 0.35, 0.7};

bool chooses_terms(std::size_t taken, std::size_t steps) {
  return taken <= 1 || std::ranges::any_of(kChoices, [&](double share) {
           return taken == static_cast<std::size_t>(share * static_cast<double>(steps)) && taken > 2;
         });
}

}  // namespace

bool Recursion::tracks_missed(std::size_t k) const {
  const auto steps = static_cast<double>(model_.steps());
  return spaces_.optional() && terms_from_ == nullptr && k < model_.steps() &&
         static_cast<double>(k) > (1 - kChoices.back()) * steps;
}

/// Makes `missed_` the residuals from time k on, of the paths that go on. It holds them with that time's Y.
void Recursion::take_off_fitted(std::size_t k) {
  run([&](Worker& worker, Tile tile) {
    double* const* values = worker.spare.from();
    worker.evaluator.visit(k, worker.x.data(), tile.n);
    worker.evaluator.going_on(values);
    const auto missed = [&](std::size_t i) { return missed_[i] + tile.first; };
    for (std::size_t i = 0; i < count_; ++i) combine(missed(i), tile.n, {{1, missed(i)}, {-1, values[i]}});
    if (!model_.exercise[k]) return;
    const double* const* alive = worker.evaluator.decide(values, model_.slices[k].floor).slopes.diagonal;
    for (std::size_t i = 0; i < count_; ++i) combine(missed(i), tile.n, {{1, missed(i), alive[i]}});
  });
}

bool Recursion::chooses(std::size_t k) const {
  return spaces_.optional() && terms_from_ == nullptr && chooses_terms(model_.steps() - k, model_.steps());
}

/// The choice sees what the paths realised, in which a missing term has had time to show. If it adds one, the
/// regression gets what has been missed of it, unless that was summed over points which are no paths.
void Recursion::choose_terms(std::size_t k) {
  constexpr std::size_t kPathsForColumn = 16;
  constexpr std::size_t kFewestPaths = 4096;
  model_.slices[k] = spaces_.make_whole(k, variance_);
  const auto space = std::static_pointer_cast<const SmoothSpace>(model_.slices[k].space);
  const std::size_t wanted = std::max(kFewestPaths, kPathsForColumn * space->columns());
  const std::size_t paths = std::min(model_.paths, ceil_div(wanted, tiling_.strip) * tiling_.strip);
  // A term that suits a mixture of the components may suit none of them, so each of a few is judged alone.
  constexpr std::size_t kMostTargets = 8;
  const Rows targets(std::min(count_, kMostTargets), paths);
  for (std::size_t i = 0; i < count_; ++i) {
    // In a mixture of the standardised components, a term that one alone needs has a smaller share.
    const double scale = variances_[i] > 0 ? std::sqrt(variance_ / variances_[i]) : 1;
    const double weight = model_.problem->mixture[i] * scale;
    double* target = targets[i % targets.size()];
    combine(target, paths, {{1, target}, {weight, mean_response(i)}, {weight, missed_[i]}});
  }
  const auto count = static_cast<double>(paths);
  std::vector<double> squares;
  for (double* target : std::span(targets.from(), targets.size())) {
    combine(target, paths, {{1, target}}, -arithmetic().sum(target, paths) / count);
    squares.push_back(arithmetic().dot(target, target, paths));
  }
  std::vector<NormalSums> halves = run(
      paths, std::vector(2, space->moments(targets.size())),
      [&](Worker& worker, Tile tile, std::span<NormalSums> sums) {
        Evaluator& evaluator = worker.evaluator;
        const std::size_t half = padded(tile.n / 2);
        for (std::size_t i = 0; i < 2 && i * half < tile.n; ++i) {
          const std::size_t n = i == 0 ? std::min(half, tile.n) : tile.n - half;
          const std::size_t first = tile.first + (i * half);
          std::array<const double*, kMostTargets> responses{};
          for (std::size_t r = 0; r < targets.size(); ++r) responses[r] = targets[r] + first;
          points_.states(first, worker.x);
          evaluator.visit(k, worker.x.data(), n);
          space->accumulate(evaluator.features(), responses.data(), true, n, sums[i], evaluator.workspace);
        }
      });
  const std::vector<bool> kept =
      select_terms(*space, {std::move(halves[0]), std::move(halves[1])}, noise_, squares, count,
                   least_gain_ / static_cast<double>(ceil_div(count_, targets.size())));
  if (!spaces_.keep(*space, kept)) return;
  for (std::size_t i = 0; i < count_; ++i) {
    if (points_.are_paths())
      combine(mean_response(i), model_.paths, {{1, mean_response(i)}, {1, missed_[i]}});
    fill(missed_[i], model_.paths, 0);
  }
}

}  // namespace levyfbsde::detail
