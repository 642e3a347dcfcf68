#include "fit/recursion.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "kernels/row_math.hpp"
#include "regression/selection.hpp"

namespace levyfbsde::detail {
namespace {

/// The share of noise that is assumed where none is measured: at the horizon, and in regressions on weights.
constexpr double kUnmeasuredNoise = 1e-3;
constexpr std::size_t kSteepnessProbes = 16;  // over the horizon

/// Terms are chosen at the horizon, one step before it, and when these shares of the steps have been taken.
bool chooses_terms(std::size_t taken, std::size_t steps) {
  return taken <= 1 || std::ranges::any_of(std::array{0.125, 0.35, 0.7}, [&](double share) {
           return taken == static_cast<std::size_t>(share * static_cast<double>(steps)) && taken > 2;
         });
}

}  // namespace

Recursion::Worker::Worker(const Hedges& hedges, const TrainingPaths& training, std::size_t width)
    : backward(hedges, width),
      increments(training.increment_rows(), width),
      responses(1 + hedges.model->functions(), width) {}

Recursion::Recursion(Model& model, Hedges& hedges, TrainingPaths& training, double least_gain, double memory,
                     const Control& control)
    : model_(model),
      hedges_(hedges),
      training_(training),
      least_gain_(least_gain),
      memory_(memory),
      control_(control),
      tiling_(model.problem->tiling.shared_out(model.paths)),
      spaces_(model, training, hedges.table_width()),
      workers_(control),
      own_(kOwnRows, model.paths) {}

/// Tiles are summed in fixed groups and the groups in order, whichever threads took them.
std::vector<Moments> Recursion::run(std::size_t paths, const std::vector<Moments>& empty, const Pass& pass) {
  const std::size_t tiles = tiling_.count(paths);
  // Many groups balance the threads, but adding them up is serial work.
  const auto size = static_cast<double>(empty.size() * empty[0].sums.size());
  const double most = std::min(std::clamp(0x1p16 / size, 8.0, 128.0), std::max(1.0, memory_ / (8 * size)));
  const std::size_t groups = std::min(tiles, static_cast<std::size_t>(most));
  partial_.resize(std::max(groups, partial_.size()));
  parallel_for(control_, groups, [&](std::size_t group, int thread) {
    Worker& worker = workers_.get(thread, hedges_, training_, tiling_.tile);
    partial_[group] = empty;
    for (std::size_t index = group * tiles / groups; index < (group + 1) * tiles / groups; ++index) {
      const Tile tile = tiling_.at(index, 0, paths);
      training_.states(tile.first, worker.x);
      pass(worker, tile, partial_[group]);
      checkpoint();
    }
  });
  std::vector<Moments> total = partial_[0];
  for (std::size_t group = 1; group < groups; ++group) {
    for (std::size_t i = 0; i < total.size(); ++i) total[i].add(partial_[group][i]);
  }
  return total;
}

const double* const* Recursion::shift(const Worker& worker) const {
  return model_.shifted ? worker.increments.from(hedges_.layout.hedges) : nullptr;
}

void Recursion::find_hedge(std::size_t k, Worker& worker, Tile tile) {
  training_.increments(tile, worker.increments.from());
  worker.backward.visit(k + 1, worker.x.data(), tile.n, false);
  worker.terms.clear();
  for (std::size_t i = 0; i < hedges_.layout.hedges; ++i)
    worker.terms.push_back({1, worker.backward[i], worker.increments[i]});
  combine(row(kHedge, tile), tile.n, worker.terms);
}

/// Sets the responses of time k, their variance and their noise.
void Recursion::respond(std::size_t k) {
  enum Sum : std::uint8_t { kY, kYY, kChange, kChanges, kHedgeSum, kHedged, kHedges, kSums };
  const bool hedged = k < model_.steps() && !model_.direct();
  if (k == model_.steps()) {
    run(model_.paths, {Moments(1, 1, 0)}, [&](Worker& worker, Tile tile, std::span<Moments> /*sums*/) {
      worker.backward.evaluator.visit(k, worker.x.data(), tile.n);
      worker.backward.evaluator.solution(row(kArrival, tile));
    });
  }
  const double centre = own_[kArrival][0];
  const auto pass = [&](Worker& worker, Tile tile, std::span<Moments> moments) {
    const ArithmeticKernels& math = arithmetic();
    double* sums = moments[0].sums.data();
    double* arrival = row(kArrival, tile);
    double* change = worker.responses[0];
    if (hedged) {
      find_hedge(k, worker, tile);
      const double* hedge = row(kHedge, tile);
      combine(change, tile.n, {{1, arrival}, {-1, worker.backward.mean()}});
      sums[kChange] += math.sum(change, tile.n);
      sums[kChanges] += math.dot(change, change, tile.n);
      sums[kHedgeSum] += math.sum(hedge, tile.n);
      sums[kHedged] += math.dot(change, hedge, tile.n);
      sums[kHedges] += math.dot(hedge, hedge, tile.n);
    }
    combine(change, tile.n, {{1, arrival}}, -centre);
    sums[kY] += math.sum(change, tile.n);
    sums[kYY] += math.dot(change, change, tile.n);
  };
  std::vector<double> sums = run(model_.paths, {Moments(kSums, 1, 0)}, pass)[0].sums;
  const auto count = static_cast<double>(model_.paths);
  variance_ = std::max(sums[kYY] - (sums[kY] * sums[kY] / count), 0.0) / count;
  noise_ = kUnmeasuredNoise;
  if (!hedged) return;
  sums[kHedged] -= sums[kChange] * sums[kHedgeSum] / count;
  // Under a tilt the hedges also carry the paths back to their own law, so they are needed whole.
  const double best = std::isnormal(sums[kHedges]) ? std::clamp(sums[kHedged] / sums[kHedges], 0.0, 1.0) : 0;
  const double share = model_.tilt.empty() ? best : 1;
  if (share > 0) combine(own_[kArrival], model_.paths, {{1, own_[kArrival]}, {-share, own_[kHedge]}});
  const double left = sums[kChanges] - (sums[kChange] * sums[kChange] / count) -
                      (best > 0 ? best * ((2 * sums[kHedged]) - (best * sums[kHedges])) : 0);
  if (const double noise = left / (count * variance_); std::isfinite(noise))
    noise_ = std::clamp(noise, 1e-8, 1.0);
}

/// The choice sees what the paths realised, in which a missing term has had time to show. If it adds one, the
/// regression gets what has been missed of it.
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
  combine(own_[kArrival], model_.paths, {{1, own_[kArrival]}, {1, own_[kMissed]}});
  fill(own_[kMissed], model_.paths, 0);
}

/// For a direct model: the response times each weight. Taking off a function of X_k leaves those means as
/// they are, and most of their noise goes. What the hedges took off has a known mean, which is put back.
void Recursion::weigh(std::size_t k, Worker& worker, Tile tile) {
  const IncrementLayout& layout = hedges_.layout;
  const BackwardStep& backward = worker.backward;
  double* arrival = row(kArrival, tile);
  double* change = worker.responses[0];
  find_hedge(k, worker, tile);
  combine(arrival, tile.n, {{1, arrival}, {-1, row(kHedge, tile)}});
  combine(change, tile.n, {{1, arrival}, {-1, backward.mean()}});
  for (std::size_t i = 0; i < worker.increments.size(); ++i) {
    worker.terms.assign(1, {hedges_.weight(i) / model_.step(k), change, worker.increments[i]});
    if (i < layout.hedges) {
      worker.terms.push_back({1, backward[i]});
    } else if (layout.powers > 0) {
      const std::size_t j = i - layout.first_gamma();
      worker.terms.push_back({hedges_.rules[j].overlaps[0], backward[layout.first_power(j)]});
    }
    combine(worker.responses[1 + i], tile.n, worker.terms);
  }
}

void Recursion::measure_steepness(std::size_t k, Worker& worker, Tile tile) {
  const std::size_t stride = ceil_div(model_.steps(), kSteepnessProbes);
  if (k % stride != 0 || model_.direct() || !model_.problem->reads_z()) return;
  const std::size_t n = std::min(tile.n, tiling_.strip);
  BackwardStep& backward = worker.backward;
  backward.visit(k, worker.x.data(), n, false);
  backward.linearise(BackwardStep::Slopes::all);
  const Times& grid = model_.level.grid;
  double* rest = worker.responses[0];
  for (std::size_t i = 0; i < hedges_.layout.brownians; ++i) {
    std::copy_n(backward.driver()[2 + i], n, rest);
    if (model_.shifted) combine(rest, n, {{1, rest}, {-1, shift(worker)[i]}});
    steepness_ += (grid[std::min(k + stride, model_.steps())] - grid[k]) * arithmetic().dot(rest, rest, n) /
                  static_cast<double>(n);
  }
}

/// Applies the driver and the obstacle at time k, and at order 2 the later half of the driver in the step
/// before.
void Recursion::apply_step(std::size_t k, Worker& worker, Tile tile, Moments& moments) {
  BackwardStep& backward = worker.backward;
  double* arrival = row(kArrival, tile);
  double* missed = row(kMissed, tile);
  double* change = worker.responses[0];
  if (model_.shifted) training_.increments(tile, worker.increments.from());
  if (tile.first == 0) measure_steepness(k, worker, tile);
  backward.visit(k, worker.x.data(), tile.n, !halved(k));
  const double* mean = backward.mean();
  if (halved(k)) {
    backward.evaluator.value(Slice::kMean, worker.responses[1]);
    mean = worker.responses[1];
  }
  if (model_.scheme == Scheme::multistep) {
    backward.linearise_near(shift(worker));
    backward.flow(model_.step(k) / (halved(k) ? 2 : 1), mean, shift(worker));
  } else {
    backward.apply_driver(BackwardStep::Slopes::in_y);
  }
  combine(change, tile.n, {{1, backward.y()}, {-1, mean}});
  model_.slices[k].space->accumulate(backward.evaluator.features(), &change, false, tile.n, moments,
                                     backward.evaluator.workspace);
  if (spaces_.optional()) combine(missed, tile.n, {{1, missed}, {1, arrival}, {-1, mean}});
  std::copy_n(backward.y(), tile.n, arrival);
  if (model_.exercise[k]) backward.stop(arrival);
  if (spaces_.optional()) {
    combine(missed, tile.n, {{1, missed, backward.growth()}});
    if (model_.exercise[k]) combine(missed, tile.n, {{1, missed, backward.alive()}});
  }
  if (k == 0 || !halved(k - 1)) return;
  backward.flow(model_.step(k - 1) / 2, arrival);
  combine(row(kAhead, tile), tile.n,
          {{1, backward.growth(), backward.y()}, {-1, backward.growth(), arrival}});
  std::copy_n(backward.y(), tile.n, arrival);
  if (spaces_.optional()) combine(missed, tile.n, {{1, missed, backward.growth()}});
}

void Recursion::fit(std::size_t k) {
  const bool last = k == model_.steps();
  training_.turn_to(k);
  respond(k);
  if (spaces_.optional() && chooses_terms(model_.steps() - k, model_.steps())) choose_terms(k);
  Slice& slice = model_.slices[k];
  spaces_.make(k, variance_);
  const Space& space = *slice.space;
  // At order 2 a second response foresees Y_k, at whose Z and Γ the driver is then read.
  const bool foresees = !last && halved(k);
  const std::size_t count = model_.functions() - (foresees ? 0 : 1);
  const auto regress = [&](Worker& worker, Tile tile, std::span<Moments> sums) {
    if (model_.direct() && !last) weigh(k, worker, tile);
    std::copy_n(row(kArrival, tile), tile.n, worker.responses[0]);
    if (foresees) combine(worker.responses[1], tile.n, {{1, row(kArrival, tile)}, {1, row(kAhead, tile)}});
    Evaluator& evaluator = worker.backward.evaluator;
    evaluator.visit(k, worker.x.data(), tile.n);
    space.accumulate(evaluator.features(), worker.responses.from(), true, tile.n, sums[0],
                     evaluator.workspace);
    checkpoint(kWork / 2 * static_cast<double>(tile.n));
  };
  Moments moments = std::move(run(model_.paths, {space.moments(count)}, regress)[0]);
  slice.functions = space.solve(moments, count, noise_);
  if (!foresees) slice.functions.insert(slice.functions.begin(), slice.functions.front());
  if (model_.problem->equation.obstacle) spaces_.find_floor(k, own_[kArrival]);
  hedges_.tabulate(k, spaces_.evaluator);
  if (last) return;
  moments.take_response(
      run(model_.paths, {space.moments(1)}, [&](Worker& worker, Tile tile, std::span<Moments> sums) {
        apply_step(k, worker, tile, sums[0]);
        checkpoint(kWork / 2 * static_cast<double>(tile.n));
      })[0]);
  std::ranges::transform(slice.functions[Slice::kMean], space.solve(moments, 1, noise_)[0],
                         slice.functions[Slice::kValue].begin(), std::plus{});
  if (model_.centred()) hedges_.tabulate(k, spaces_.evaluator);
}

}  // namespace levyfbsde::detail
