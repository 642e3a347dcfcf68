#include "fit/recursion.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "backward/policy_paths.hpp"
#include "forward/verbs/sample_moments.hpp"
#include "kernels/row_math.hpp"
#include "paper/weights.hpp"

namespace levyfbsde::detail {

Recursion::Worker::Worker(const Hedges& hedges, const Tiling& tiling)
    : ensemble(hedges.model->problem->stepped(), {&hedges.model->level}, tiling),
      step(hedges, hedges.model->plan.training, ensemble, 0, nullptr, tiling.tile),
      readers(hedges, hedges.model->plan.training, tiling.tile),
      evaluator(readers[0].evaluator),
      spare(2 * readers.size(), tiling.tile) {}

Recursion::Recursion(Model& model, Hedges& hedges, TrainingPoints& points, const Model* terms_from,
                     double least_gain, double memory, const Control& control)
    : model_(model),
      terms_from_(terms_from),
      hedges_(hedges),
      points_(points),
      least_gain_(least_gain),
      memory_(memory),
      control_(control),
      tiling_(model.problem->tiling.shared_out(model.paths)),
      spaces_(model, points, hedges.table_width()),
      feedback_(model, points),
      workers_(control),
      count_(model.problem->components()),
      responses_(count_ * model.functions(), model.paths),
      hedge_(count_, model.paths),
      missed_(count_, model.paths),
      variances_(count_),
      inner_noises_(count_) {}

/// Tiles are summed in fixed groups and the groups in order, whichever threads took them.
std::vector<NormalSums> Recursion::run(std::size_t paths, const std::vector<NormalSums>& empty,
                                       const Pass& pass, const Aside& aside) {
  // Many groups balance the threads, but adding them up is serial work.
  constexpr double kFewestGroups = 8;
  constexpr double kMostGroups = 128;
  constexpr double kQuickSums = 0x1p16;
  const std::size_t tiles = tiling_.count(paths);
  const auto size = static_cast<double>(empty.size() * empty[0].sums.size());
  const double most = std::min(std::clamp(kQuickSums / size, kFewestGroups, kMostGroups),
                               std::max(1.0, memory_ / (sizeof(double) * size)));
  const std::size_t groups = std::min(tiles, static_cast<std::size_t>(most));
  partial_.resize(std::max(groups, partial_.size()));
  parallel_for(control_, groups + (aside ? 1 : 0), [&](std::size_t task, int thread) {
    if (aside && task == 0) return aside();
    const std::size_t group = task - (aside ? 1 : 0);
    Worker& worker = workers_.get(thread, hedges_, tiling_);
    partial_[group] = empty;
    for (std::size_t index = group * tiles / groups; index < (group + 1) * tiles / groups; ++index) {
      const Tile tile = tiling_.at(index, 0, paths);
      points_.states(tile.first, worker.x);
      worker.responses.clear();
      for (std::size_t i = 0; i < responses_.size(); ++i)
        worker.responses.push_back(responses_[i] + tile.first);
      worker.means.clear();
      for (std::size_t i = 0; i < count_; ++i) worker.means.push_back(mean_response(i) + tile.first);
      pass(worker, tile, partial_[group]);
      checkpoint();
    }
  });
  std::vector<NormalSums> total = partial_[0];
  for (std::size_t group = 1; group < groups; ++group) {
    for (std::size_t i = 0; i < total.size(); ++i) total[i].add(partial_[group][i]);
  }
  return total;
}

void Recursion::run(const std::function<void(Worker&, Tile)>& pass) {
  run(model_.paths, {NormalSums(1, 1, 0)},
      [&](Worker& worker, Tile tile, std::span<NormalSums> /*sums*/) { pass(worker, tile); });
}

bool Recursion::predicts(std::size_t k) const {
  return k < model_.steps() && late_share(model_, model_.plan.training, k) > 0 &&
         (model_.problem->reads_z() || model_.problem->reads_gamma() || model_.problem->coupled);
}

void Recursion::respond_at_horizon() {
  run([&](Worker& worker, Tile tile) {
    worker.evaluator.visit(model_.steps(), worker.x.data(), tile.n);
    worker.evaluator.solutions(worker.means.data());
  });
  double paying = 0;  // of every other point, which is never an outer one
  for (std::size_t p = 0; p < model_.paths; p += 2) paying += responses_[kMean][p] != 0 ? 2 : 0;
  paying_ = paying / static_cast<double>(model_.paths);
  measure_responses(model_.steps());
  noise_ = model_.plan.assumed_noise(NAN, model_.steps());
}

/// Sets the responses without their hedges, and the hedges. The first spare rows get the responses less the
/// later slice's values.
void Recursion::take_step(std::size_t k, Worker& worker, Tile tile) {
  const std::size_t n = tile.n;
  restart(worker.ensemble, points_.key(), k, tile, worker.x.data(), model_.problem->dimension());
  BackwardStep::Departure departure = worker.step.depart(k, n, false);
  for (std::size_t i = 0; i < count_; ++i) std::copy_n(departure.values[i], n, worker.means[i]);
  worker.ensemble.advance(k);
  const BackwardStep::Arrival arrival = worker.step.arrive(
      std::move(departure), model_.plan.steers && k + 1 < model_.steps() ? range_ : Interval());
  for (std::size_t i = 0; i < count_; ++i) {
    const BackwardStep::Outcome& own = arrival.outcomes[i];
    double* const* responses = worker.responses.data() + (i * model_.functions());
    double* change = worker.spare[i];
    combine(change, n, {{1, arrival.residuals[i]}, {1, arrival.hedges[i]}});
    combine(responses[kMean], n, {{1, responses[kMean]}, {1, change}});
    std::copy_n(arrival.hedges[i], n, hedge_[i] + tile.first);
    // What the early half of the driver would add, if it were as the late one.
    if (const auto& late = own.late; late && predicts(k))
      combine(responses[kValue], n, {{1, late->growth, late->y}, {-1, late->growth, own.later}});
    weigh(hedges_, arrival.residuals[i], own.increments, own.functions, model_.step(k), responses + kZ, n);
  }
  // What a date does to Y is no noise, and must not be smoothed away as such.
  const bool dated = model_.exercise[k + 1] && !model_.problem->equation.exercise.empty();
  if (model_.due(k + 1).empty() && (!dated || k + 1 == model_.steps())) return;
  worker.evaluator.solutions_before(k + 1, worker.x.data(), n, worker.spare.from(count_));
  for (std::size_t i = 0; i < count_; ++i)
    combine(worker.spare[i], n, {{1, worker.means[i]}, {-1, worker.spare[count_ + i]}});
}

/// Sets the responses of time k, their variance and their noise.
void Recursion::respond(std::size_t k, const Aside& aside) {
  enum Sum : std::uint8_t {
    kChange,
    kChanges,
    kHedge,
    kProducts,
    kHedges,
    kInner,
    kInnerProducts,
    kInnerHedges,
    kLeft,
    kSums
  };
  // Under feedback the points that stray have most of the noise, and the hedge must suit the others.
  const bool strays = model_.problem->feedback != nullptr;
  const auto pass = [&](Worker& worker, Tile tile, std::span<NormalSums> moments) {
    const ArithmeticKernels& math = arithmetic();
    take_step(k, worker, tile);
    for (std::size_t i = 0; i < count_; ++i) {
      double* sums = moments[0].sums.data() + (i * kSums);
      const double* change = worker.spare[i];
      const double* hedge = hedge_[i] + tile.first;
      sums[kChange] += math.sum(change, tile.n);
      sums[kChanges] += math.dot(change, change, tile.n);
      sums[kHedge] += math.sum(hedge, tile.n);
      sums[kProducts] += math.dot(change, hedge, tile.n);
      sums[kHedges] += math.dot(hedge, hedge, tile.n);
      double inner = 0;
      for (std::size_t p = 0; p < tile.n; p += 2) inner += (change[p] - hedge[p]) * (change[p] - hedge[p]);
      sums[kInner] += 2 * inner;
      for (std::size_t p = 0; strays && p < tile.n; p += 2) {
        sums[kInnerProducts] += change[p] * hedge[p];
        sums[kInnerHedges] += hedge[p] * hedge[p];
      }
    }
    for (const int p : worker.step.ends().ended()) moments[0].sums[kLeft] += p % 2 == 0 ? 2 : 0;
  };
  const std::vector<double> all = run(model_.paths, {NormalSums(count_ * kSums, 1, 0)}, pass, aside)[0].sums;
  measure_responses(k);
  const auto count = static_cast<double>(model_.paths);
  leaving_ = std::min(all[kLeft] / count, 1.0);
  noise_ = 0;
  double varying = 0;  // components
  for (std::size_t i = 0; i < count_; ++i) {
    const double* sums = all.data() + (i * kSums);
    const double joint = sums[kProducts] - (sums[kChange] * sums[kHedge] / count);
    const auto [along, square] =
        strays ? std::pair(sums[kInnerProducts], sums[kInnerHedges]) : std::pair(joint, sums[kHedges]);
    const double share = std::isnormal(square) ? std::clamp(along / square, 0.0, 1.0) : 0;
    double* response = mean_response(i);
    if (share > 0) combine(response, model_.paths, {{1, response}, {-share, hedge_[i]}});
    const double left = sums[kChanges] - (sums[kChange] * sums[kChange] / count) -
                        (share > 0 ? share * ((2 * joint) - (share * sums[kHedges])) : 0);
    const double noise = model_.plan.assumed_noise(left / (count * variances_[i]), model_.steps());
    if (variances_[i] > 0) noise_ += (noise - noise_) / ++varying;
    // Outer points can be far noisier than the others, which would be smoothed for that. Every other point is
    // none.
    constexpr double kUneven = 4;  // a ratio that heavy tails alone do not give
    inner_noises_[i] = std::min(noise * variances_[i], kUneven * sums[kInner] / count);
  }
  if (varying == 0) noise_ = model_.plan.assumed_noise(NAN, model_.steps());
}

/// Sets their variance and range.
void Recursion::measure_responses(std::size_t k) {
  if (k == model_.steps()) span_ = 0;
  variance_ = 0;
  for (std::size_t i = 0; i < count_; ++i) {
    const auto [least, greatest] = extremes(mean_response(i), model_.paths);
    range_ = {least, greatest};
    variances_[i] = sample_variance(mean_response(i), model_.paths);
    variance_ += model_.problem->mixture[i] * variances_[i];
    span_ = std::max(greatest - least, span_);
  }
  if (k == model_.steps() || model_.problem->feedback)
    terminal_variance_ = std::max(terminal_variance_, variance_);
}

/// Fits the slice's functions to the responses. Its Y is only that mean, or a prediction.
NormalSums Recursion::regress(std::size_t k) {
  Slice& slice = model_.slices[k];
  const Space& space = *slice.space;
  const bool predicted = predicts(k);
  const std::size_t each = model_.functions() - (predicted ? 0 : 1);
  const auto pass = [&](Worker& worker, Tile tile, std::span<NormalSums> sums) {
    std::vector<double*>& responses = worker.responses;
    for (std::size_t i = count_; i-- > 0;) {
      const auto value = responses.begin() + static_cast<std::ptrdiff_t>((i * model_.functions()) + kValue);
      if (predicted) {
        combine(*value, tile.n, {{1, *value}, {1, worker.means[i]}});
      } else {
        responses.erase(value);
      }
    }
    Evaluator& evaluator = worker.evaluator;
    evaluator.visit(k, worker.x.data(), tile.n);
    space.accumulate(evaluator.features(), responses.data(), true, tile.n, sums[0], evaluator.workspace);
    checkpoint(kWork * static_cast<double>(tile.n));
  };
  NormalSums moments = std::move(run(model_.paths, {space.moments(count_ * each)}, pass)[0]);
  const bool measured = k < model_.steps() && model_.functions() == kZ && !hedges_.on_lattice;
  if (hedges_.on_lattice) noise_ = model_.plan.assumed_noise(0, model_.steps());
  std::vector<Coefficients> fitted =
      space.solve(moments, count_ * each, {noise_, std::span(inner_noises_).first(measured ? count_ : 0)});
  if (count_ > 1) slice.components.resize(count_);
  for (std::size_t i = 0; i < count_; ++i) {
    std::vector<Coefficients>& functions = slice.of(i);
    functions.assign(predicted ? 0 : 1, fitted[i * each]);
    for (std::size_t f = 0; f < each; ++f) functions.push_back(std::move(fitted[(i * each) + f]));
  }
  return moments;
}

/// Least squares keeps the mean over all points, the outer ones too. What it misses of a steep layer at a
/// side then shifts Y on the paths a little at every step, which can outweigh a slow escape. So the constant
/// is set from every other point, which is never an outer one.
void Recursion::keep_means(std::size_t k) {
  const auto pass = [&](Worker& worker, Tile tile, std::span<NormalSums> sums) {
    worker.evaluator.visit(k, worker.x.data(), tile.n);
    worker.evaluator.values(kMean, worker.spare.from());
    for (std::size_t i = 0; i < count_; ++i) {
      double sum = 0;
      for (std::size_t p = 0; p < tile.n; p += 2) sum += worker.means[i][p] - worker.spare[i][p];
      sums[0].sums[i] += sum;
    }
  };
  const std::vector<double> missed = run(model_.paths, {NormalSums(count_, 1, 0)}, pass)[0].sums;
  for (std::size_t i = 0; i < count_; ++i) {
    for (const std::size_t function : {kMean, kValue})
      model_.slices[k].of(i)[function][0] += missed[i] / static_cast<double>(ceil_div(model_.paths, 2));
  }
}

/// A driver that only discounts maps the mean to Y in the same way at every point, so Y needs no regression.
void Recursion::discount(std::size_t k) {
  SliceReaders& readers = workers_.get(0, hedges_, tiling_).readers;
  std::vector<const double*> x;
  points_.states(0, x);
  const Rows zero(1, 1);
  for (std::size_t i = 0; i < count_; ++i) {
    SliceReader& reader = readers[i];
    const Tangent tangent =
        reader.driver.linearise(reader.visit(k, x.data(), 1, Detail::driver).at, Slopes::in_y);
    const Flow flow = reader.flow_early(k, tangent, zero[0]);
    const double growth = flow.growth[0];
    Coefficients& value = model_.slices[k].of(i)[kValue];
    for (double& coefficient : value) coefficient *= growth;
    value[0] += flow.y[0];
    if (tracks_missed(k)) combine(missed_[i], model_.paths, {{growth, missed_[i]}}, flow.y[0]);
  }
}

/// Regresses what the driver adds to the mean. `moments` holds the design's products.
void Recursion::regress_driver(std::size_t k, NormalSums moments) {
  Slice& slice = model_.slices[k];
  for (std::size_t i = 0; i < count_; ++i) hedges_.of(i).tabulate(k, spaces_.evaluator);
  const auto pass = [&](Worker& worker, Tile tile, std::span<NormalSums> sums) {
    const std::vector<SliceValues>& values = worker.readers.visit(k, worker.x.data(), tile.n, Detail::driver);
    for (std::size_t i = 0; i < count_; ++i) {
      SliceReader& reader = worker.readers[i];
      const double* mean = values[i].at.y;
      if (predicts(k)) {
        reader.evaluator.value(kMean, worker.spare[count_]);
        mean = worker.spare[count_];
      }
      const Flow flow = reader.flow_early(k, reader.driver.linearise(values[i].at, Slopes::in_y), mean);
      combine(worker.spare[i], tile.n, {{1, flow.y}, {-1, mean}});
      if (double* missed = missed_[i] + tile.first; tracks_missed(k))
        combine(missed, tile.n, {{1, flow.y}, {1, flow.growth, missed}, {-1, flow.growth, mean}});
    }
    slice.space->accumulate(worker.evaluator.features(), worker.spare.from(), false, tile.n, sums[0],
                            worker.evaluator.workspace);
  };
  std::vector<std::shared_ptr<const ScalarHedge>> hedges(count_);
  const auto aside = [&] {
    for (std::size_t i = 0; i < count_; ++i) hedges[i] = hedges_.of(i).tabulate_hedge(k, spaces_.evaluator);
  };
  moments.take_responses(run(model_.paths, {slice.space->moments(count_)}, pass, aside)[0]);
  const std::vector<Coefficients> added = slice.space->solve(moments, count_, {noise_});
  for (std::size_t i = 0; i < count_; ++i) {
    hedges_.of(i).scalar[k] = std::move(hedges[i]);
    std::ranges::transform(slice.of(i)[kMean], added[i], slice.of(i)[kValue].begin(), std::plus{});
    if (model_.plan.function == kValue) hedges_.of(i).tabulate(k, spaces_.evaluator);
  }
}

void Recursion::fit(std::size_t k) {
  const bool last = k == model_.steps();
  points_.turn_to(k);
  if (terms_from_ != nullptr) spaces_.take_terms(*terms_from_, k);
  Slice slice;
  const Aside make = [&] { slice = spaces_.make(k, variance_); };
  if (last) {
    respond_at_horizon();
  } else {
    respond(k, chooses(k) ? Aside() : make);  // the later responses then give the scale
  }
  if (chooses(k)) choose_terms(k);
  if (!slice.space) make();
  slice.span = span_;
  slice.leaving = leaving_;
  if (model_.problem->equation.obstacle && model_.problem->obstacles->stops)
    slice.floor = spaces_.find_floor(k, range_.lower);
  model_.slices[k] = std::move(slice);
  NormalSums moments = regress(k);
  constexpr std::size_t kManySteps = 128;  // over which a small shift adds up
  if (!last && model_.steps() >= kManySteps && model_.plan.outer_period > 0 &&
      model_.problem->dynamics.watched())
    keep_means(k);

  for (std::size_t i = 0; tracks_missed(k) && i < count_; ++i)
    combine(missed_[i], model_.paths, {{1, missed_[i]}, {1, mean_response(i)}});
  if (model_.problem->feedback) feedback_.calibrate(k);
  // Under a policy the responses hold the whole driver.
  const bool complete = last || model_.plan.training.policy != PolicyKind::none;
  if (complete || (model_.problem->discounts() && model_.functions() == kZ)) {
    if (!complete) discount(k);
    hedges_.finish(k, spaces_.evaluator);
  } else {
    regress_driver(k, std::move(moments));
  }
  model_.slices[k].mix(*model_.problem);
  if (tracks_missed(k)) take_off_fitted(k);
}

}  // namespace levyfbsde::detail
