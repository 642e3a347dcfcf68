#include "results/exercise_loss.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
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

/// Those that the last action of time k reads. At a listed time with events, it comes before them.
const double* const* deciding_states(const Model& model, std::size_t k, const Correction& paths) {
  return model.exercise[k] ? paths.states() : paths.states_before();
}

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
    evaluator_.visit(k, deciding_states(model_, k, correction), n);
    fill(own_[kReward], n, -HUGE_VAL);
    evaluator_.decide(own_.from(kReward));
    run_from(x_, k, k, tile, kInner);  // which takes no step, and finds the value of going on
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

/// Samples E[e D''(y) e] / 2, where D is the decision and e the error of the values y of going on. For
/// independent samples of e, that is the mean of e₂ (D'(y + e₁) - D'(y - e₁)) / 4.
class ActionSampler {
 public:
  ActionSampler(const Hedges& hedges, StreamKey key, const Tiling& tiling)
      : model_(*hedges.model),
        count_(model_.problem->components()),
        key_(key),
        outer_({&hedges}, tiling),
        inner_({&hedges}, tiling),
        evaluator_(model_, tiling.tile),
        x_(model_.problem->dimension(), tiling.tile),
        own_(kRows * count_, tiling.tile),
        chances_(1, tiling.tile) {}

  /// Sets a row for each component, with an entry for each state.
  void sample(std::size_t k, Tile tile, double* const* out) {
    const std::size_t n = tile.n;
    const Correction& reached = outer_.corrections[0];
    restart(outer_.ensemble, key_, 1, tile, nullptr, 0);
    outer_.run(0, k, n, false);
    if (arithmetic().largest_size(reached.weight(), n) == 0) return;
    evaluator_.visit(k, reached.states(), n);
    evaluator_.going_on(rows(kGoingOn));
    evaluator_.visit(k, deciding_states(model_, k, reached), n);
    for (std::size_t i = 0; i < count_; ++i) fill(rows(kFirst)[i], n, 0), fill(rows(kSecond)[i], n, 0);
    const std::vector<int> chosen = choose(tile);
    for (std::size_t i = 0; i < x_.size(); ++i) {
      for (std::size_t j = 0; j < chosen.size(); ++j)
        std::fill_n(x_[i] + (j * kInnerPaths), kInnerPaths, reached.states()[i][chosen[j]]);
    }
    restart(inner_.ensemble, key_, 2, tile, x_.from(), model_.problem->dimension());
    inner_.run(k, model_.steps(), n);
    constexpr std::size_t kHalf = kInnerPaths / 2;
    for (std::size_t i = 0; i < count_; ++i) {
      for (const Row half : {kFirst, kSecond}) {
        fill(rows(half)[i], n, 0);
        const double* errors = inner_.corrections[0].samples(i) + (half == kFirst ? 0 : kHalf);
        for (std::size_t j = 0; j < chosen.size(); ++j)
          rows(half)[i][chosen[j]] =
              std::reduce(errors + (j * kInnerPaths), errors + (j * kInnerPaths) + kHalf) / kHalf;
      }
    }
    for (std::size_t i = 0; i < count_; ++i) fill(rows(kLoss)[i], n, 0);
    add_change(kFirst, kSecond, 1.0 / 8, n);
    add_change(kSecond, kFirst, 1.0 / 8, n);
    weigh(n);
    for (std::size_t i = 0; i < count_; ++i) {
      for (std::size_t j = 0; j < chosen.size(); ++j)
        out[i][j] = rows(kWeighted)[i][chosen[j]] / (chances_[0][chosen[j]] * static_cast<double>(n));
    }
  }

 private:
  enum Row : std::uint8_t { kGoingOn, kFirst, kSecond, kMoved, kLoss, kWeighted, kRows };

  [[nodiscard]] double* const* rows(Row which) const { return own_.from(which * count_); }

  /// Adds that multiple of (D'(y + move) - D'(y - move)) along to the losses.
  void add_change(Row move, Row along, double factor, std::size_t n) {
    for (const double side : {1, -1}) {
      for (std::size_t i = 0; i < count_; ++i)
        combine(rows(kMoved)[i], n, {{1, rows(kGoingOn)[i]}, {side, rows(move)[i]}});
      const auto [diagonal, links] = evaluator_.decide(rows(kMoved), -HUGE_VAL, true).slopes;
      const auto add = [&](std::size_t result, std::size_t argument, const double* slope) {
        combine(rows(kLoss)[result], n,
                {{1, rows(kLoss)[result]}, {side * factor, slope, rows(along)[argument]}});
      };
      for (std::size_t i = 0; i < count_; ++i) add(i, i, diagonal[i]);
      for (const auto [result, argument, slope] : links) add(result, argument, slope);
    }
  }

  void weigh(std::size_t n) {
    for (std::size_t i = 0; i < count_; ++i) fill(rows(kWeighted)[i], n, 0);
    outer_.corrections[0].weights().add(rows(kLoss), rows(kWeighted));
  }

  /// Draws paths, and most often those whose action a small error would change. Each one's chance is the mean
  /// number of its draws, so the choice adds no bias.
  std::vector<int> choose(Tile tile) {
    constexpr int kTrials = 8;      // errors, each a third of the last, from a deviation of Y down
    constexpr double kEven = 0.25;  // the share of the draws that go to all paths alike
    const std::size_t n = tile.n;
    double* chance = chances_[0];
    fill(chance, n, 0);
    double size = 0;
    for (std::size_t i = 0; i < count_; ++i) size += std::sqrt(sample_variance(rows(kGoingOn)[i], n));
    size /= static_cast<double>(count_);
    Stream stream(key_.seed + 3, key_.purpose, tile.first);
    for (int trial = 0; trial < kTrials && size > 0; ++trial) {
      for (std::size_t i = 0; i < count_; ++i) {
        stream.normal(rows(kFirst)[i], n, size * std::pow(3, -trial));
        fill(rows(kLoss)[i], n, 0);
      }
      add_change(kFirst, kFirst, 1, n);
      weigh(n);
      double* found = rows(kSecond)[0];
      fill(found, n, 0);
      for (std::size_t i = 0; i < count_; ++i) {
        for (std::size_t p = 0; p < n; ++p) found[p] += rows(kWeighted)[i][p] != 0 ? 1 : 0;
      }
      if (const double sum = arithmetic().sum(found, n); sum > 0)
        combine(chance, n, {{1, chance}, {1 / sum, found}});
    }
    const std::size_t draws = n / kInnerPaths;
    const double total = arithmetic().sum(chance, n);
    const double even = total > 0 ? kEven : 1;
    const auto count = static_cast<double>(draws);
    combine(chance, n, {{total > 0 ? count * (1 - even) / total : 0, chance}},
            count * even / static_cast<double>(n));
    stream.uniform(rows(kSecond)[0], n);
    std::vector<int> chosen;
    double passed = rows(kSecond)[0][0];
    for (std::size_t p = 0; p < n; ++p) {
      for (passed += chance[p]; passed >= 1 && chosen.size() < draws; --passed)
        chosen.push_back(static_cast<int>(p));
    }
    return chosen;
  }

  const Model& model_;
  std::size_t count_;
  StreamKey key_;
  FreshPaths outer_;
  FreshPaths inner_;
  Evaluator evaluator_;
  Rows x_;
  Rows own_;
  Rows chances_;
};

}  // namespace

std::vector<SampleMean> measure_exercise_loss(const Hedges& hedges, std::size_t paths, std::uint64_t seed,
                                              const Control& control) {
  const Model& model = *hedges.model;
  std::vector<std::size_t> dates;
  for (std::size_t k = 1; k < model.steps(); ++k) {
    if (model.exercise[k] || model.exercise_before[k]) dates.push_back(k);
  }
  if (dates.empty()) return std::vector<SampleMean>(model.problem->components());
  const Tiling tiling = model.problem->tiling.limited_to(1);
  const std::size_t tiles = tiling.count(paths);
  const std::size_t states = tiling.tile / kInnerPaths;
  const bool stops = model.problem->obstacles->stops;
  std::vector<SampleMean> found(stops ? 2 : model.problem->components());
  const Rows losses(found.size() * tiles, states);
  PerWorker<BoundarySampler> stopping(control);
  PerWorker<ActionSampler> acting(control);
  parallel_for(control, tiles, [&](std::size_t index, int worker) {
    const std::size_t k = dates[((2 * index) + 1) * dates.size() / (2 * tiles)];
    const StreamKey key{seed, Purpose::sampling};
    const Tile tile{index * tiling.tile, tiling.tile};
    double* const* out = losses.from(index * found.size());
    if (stops) return stopping.get(worker, hedges, key, tiling).sample(k, tile, {out[0], out[1]});
    acting.get(worker, hedges, key, tiling).sample(k, tile, out);
  });
  const double each = static_cast<double>(dates.size()) / static_cast<double>(tiles);
  for (std::size_t i = 0; i < losses.size(); ++i) {
    SampleMean& own = found[i % found.size()];
    own.value += each * arithmetic().sum(losses[i], states);
    own.noise = std::hypot(
        own.noise, each * std::sqrt(static_cast<double>(states) * sample_variance(losses[i], states)));
  }
  if (stops) return {std::ranges::min(found, {}, &SampleMean::value)};
  for (SampleMean& own : found) own.value = std::abs(own.value);  // a ceiling's errors have the other sign
  return found;
}

}  // namespace levyfbsde::detail
