#include "fit/recursion.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

/// The share of noise that is assumed where none is measured: at the horizon, and in regressions on weights.
constexpr double kUnmeasuredNoise = 1e-3;

}  // namespace

Recursion::Worker::Worker(const Hedges& hedges, const TrainingPaths& training, const Tiling& tiling)
    : backward(hedges, tiling.tile),
      hedger(hedges, tiling.tile),
      increments(training.increment_rows(), tiling.tile),
      responses(1 + hedges.model->functions(), tiling.tile) {
  if (TrainingPaths::points_only(*hedges.model)) fresh.emplace(hedges, tiling);
}

Recursion::Recursion(Model& model, Hedges& hedges, TrainingPaths& training, const Model* like,
                     double least_gain, double memory, const Control& control)
    : model_(model),
      like_(like),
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
std::vector<Moments> Recursion::run(std::size_t paths, const std::vector<Moments>& empty, const Pass& pass,
                                    const Aside& aside) {
  const std::size_t tiles = tiling_.count(paths);
  // Many groups balance the threads, but adding them up is serial work.
  const auto size = static_cast<double>(empty.size() * empty[0].sums.size());
  const double most = std::min(std::clamp(0x1p16 / size, 8.0, 128.0), std::max(1.0, memory_ / (8 * size)));
  const std::size_t groups = std::min(tiles, static_cast<std::size_t>(most));
  partial_.resize(std::max(groups, partial_.size()));
  parallel_for(control_, groups + (aside ? 1 : 0), [&](std::size_t task, int thread) {
    if (aside && task == 0) return aside();
    const std::size_t group = task - (aside ? 1 : 0);
    Worker& worker = workers_.get(thread, hedges_, training_, tiling_);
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

/// Sets the rows of the hedge and of its base, from the stored step.
void Recursion::find_hedge(std::size_t k, Worker& worker, Tile tile) {
  BackwardStep& backward = worker.backward;
  training_.increments(tile, worker.increments.from());
  backward.visit_later(k, worker.x.data(), tile.n);
  std::copy_n(backward.mean(), tile.n, row(kBase, tile));
  worker.hedger.open(k + 1, backward.evaluator, backward.rows(), tile.n);
  worker.hedger.close({worker.increments.from()}, model_.step(k), row(kHedge, tile));
}

/// The same from a fresh step, which also sets the arrival.
///
/// A shifted step follows the driver's slope at the later slice's Z, and earns the driver there less that
/// drift's share. For a convex or concave driver that is the value of a control, which no error can inflate.
void Recursion::take_fresh_step(std::size_t k, Worker& worker, Tile tile) {
  BackwardStep& backward = worker.backward;
  FreshStep& fresh = *worker.fresh;
  double* arrival = row(kArrival, tile);
  double* hedge = row(kHedge, tile);
  backward.visit_later(k, worker.x.data(), tile.n);
  std::copy_n(backward.mean(), tile.n, row(kBase, tile));
  worker.hedger.open(k + 1, backward.evaluator, backward.rows(), tile.n);
  if (model_.shifted) {
    backward.linearise(BackwardStep::Slopes::all);
    fresh.shift.follow(backward, tile.n);
  } else if (model_.problem->equation.forward.domain) {
    backward.linearise_unshifted();
  }
  fresh.take(k, training_.seed(), tile, worker.x.data());
  worker.hedger.close(fresh.increments.view(), model_.step(k), hedge);
  PathEnds& ends = fresh.ends;
  ends.add_driver(backward, halved(k) ? 0.5 : 1, fresh.shift.rows());
  if (halved(k)) {
    backward.visit_for_driver(k + 1, ends.states(), tile.n);
    backward.linearise_unshifted();
    std::copy_n(backward.mean(), tile.n, arrival);
    add_later_half(k, worker, tile);
    return ends.put_exits(arrival);
  }
  backward.evaluator.visit(k + 1, ends.states(), tile.n);
  backward.evaluator.solution(arrival);
  // A shift seeks out whatever a fit overstates, so no fit may outgrow its responses.
  for (std::size_t p = 0; model_.shifted && p < tile.n; ++p) arrival[p] = reach_.clamp(arrival[p]);
  if (model_.exercise[k + 1] && model_.shifted) {
    double* reward = worker.responses[0];
    backward.evaluator.obstacle(reward);
    for (std::size_t p = 0; p < tile.n; ++p) arrival[p] = std::max(arrival[p], reward[p]);
  }
  ends.stop_before_events(arrival);
  ends.put_exits(arrival);
  if (!model_.shifted) return;
  backward.flow(model_.step(k), arrival, fresh.shift.rows());
  std::copy_n(backward.y(), tile.n, arrival);
  combine(hedge, tile.n, {{1, hedge, backward.growth()}});
}

/// Adds the later half of step k's driver to the arrival, along the tangent that was last found.
void Recursion::add_later_half(std::size_t k, Worker& worker, Tile tile) {
  BackwardStep& backward = worker.backward;
  double* arrival = row(kArrival, tile);
  backward.flow(model_.step(k) / 2, arrival);
  combine(row(kAhead, tile), tile.n,
          {{1, backward.growth(), backward.y()}, {-1, backward.growth(), arrival}});
  std::copy_n(backward.y(), tile.n, arrival);
}

/// Sets the responses of time k, their variance and their noise.
void Recursion::respond(std::size_t k, const Aside& aside) {
  enum Sum : std::uint8_t { kY, kYY, kChange, kChanges, kHedgeSum, kHedged, kHedges, kSums };
  const bool hedged = k < model_.steps() && !model_.direct();
  if (k == model_.steps()) {
    run(model_.paths, {Moments(1, 1, 0)}, [&](Worker& worker, Tile tile, std::span<Moments> /*sums*/) {
      worker.backward.evaluator.visit(k, worker.x.data(), tile.n);
      worker.backward.evaluator.solution(row(kArrival, tile));
    });
    double paying = 0;  // of every other point, which is never an outer one
    for (std::size_t p = 0; p < model_.paths; p += 2) paying += own_[kArrival][p] != 0 ? 2 : 0;
    paying_ = paying / static_cast<double>(model_.paths);
  }
  const double centre = own_[kArrival][0];
  const auto pass = [&](Worker& worker, Tile tile, std::span<Moments> moments) {
    const ArithmeticKernels& math = arithmetic();
    double* sums = moments[0].sums.data();
    double* arrival = row(kArrival, tile);
    double* change = worker.responses[0];
    if (hedged) {
      if (worker.fresh) {
        take_fresh_step(k, worker, tile);
      } else {
        find_hedge(k, worker, tile);
      }
      const double* hedge = row(kHedge, tile);
      combine(change, tile.n, {{1, arrival}, {-1, row(kBase, tile)}});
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
  std::vector<double> sums = run(model_.paths, {Moments(kSums, 1, 0)}, pass, aside)[0].sums;
  const auto count = static_cast<double>(model_.paths);
  variance_ = std::max(sums[kYY] - (sums[kY] * sums[kY] / count), 0.0) / count;
  noise_ = kUnmeasuredNoise;
  if (model_.shifted || !model_.problem->equation.integrand.empty()) {
    const auto [least, greatest] = extremes(own_[kArrival], model_.paths);
    if (hedged) reach_ = {least, greatest};
    model_.slices[k].span = std::max(greatest - least, hedged ? model_.slices[k + 1].span : 0);
  }
  if (k == model_.steps()) terminal_variance_ = variance_;
  if (!hedged) return;
  sums[kHedged] -= sums[kChange] * sums[kHedgeSum] / count;
  const double share = share_ =
      std::isnormal(sums[kHedges]) ? std::clamp(sums[kHedged] / sums[kHedges], 0.0, 1.0) : 0;
  if (share > 0) combine(own_[kArrival], model_.paths, {{1, own_[kArrival]}, {-share, own_[kHedge]}});
  const double left = sums[kChanges] - (sums[kChange] * sums[kChange] / count) -
                      (share > 0 ? share * ((2 * sums[kHedged]) - (share * sums[kHedges])) : 0);
  if (const double noise = left / (count * variance_); std::isfinite(noise))
    noise_ = std::clamp(noise, 1e-8, 1.0);
  // Fine steps no longer smooth a fit's noise away before it enters the next hedges. Where the fit cannot
  // bias y0, the priors then stay as strong as on a coarser grid.
  if (model_.problem->linear() && !model_.scalar())
    noise_ *= std::clamp(static_cast<double>(model_.steps()) / 16, 1.0, 32.0);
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

/// Applies the driver and the obstacle at time k, and at order 2 the later half of the driver in the step
/// before.
void Recursion::apply_step(std::size_t k, Worker& worker, Tile tile, Moments* moments) {
  BackwardStep& backward = worker.backward;
  double* arrival = row(kArrival, tile);
  double* missed = row(kMissed, tile);
  double* change = worker.responses[0];
  if (tile.first == 0) {
    measure_steepness(k, worker, tile);
    try_bending(k, worker, tile);
  }
  backward.visit_for_driver(k, worker.x.data(), tile.n);
  const double* mean = backward.mean();
  if (foresees(k)) {
    backward.evaluator.value(Slice::kMean, worker.responses[1]);
    mean = worker.responses[1];
  }
  if (model_.scheme == Scheme::multistep) {
    backward.linearise_unshifted();
    backward.flow(model_.step(k) / (halved(k) ? 2 : 1), mean);
  } else {
    backward.apply_driver(BackwardStep::Slopes::in_y);
  }
  if (moments != nullptr) {
    combine(change, tile.n, {{1, backward.y()}, {-1, mean}});
    model_.slices[k].space->accumulate(backward.evaluator.features(), &change, false, tile.n, *moments,
                                       backward.evaluator.workspace);
  }
  if (worker.fresh) {
    if (moments != nullptr && tracks_missed(k)) combine(arrival, tile.n, {{1, arrival}, {1, change}});
    return;
  }
  if (spaces_.optional()) combine(missed, tile.n, {{1, missed}, {1, arrival}, {-1, mean}});
  std::copy_n(backward.y(), tile.n, arrival);
  if (model_.exercise[k]) backward.stop(arrival);
  if (spaces_.optional()) {
    combine(missed, tile.n, {{1, missed, backward.growth()}});
    if (model_.exercise[k]) combine(missed, tile.n, {{1, missed, backward.alive()}});
  }
  if (k == 0 || !halved(k - 1)) return;
  add_later_half(k - 1, worker, tile);
  if (spaces_.optional()) combine(missed, tile.n, {{1, missed, backward.growth()}});
}

/// A driver that only discounts maps the mean to Y in the same way at every point, so Y needs no regression.
void Recursion::discount(std::size_t k) {
  BackwardStep& backward = workers_.get(0, hedges_, training_, tiling_).backward;
  std::vector<const double*> x;
  training_.states(0, x);
  backward.visit_for_driver(k, x.data(), 1);
  backward.linearise(BackwardStep::Slopes::in_y);
  const Rows zero(1, 1);
  backward.flow(model_.step(k) / (halved(k) ? 2 : 1), zero[0]);
  Coefficients& value = model_.slices[k].functions[Slice::kValue];
  for (double& coefficient : value) coefficient *= backward.growth()[0];
  value[0] += backward.y()[0];
}

void Recursion::regress_driver(std::size_t k, Moments moments) {
  Slice& slice = model_.slices[k];
  const bool discounts = !model_.direct() && model_.problem->discounts();
  const Aside tabulate_hedge = [&] { hedges_.tabulate_hedge(k, spaces_.evaluator); };
  if (discounts && TrainingPaths::points_only(model_)) {
    tabulate_hedge();
  } else {
    hedges_.tabulate(k, spaces_.evaluator);
    const auto pass = [&](Worker& worker, Tile tile, std::span<Moments> sums) {
      apply_step(k, worker, tile, discounts ? nullptr : sums.data());
    };
    const Moments sums = run(model_.paths, {discounts ? Moments(1, 1, 0) : slice.space->moments(1)}, pass,
                             model_.scalar() ? tabulate_hedge : Aside())[0];
    if (!discounts) moments.take_response(sums);
  }
  if (discounts) {
    discount(k);
  } else {
    std::ranges::transform(slice.functions[Slice::kMean], slice.space->solve(moments, 1, {noise_})[0],
                           slice.functions[Slice::kValue].begin(), std::plus{});
  }
  if (discounts || model_.centred()) hedges_.tabulate(k, spaces_.evaluator);
}

void Recursion::fit(std::size_t k) {
  const bool last = k == model_.steps();
  training_.turn_to(k);
  if (like_ != nullptr) spaces_.imitate(*like_, k);
  if (last || chooses(k)) {
    respond(k, {});
    if (chooses(k)) choose_terms(k);
    spaces_.make(k, variance_);
  } else {
    respond(k, [this, k] { spaces_.make(k, variance_); });  // the later responses give the scale
  }
  Slice& slice = model_.slices[k];
  const Space& space = *slice.space;
  const bool foreseen = !last && foresees(k);
  const std::size_t count = model_.functions() - (foreseen ? 0 : 1);
  const auto regress = [&](Worker& worker, Tile tile, std::span<Moments> sums) {
    if (model_.direct() && !last) weigh(k, worker, tile);
    std::copy_n(row(kArrival, tile), tile.n, worker.responses[0]);
    if (foreseen) combine(worker.responses[1], tile.n, {{1, row(kArrival, tile)}, {1, row(kAhead, tile)}});
    Evaluator& evaluator = worker.backward.evaluator;
    evaluator.visit(k, worker.x.data(), tile.n);
    space.accumulate(evaluator.features(), worker.responses.from(), true, tile.n, sums[0],
                     evaluator.workspace);
    checkpoint(kWork * static_cast<double>(tile.n));
  };
  Moments moments = std::move(run(model_.paths, {space.moments(count)}, regress)[0]);
  slice.functions = space.solve(moments, count, {noise_, last || model_.direct() ? 0 : noise_ * variance_});
  if (!foreseen) slice.functions.insert(slice.functions.begin(), slice.functions.front());
  if (model_.problem->equation.obstacle) spaces_.find_floor(k, own_[kArrival]);
  if (last || model_.shifted) {
    hedges_.tabulate(k, spaces_.evaluator);
    hedges_.tabulate_hedge(k, spaces_.evaluator);
  } else {
    regress_driver(k, std::move(moments));
  }
  if (TrainingPaths::points_only(model_) && tracks_missed(k)) add_missed(k);
}

}  // namespace levyfbsde::detail
