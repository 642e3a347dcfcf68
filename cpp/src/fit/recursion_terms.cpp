// When the recursion chooses among optional terms, and what it judges them by.
#include <algorithm>
#include <array>
#include <utility>

#include "fit/recursion.hpp"
#include "kernels/row_math.hpp"
#include "regression/selection.hpp"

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
  return spaces_.optional() && like_ == nullptr && k < model_.steps() &&
         static_cast<double>(k) > (1 - kChoices.back()) * steps;
}

/// Where the paths give only points, the residuals of the fresh steps from those add up along them as well.
void Recursion::add_missed(std::size_t k) {
  const auto function = model_.problem->discounts() ? Slice::kMean : Slice::kValue;
  run(model_.paths, {Moments(1, 1, 0)}, [&](Worker& worker, Tile tile, std::span<Moments> /*sums*/) {
    double* missed = row(kMissed, tile);
    worker.backward.evaluator.visit(k, worker.x.data(), tile.n);
    worker.backward.evaluator.value(function, worker.responses[0]);
    combine(missed, tile.n, {{1, missed}, {1, row(kArrival, tile)}, {-1, worker.responses[0]}});
  });
}

bool Recursion::chooses(std::size_t k) const {
  return spaces_.optional() && like_ == nullptr && chooses_terms(model_.steps() - k, model_.steps());
}

/// The choice sees what the paths realised, in which a missing term has had time to show. If it adds one, the
/// regression gets what has been missed of it, unless that was summed over steps which the paths did not
/// take.
void Recursion::choose_terms(std::size_t k) {
  constexpr std::size_t kPathsForColumn = 16;
  const auto space = spaces_.make_whole(k, variance_);
  const std::size_t wanted = std::max<std::size_t>(4096, kPathsForColumn * space->columns());
  const std::size_t paths = std::min(model_.paths, ceil_div(wanted, tiling_.strip) * tiling_.strip);
  const Rows target(1, paths);
  combine(target[0], paths, {{1, own_[kArrival]}, {1, own_[kMissed]}});
  const auto count = static_cast<double>(paths);
  combine(target[0], paths, {{1, target[0]}}, -arithmetic().sum(target[0], paths) / count);
  std::vector<Moments> halves = run(
      paths, {space->moments(1), space->moments(1)}, [&](Worker& worker, Tile tile, std::span<Moments> sums) {
        Evaluator& evaluator = worker.backward.evaluator;
        const std::size_t half = padded(tile.n / 2);
        for (std::size_t i = 0; i < 2 && i * half < tile.n; ++i) {
          const std::size_t n = i == 0 ? std::min(half, tile.n) : tile.n - half;
          const double* response = target[0] + tile.first + (i * half);
          training_.states(tile.first + (i * half), worker.x);
          evaluator.visit(k, worker.x.data(), n);
          space->accumulate(evaluator.features(), &response, true, n, sums[i], evaluator.workspace);
        }
      });
  const std::vector<bool> kept =
      select_terms(*space, {std::move(halves[0]), std::move(halves[1])}, noise_,
                   arithmetic().dot(target[0], target[0], paths), count, least_gain_);
  if (!spaces_.keep(*space, kept)) return;
  if (!TrainingPaths::points_only(model_))
    combine(own_[kArrival], model_.paths, {{1, own_[kArrival]}, {1, own_[kMissed]}});
  fill(own_[kMissed], model_.paths, 0);
}

}  // namespace levyfbsde::detail
