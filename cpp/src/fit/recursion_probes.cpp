// What the recursion measures on a few paths: the driver's steepness, and the gain from bent hedges.
#include <algorithm>

#include "fit/recursion.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kProbes = 16;  // of the steepness and of bending, over the horizon

}  // namespace

void Recursion::measure_steepness(std::size_t k, Worker& worker, Tile tile) {
  const std::size_t stride = ceil_div(model_.steps(), kProbes);
  if (k % stride != 0 || model_.direct() || !model_.problem->reads_z()) return;
  const std::size_t n = std::min(tile.n, tiling_.strip);
  BackwardStep& backward = worker.backward;
  backward.visit(k, worker.x.data(), n, false);
  backward.linearise(BackwardStep::Slopes::all);
  const Times& grid = model_.level.grid;
  for (std::size_t i = 0; i < hedges_.layout.brownians; ++i) {
    const double* slope = backward.driver()[2 + i];
    steepness_ += (grid[std::min(k + stride, model_.steps())] - grid[k]) * arithmetic().dot(slope, slope, n) /
                  static_cast<double>(n);
  }
}

void Recursion::try_bending(std::size_t k, Worker& worker, Tile tile) {
  // Its points are off the paths, where a given feature may not be defined.
  if (model_.problem->dimension() == 1 || model_.direct() || worker.fresh ||
      !model_.features.defined_everywhere || k % ceil_div(model_.steps(), kProbes / 2) != 0)
    return;
  const std::size_t n = std::min(tile.n, tiling_.strip);
  BackwardStep& backward = worker.backward;
  double* left = worker.responses[0];
  const auto variance = [&] {
    worker.hedger.close({worker.increments.from()}, model_.step(k), left);
    combine(left, n, {{1, own_[kArrival]}, {share_, own_[kHedge]}, {-1, backward.mean()}, {-1, left}});
    combine(left, n, {{1, left}}, -arithmetic().sum(left, n) / static_cast<double>(n));
    return arithmetic().dot(left, left, n);
  };
  training_.increments(tile, worker.increments.from());
  backward.visit(k, worker.x.data(), n, true);
  worker.hedger.open(k, backward.evaluator, backward.rows(), n);
  const double unbent = variance();
  worker.hedger.bend(backward.evaluator, model_.step(k));
  left_by_bending_.push_back(unbent > 0 ? variance() / unbent : 1);
}

double Recursion::left_by_bending() const {
  std::vector<double> shares = left_by_bending_;
  std::ranges::sort(shares);
  return shares.empty() ? 1 : shares[shares.size() / 2];
}

}  // namespace levyfbsde::detail
