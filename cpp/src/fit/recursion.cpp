#include "fit/recursion.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <span>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

// Old residuals are mostly noise, and in the tails they would feed on their own hedges. So they fade, by a
// factor e in this share of the horizon.
constexpr double kMemory = 1.0 / 3;
constexpr std::size_t kMostProbes = 256;  // points at a time

}  // namespace

Recursion::Worker::Worker(const Hedges& hedges, const TrainingPaths& training, std::size_t width)
    : backward(hedges, width),
      increments(training.increment_rows(), width),
      responses(hedges.model->functions(), width) {}

Recursion::Recursion(Model& model, Hedges& hedges, const SpaceSpecification& specification,
                     TrainingPaths& training, double memory, const Control& control)
    : model_(model),
      hedges_(hedges),
      specification_(specification),
      training_(training),
      memory_(memory),
      control_(control),
      tiling_(model.problem->tiling.shared_out(model.paths)),
      sample_(specification.sample(model.paths)),
      serial_(model, std::max({sample_, hedges.table_width(), specification.most_collocation_points()})),
      prober_(model, kMostProbes),
      workers_(control),
      realised_(1, model.paths) {}

std::vector<double> Recursion::probe(std::size_t k, const std::vector<int>& members) {
  const Rows rows(x_.size() + 1, kMostProbes);
  std::vector<double> values;
  for (std::size_t at = 0; at < members.size(); at += kMostProbes) {
    const std::size_t n = std::min(kMostProbes, members.size() - at);
    for (std::size_t i = 0; i < x_.size(); ++i) {
      for (std::size_t p = 0; p < n; ++p) rows[1 + i][p] = x_[i][members[at + p]];
    }
    prober_.visit(std::min(k + 1, model_.steps()), rows.from(1), n);
    prober_.solution(rows[0]);
    values.insert(values.end(), rows[0], rows[0] + n);
  }
  return values;
}

/// Jumps and fresh paths land beyond the sample, so a spline keeps the range that it had at later times.
Range Recursion::find_range(std::size_t k) {
  Range reach;
  if (model_.direct() || !model_.lone_spline()) return reach;
  if (k < model_.steps()) {
    const std::vector<double> later = model_.slices[k + 1].space->collocation_points();
    return later.empty() ? reach : Range{later.front(), later.back()};
  }
  const std::size_t run = sample_ == model_.paths ? sample_ : sample_ / kPad * kPad;
  for (std::size_t first = 0; first < model_.paths; first += run) {
    const std::size_t n = std::min(run, model_.paths - first);
    training_.states(first, x_);
    serial_.visit(k, x_.data(), n);
    const auto [low, high] = std::ranges::minmax(std::span(serial_.features()[0], n));
    reach = {std::min(reach.low, low), std::max(reach.high, high)};
  }
  return reach;
}

void Recursion::make_space(std::size_t k) {
  Slice& slice = model_.slices[k];
  const Range reach = find_range(k);
  training_.states(0, x_);
  serial_.visit(k, x_.data(), sample_);
  std::vector<FeatureSample> samples;
  samples.reserve(model_.features.count() + 1);
  for (int f = 0; f < model_.features.count(); ++f) samples.emplace_back(serial_.features()[f], sample_);
  if (x_.size() == 1 && model_.features.plain && samples[0].scale().inverse == 0) {
    // Rare jumps may have moved only paths outside the sample.
    std::vector<double> values(x_[0], x_[0] + sample_);
    const auto [low, high] = std::ranges::minmax(std::span(x_[0], model_.paths));
    values.front() = low;
    values.back() = high;
    samples[0] = FeatureSample(values.data(), sample_);
  }
  slice.space = specification_.make(
      serial_.features(), samples, model_.paths,
      [&](const std::vector<int>& members) { return probe(k, members); }, reach);
  if (x_.size() > 1) return;
  if (!model_.features.plain) samples.emplace_back(x_[0], sample_);
  const Scale& scale = samples.back().scale();
  Range range{samples.back().least(), samples.back().greatest()};
  if (const auto marks = slice.space->collocation_points(); model_.features.plain && !marks.empty()) {
    range = {std::min(range.low, std::max(marks.front(), reach.low)),
             std::max(range.high, std::min(marks.back(), reach.high))};
  }
  slice.state = {scale.centre, scale.inverse, (range.low - scale.centre) * scale.inverse,
                 (range.high - scale.centre) * scale.inverse};
}

/// Sets rows 1 and 2 to the later function and its slope, a Brownian step away from the features in row 0.
/// Where there are no paths, nothing else would wear its bumps down.
void Recursion::predict(std::size_t k, double* const* rows, std::size_t n, Workspace& workspace) {
  const Slice& later = model_.slices[k + 1];
  const Coefficients& function = later.functions[Slice::kValue];
  later.space->evaluate(function, rows, rows[1], rows + 2, n, workspace);
  if (!model_.features.plain) return;
  const Rows spare(4, n);  // the move, the moved state, and the function and its slope there
  serial_.visit(k, rows, n);
  serial_.variance({}, spare[0]);
  for (double& move : std::span(spare[0], n))
    move = std::isfinite(move) ? std::sqrt(3 * model_.step(k) * move) : 0;
  // Gauss and Hermite's rule has the weights 1/6, 2/3 and 1/6.
  for (const auto& [side, kept] : {std::pair(-1.0, 2.0 / 3), {1.0, 1.0}}) {
    combine(spare[1], n, {{1, rows[0]}, {side, spare[0]}});
    later.space->evaluate(function, spare.from(1), spare[2], spare.from(3), n, workspace);
    for (int i = 1; i <= 2; ++i) combine(rows[i], n, {{kept, rows[i]}, {1.0 / 6, spare[1 + i]}});
  }
}

/// Where paths are few, a spline's noise would spoil the hedges, and through them the next spline. So the
/// later function counts as data at each collocation point, with a Kalman filter's weight: the responses'
/// variance over the mean square by which the function changes in a step.
void Recursion::add_prior(std::size_t k, Moments& moments) {
  const Space& space = *model_.slices[k].space;
  const Slice& later = model_.slices[k + 1];
  const std::vector<double> marks = space.collocation_points();
  if (marks.empty()) return;
  const std::size_t n = std::min<std::size_t>(sample_, 512);
  const Rows rows(4, std::max(n, marks.size()));
  Workspace workspace(std::max(n, marks.size()));
  const auto distance = [&](const double* other) {
    combine(rows[2], n, {{1, rows[0]}, {-1, other}});
    return arithmetic().dot(rows[2], rows[2], n);
  };
  space.evaluate(space.solve(moments, 1)[0], serial_.features(), rows[0], nullptr, n, workspace);
  later.space->evaluate(later.functions[Slice::kValue], serial_.features(), rows[1], nullptr, n, workspace);
  const double ratio = 2 * distance(realised_[0]) / distance(rows[1]);
  const double most = static_cast<double>(model_.paths) / static_cast<double>(8 * marks.size());
  std::ranges::copy(marks, rows[0]);
  predict(k, rows.from(), marks.size(), workspace);
  if (model_.features.plain) {
    // Noise of width w has slopes of order 1 / w, so while it is remembered the hedges turn it into noise
    // that is variance * time / w² as strong. The points within w must outnumber that; 4 leaves a margin.
    serial_.variance(hedges_.rules, rows[3]);
    const double horizon = model_.level.grid.back();
    combine(rows[3], marks.size(),
            {{4 * std::min(horizon - model_.level.grid[k], kMemory * horizon), rows[3]}});
    space.penalise_curvature(moments, rows[2], rows[3]);
  }
  Moments prior = space.moments(1);
  space.accumulate(rows.from(), rows.from(1), true, marks.size(), prior, workspace);
  moments.add(prior, ratio < most ? ratio : most);
}

/// By the comparison theorem Y stays above a constant that the terminal condition is above, and at which the
/// driver, with z and Γ zero, is not negative. The least terminal value and 0 are tried, on the sample.
void Recursion::find_floor(std::size_t k) {
  const Problem& problem = *model_.problem;
  double& floor = model_.slices[k].floor;
  if (k == model_.steps()) {
    floor = *std::min_element(realised_[0], realised_[0] + model_.paths);
    return;
  }
  floor = model_.slices[k + 1].floor;
  if (!problem.equation.driver) return;
  const Rows rows(3, sample_);
  std::vector<const double*> arguments(serial_.inputs(), serial_.inputs() + 1 + problem.dimension());
  arguments.push_back(rows[0]);
  arguments.resize(problem.equation.driver->inputs(), rows[1]);
  while (std::isfinite(floor)) {
    fill(rows[0], sample_, floor);
    problem.equation.driver->evaluate(arguments.data(), rows.from(2), sample_);
    if (std::all_of(rows[2], rows[2] + sample_, [](double f) { return f >= 0; })) return;
    floor = floor > 0 ? 0 : -std::numeric_limits<double>::infinity();
  }
}

/// Tiles are summed in fixed groups and the groups in order, whichever threads took them.
Moments Recursion::run(const Moments& empty, const Pass& pass) {
  const std::size_t tiles = tiling_.count(model_.paths);
  // Many groups balance the threads, but adding them up is serial work.
  const auto size = static_cast<double>(empty.sums.size());
  const double most = std::min(std::clamp(0x1p16 / size, 16.0, 128.0), std::max(1.0, memory_ / (8 * size)));
  const std::size_t groups = std::min(tiles, static_cast<std::size_t>(most));
  partial_.resize(groups);
  parallel_for(control_, groups, [&](std::size_t group, int thread) {
    Worker& worker = workers_.get(thread, hedges_, training_, tiling_.tile);
    partial_[group] = empty;
    for (std::size_t index = group * tiles / groups; index < (group + 1) * tiles / groups; ++index) {
      const Tile tile = tiling_.at(index, 0, model_.paths);
      training_.states(tile.first, worker.x);
      pass(worker, tile, partial_[group]);
      checkpoint(kWork / 2 * static_cast<double>(tile.n));
    }
  });
  Moments total = empty;
  for (const Moments& part : partial_) total.add(part);
  return total;
}

/// Sets the responses of time k: what each path realises, and for a direct model that times each weight.
void Recursion::respond(std::size_t k, Worker& worker, Tile tile) {
  double* realised = realised_[0] + tile.first;
  BackwardStep& backward = worker.backward;
  if (k < model_.steps()) {
    training_.increments(tile, worker.increments.from());
    backward.visit(k + 1, worker.x.data(), tile.n, false);
    const std::size_t hedges = hedges_.layout.hedges;
    worker.terms.assign(1, {1, realised});
    for (std::size_t i = 0; i < hedges; ++i) worker.terms.push_back({-1, backward[i], worker.increments[i]});
    combine(realised, tile.n, worker.terms);
    if (model_.direct()) {
      // Taking off a function of X_k leaves the weighted means as they are, and most of their noise goes.
      // What the hedges took off has a known mean, which is put back.
      double* change = worker.responses[0];
      combine(change, tile.n, {{1, realised}, {-1, backward.mean()}});
      for (std::size_t i = 0; i < worker.increments.size(); ++i) {
        worker.terms.assign(1, {hedges_.weight(i) / model_.step(k), change, worker.increments[i]});
        if (i < hedges) {
          worker.terms.push_back({1, backward[i]});
        } else if (hedges_.layout.powers > 0) {
          const std::size_t j = i - hedges_.layout.first_gamma();
          worker.terms.push_back({hedges_.rules[j].overlaps[0], backward[hedges_.layout.first_power(j)]});
        }
        combine(worker.responses[1 + i], tile.n, worker.terms);
      }
    }
  }
  backward.evaluator.visit(k, worker.x.data(), tile.n);
  if (k == model_.steps()) backward.evaluator.solution(realised);
  std::copy_n(realised, tile.n, worker.responses[0]);
}

/// Applies the driver and the obstacle at time k.
void Recursion::apply_step(std::size_t k, Worker& worker, Tile tile, Moments& moments) {
  double* realised = realised_[0] + tile.first;
  BackwardStep& backward = worker.backward;
  backward.visit(k, worker.x.data(), tile.n, true);
  backward.apply_driver(BackwardStep::Slopes::in_y);
  const double* y = backward.y();
  combine(worker.responses[0], tile.n, {{1, y}, {-1, backward.mean()}});
  model_.slices[k].space->accumulate(backward.evaluator.features(), worker.responses.from(), false, tile.n,
                                     moments, backward.evaluator.workspace);
  double* residual_sum = worker.responses[0];
  combine(residual_sum, tile.n, {{1, backward.growth(), realised}, {-1, backward.growth(), backward.mean()}});
  if (model_.exercise[k]) backward.stop();
  const double fading = 1 / (kMemory * model_.level.grid.back());
  const double carried = model_.direct() ? 0 : std::exp(-fading * model_.step(k));
  combine(realised, tile.n,
          {{1, y}, {carried, residual_sum, model_.exercise[k] ? backward.alive() : nullptr}});
}

void Recursion::fit(std::size_t k) {
  training_.turn_to(k);
  make_space(k);
  Slice& slice = model_.slices[k];
  const Space& space = *slice.space;
  const std::size_t count = model_.functions() - 1;
  const Moments moments = run(space.moments(count), [&](Worker& worker, Tile tile, Moments& sums) {
    respond(k, worker, tile);
    Evaluator& evaluator = worker.backward.evaluator;
    space.accumulate(evaluator.features(), worker.responses.from(), true, tile.n, sums, evaluator.workspace);
  });
  Moments with_prior = moments;
  if (k < model_.steps() && !model_.direct()) add_prior(k, with_prior);
  slice.functions = space.solve(with_prior, count);
  slice.functions.insert(slice.functions.begin(), slice.functions.front());
  if (model_.problem->equation.obstacle) find_floor(k);
  hedges_.tabulate(k, serial_);
  if (k == model_.steps()) return;
  const Moments values = run(
      space.moments(1), [&](Worker& worker, Tile tile, Moments& sums) { apply_step(k, worker, tile, sums); });
  with_prior.take_response(values, moments);
  Coefficients& value = slice.functions[Slice::kValue];
  std::ranges::transform(value, space.solve(with_prior, 1)[0], value.begin(), std::plus{});
}

}  // namespace levyfbsde::detail
