#include "results/exercise_loss.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "backward/policy_paths.hpp"
#include "forward/verbs/sample_moments.hpp"
#include "kernels/row_math.hpp"
#include "valuation/fresh_paths.hpp"

namespace levyfbsde::detail {
namespace {

/// For each state. The noise of e² falls faster with them than with more states.
constexpr std::size_t kInnerPaths = 32;

/// Each row has an entry for each state: ρ e² / 2, and the same with d + e in place of e. Where going on is
/// as good as stopping over a whole region, d is -e, no choice costs anything, and only the second knows
/// that.
using BoundaryLosses = std::array<double*, 2>;

class BoundarySampler {
 public:
  BoundarySampler(const Hedges& hedges, StreamKey key, const Tiling& tiling)
      : model_(*hedges.model),
        key_(key),
        fresh_({&hedges}, tiling),
        evaluator_(model_, tiling.tile),
        x_(model_.problem->dimension(), tiling.tile),
        inner_(model_.problem->dimension(), tiling.tile),
        own_(kRows, tiling.tile) {}

  void sample(std::size_t k, Tile tile, BoundaryLosses out) {
    std::vector<int> near = reach(k, tile);
    if (near.size() < 2) return;
    const double* gap = own_[kGap];
    const std::size_t count = std::min(tile.n / kInnerPaths, near.size() - 1);
    std::ranges::stable_sort(near, {}, [&](int p) { return std::abs(gap[p]); });
    for (std::size_t i = 0; i < x_.size(); ++i) {
      for (std::size_t j = 0; j < count; ++j) fill_state(i, j, near[j]);
    }
    run_from(inner_, k, model_.steps(), {tile.first, count * kInnerPaths}, kInner);
    double squares = 0;
    for (std::size_t j = 0; j < count; ++j) {
      const double* errors = fresh_.corrections[0].samples() + (j * kInnerPaths);
      const double error = arithmetic().sum(errors, kInnerPaths) / kInnerPaths;
      const double noise = sample_variance(errors, kInnerPaths) / (kInnerPaths - 1);
      out[0][j] = (error * error) - noise;
      out[1][j] = std::pow(gap[near[j]] + error, 2) - noise;
      squares += error * error;
    }
    // The density is taken over at least the width of e, since d may have atoms.
    const double width =
        std::max(std::abs(gap[near[count]]), std::sqrt(squares / static_cast<double>(count)));
    double mass = 0;
    for (const int p : near) mass += std::abs(gap[p]) < width ? own_[kWeight][p] : 0;
    const double density = mass != 0 ? mass / (2 * width * static_cast<double>(tile.n)) : 0;
    for (double* row : out) combine(row, count, {{density / (2 * static_cast<double>(count)), row}});
  }

 private:
  enum Row : std::uint8_t { kWeight, kGap, kReward, kRows };
  enum Turn : std::uint8_t { kOuter = 1, kLastStep, kInner };  // of the random numbers

  void fill_state(std::size_t component, std::size_t state, int path) {
    std::fill_n(inner_[component] + (state * kInnerPaths), kInnerPaths, x_[component][path]);
  }

  void run_from(const Rows& x, std::size_t first, std::size_t last, Tile tile, Turn turn) {
    restart(fresh_.ensemble, key_, turn, tile, x.from(), model_.problem->dimension());
    fresh_.run(first, last, tile.n);
  }

  /// Takes paths to time k, and lists those that have a choice there.
  std::vector<int> reach(std::size_t k, Tile tile) {
    const std::size_t n = tile.n;
    const Correction& correction = fresh_.corrections[0];
    restart(fresh_.ensemble, key_, kOuter, tile, nullptr, 0);
    fresh_.run(0, k - 1, n);
    double* weight = own_[kWeight];
    std::copy_n(correction.weight(), n, weight);
    if (arithmetic().largest_size(weight, n) == 0) return {};
    for (std::size_t i = 0; i < x_.size(); ++i) std::copy_n(correction.states()[i], n, x_[i]);
    run_from(x_, k - 1, k, tile, kLastStep);
    const double* exits = fresh_.ensemble.stepper(0).exit_times();
    for (std::size_t p = 0; exits != nullptr && p < n; ++p) weight[p] = std::isinf(exits[p]) ? weight[p] : 0;
    for (std::size_t i = 0; i < x_.size(); ++i) std::copy_n(correction.states()[i], n, x_[i]);
    run_from(x_, k, k, tile, kInner);  // which takes no step, and finds the value of going on
    evaluator_.visit(k, x_.from(), n);
    evaluator_.obstacle(own_[kReward]);
    combine(own_[kGap], n, {{1, correction.first_value()}, {-1, own_[kReward]}});
    std::vector<int> choosing;
    for (std::size_t p = 0; p < n; ++p) {
      if (weight[p] != 0 && own_[kReward][p] > model_.slices[k].floor)
        choosing.push_back(static_cast<int>(p));
    }
    return choosing;
  }

  const Model& model_;
  StreamKey key_;
  FreshPaths fresh_;
  Evaluator evaluator_;
  Rows x_;
  Rows inner_;
  Rows own_;
};

}  // namespace

SampleMean measure_exercise_loss(const Hedges& hedges, std::size_t paths, std::uint64_t seed,
                                 const Control& control) {
  const Model& model = *hedges.model;
  std::vector<std::size_t> dates;
  for (std::size_t k = 1; k < model.steps(); ++k) {
    if (model.exercise[k]) dates.push_back(k);
  }
  if (dates.empty()) return {};
  const Tiling tiling = model.problem->tiling.limited_to(1);
  const std::size_t tiles = tiling.count(paths);
  const std::size_t states = tiling.tile / kInnerPaths;
  const Rows losses(2 * tiles, states);
  PerWorker<BoundarySampler> workers(control);
  parallel_for(control, tiles, [&](std::size_t index, int worker) {
    const std::size_t k = dates[((2 * index) + 1) * dates.size() / (2 * tiles)];
    workers.get(worker, hedges, StreamKey{seed, Purpose::sampling}, tiling)
        .sample(k, {index * tiling.tile, tiling.tile}, {losses[index], losses[tiles + index]});
  });
  std::array<SampleMean, 2> found;
  const double each = static_cast<double>(dates.size()) / static_cast<double>(tiles);
  for (std::size_t i = 0; i < losses.size(); ++i) {
    SampleMean& own = found[i / tiles];
    own.value += each * arithmetic().sum(losses[i], states);
    own.noise = std::hypot(
        own.noise, each * std::sqrt(static_cast<double>(states) * sample_variance(losses[i], states)));
  }
  return std::ranges::min(found, {}, &SampleMean::value);
}

}  // namespace levyfbsde::detail
