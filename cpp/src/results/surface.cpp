#include "results/surface.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"

namespace levyfbsde::detail {

namespace {

constexpr double kSameTime = 1e-12;  // as a share of the horizon

}  // namespace

Surface::Worker::Worker(const Model& model, std::size_t rows, std::size_t width)
    : evaluator(model, width),
      inputs(1 + model.problem->dimension(), width),
      early(rows + 1, width),
      late(rows + 1, width),
      shares(1, width) {}

Surface::Surface(ModelPtr model, std::vector<double> correction, Quantity quantity, bool projected)
    : model_(std::move(model)),
      correction_(std::move(correction)),
      quantity_(quantity),
      projected_(projected) {
  const Problem& problem = *model_->problem;
  require(quantity != Quantity::exercise || problem.equation.obstacle,
          "the problem has no obstacle, so it is never exercised");
  correction_.resize(problem.components());
  if (quantity != Quantity::gamma || model_->slices[0].holds_z() || problem.gammas() == 0) return;
  const int nodes = problem.measures() <= 4 ? 12 : 5;
  rules_ = make_rules(problem, model_->level, problem.equation.integrand.empty() ? nodes : 1, 0, nodes);
}

Surface Surface::sided() const {
  Surface result = *this;
  result.sided_ = true;
  return result;
}

Surface Surface::over(ModelPtr refined, double date) const {
  Surface result = (rules_.empty() ? Surface(refined, correction_, quantity_, projected_) : *this).sided();
  result.model_ = std::move(refined);
  result.date_ = date;
  return result;
}

std::size_t Surface::rows() const {
  const Problem& problem = *model_->problem;
  if (quantity_ == Quantity::control) return problem.feedback ? problem.feedback->controlled() : 0;
  return problem.components() *
         (of_values() ? 1 : (quantity_ == Quantity::z ? problem.brownians() : problem.gammas()));
}

void Surface::going_on(std::size_t k, Evaluator& evaluator, double* const* out) const {
  if (projected_ && k == model_->steps()) return evaluator.values(kValue, out);
  evaluator.going_on(out);
}

void Surface::at_node(std::size_t k, Evaluator& evaluator, double* const* out, std::size_t n) const {
  double* spare = out[rows()];
  if (of_values()) {
    going_on(k, evaluator, out);
    for (std::size_t i = 0; k == 0 && i < rows(); ++i) combine(out[i], n, {{1, out[i]}}, correction_[i]);
  } else if (quantity_ == Quantity::control && rows() > 0) {
    const double* const* control = evaluator.feedback().held() + model_->problem->feedback->coupled();
    for (std::size_t i = 0; i < rows(); ++i) std::copy_n(control[i], n, out[i]);
  } else if (model_->slices[k].holds_z()) {
    const std::size_t first = quantity_ == Quantity::z ? kZ : model_->functions() - rows();
    for (std::size_t i = 0; i < rows(); ++i) evaluator.value(first + i, out[i]);
  } else if (rows() > 0) {
    evaluator.load_coefficients(true);
    for (std::size_t i = 0, count = model_->problem->components(); i < count; ++i, out += rows() / count) {
      evaluator.select(i);
      if (quantity_ == Quantity::z) {
        evaluator.diffuse(kValue, spare, out);
        continue;
      }
      evaluator.value(kValue, spare);
      evaluator.jump(kValue, spare, rules_, {.gamma = out});
    }
  }
}

void Surface::between_nodes(std::size_t k, Worker& worker, std::size_t n) const {
  const bool values = of_values();
  // Regressions on weights have nothing at the horizon.
  const std::size_t last = model_->steps() - (model_->slices[k].holds_z() && !values ? 1 : 0);
  const double* share = worker.shares[0];
  worker.evaluator.visit(std::min(k, last), worker.inputs.from(1), n);
  at_node(std::min(k, last), worker.evaluator, worker.early.from(), n);
  if (k >= last || std::all_of(share, share + n, [](double s) { return s == 0; })) return;
  if (quantity_ == Quantity::control && rows() > 0 && !model_->problem->feedback->controls.choices.empty())
    return;
  const bool due = !model_->due(k + 1).empty();
  const bool dated = model_->exercise[k + 1] && !model_->problem->equation.exercise.empty();
  if (!values && (due || (sided_ && (dated || model_->breaks[k + 1])))) return;
  worker.evaluator.visit(k + 1, worker.inputs.from(1), n);
  if (due && !projected_) {
    worker.evaluator.solutions_before(k + 1, worker.inputs.from(1), n, worker.late.from());
  } else if (values) {
    going_on(k + 1, worker.evaluator, worker.late.from());
    if (model_->exercise[k + 1]) worker.evaluator.decide(worker.late.from());
  } else {
    at_node(k + 1, worker.evaluator, worker.late.from(), n);
  }
  if (double* own = worker.shares[0]; values && model_->level.grid[k + 1] == date_)
    std::transform(own, own + n, own, [](double s) { return s / (1 + std::sqrt(1 - s)); });
  for (std::size_t i = 0; i < rows(); ++i) {
    double* result = worker.early[i];
    for (std::size_t p = 0; p < n; ++p) result[p] += share[p] * (worker.late[i][p] - result[p]);
  }
}

void Surface::apply_obstacle(std::size_t k, Worker& worker, std::size_t n) const {
  const bool region = quantity_ == Quantity::exercise;
  const double* const* alive = nullptr;
  if (model_->exercise[k]) {
    for (std::size_t i = 0; i < rows(); ++i) std::copy_n(worker.early[i], n, worker.late[i]);
    const double floor = region ? model_->slices[k].floor : -HUGE_VAL;
    alive = worker.evaluator.decider.apply(worker.inputs.from(), worker.late.from(), n, floor, false)
                .slopes.diagonal;
  }
  const bool any_time = model_->problem->equation.exercise.empty();
  for (std::size_t i = 0; i < rows(); ++i) {
    double* y = worker.early[i];
    for (std::size_t p = 0; p < n; ++p) {
      const bool acts = alive != nullptr && (any_time || worker.shares[0][p] == 0) && alive[i][p] == 0;
      y[p] = region ? static_cast<double>(acts) : (acts ? worker.late[i][p] : y[p]);
    }
  }
}

/// At a listed time with events the only choice comes before them, so there x is the state before them.
void Surface::choose_before_events(std::size_t k, Worker& worker, std::size_t n) const {
  const double* share = worker.shares[0];
  if (!model_->exercise_before[k] || model_->exercise[k] || std::count(share, share + n, 0.0) == 0) return;
  const bool region = quantity_ == Quantity::exercise;
  worker.evaluator.solutions_before(k, worker.inputs.from(1), n, worker.late.from(), false);
  const double* const* found = worker.late.from();
  if (region) found = worker.evaluator.decide(worker.late.from(), model_->slices[k].floor).slopes.diagonal;
  for (std::size_t i = 0; i < rows(); ++i) {
    for (std::size_t p = 0; p < n; ++p) {
      if (share[p] == 0) worker.early[i][p] = region ? 1 - found[i][p] : found[i][p];
    }
  }
}

/// Such points are moved to x0, since the problem's functions need not be defined at them.
std::vector<int> Surface::take_out_stopped(std::size_t k, Worker& worker, std::size_t n,
                                           std::vector<double>& exits) const {
  const Problem& problem = *model_->problem;
  if (!model_->monitored(k)) return {};
  Outside& outside = worker.evaluator.outside;
  std::vector<int> places;
  for (const int p : outside.find(worker.inputs.from(), n)) {
    if (problem.dynamics.watched() || worker.shares[0][p] == 0) places.push_back(p);
  }
  for (std::size_t i = 0; i < problem.components(); ++i) {
    const double* values = outside.at(problem.component(i).equation.boundary, worker.inputs.from(), places);
    exits.insert(exits.end(), values, values + places.size());
  }
  for (const int p : places) {
    for (int i = 0; i < problem.dimension(); ++i) worker.inputs[1 + i][p] = problem.equation.forward.x0[i];
  }
  return places;
}

std::size_t Surface::step_of(double t) const {
  const Times& grid = model_->level.grid;
  return std::ranges::upper_bound(grid, t + (kSameTime * grid.back())) - grid.begin() - 1;
}

double Surface::share_of(std::size_t k, double t) const {
  const double passed = t - model_->level.grid[k];
  return k < model_->steps() && passed > kSameTime * model_->level.grid.back() ? passed / model_->step(k) : 0;
}

const double* const* Surface::within_step(std::size_t k, Worker& worker, std::size_t n) const {
  const double* t = worker.inputs[0];
  for (std::size_t p = 0; p < n; ++p) worker.shares[0][p] = share_of(k, t[p]);
  std::vector<double> exits;
  const std::vector<int> stopped = take_out_stopped(k, worker, n, exits);
  between_nodes(k, worker, n);
  if (quantity_ == Quantity::y || quantity_ == Quantity::exercise) apply_obstacle(k, worker, n);
  if (quantity_ == Quantity::continuation || quantity_ == Quantity::exercise)
    choose_before_events(k, worker, n);
  const bool of_y = of_values() && quantity_ != Quantity::exercise;
  for (std::size_t i = 0, next = 0; i < rows(); ++i) {
    const double rest = quantity_ == Quantity::control ? model_->problem->feedback->range(i).clamp(0) : 0;
    for (const int p : stopped) worker.early[i][p] = of_y ? exits[next++] : rest;
    if (const std::size_t p = first_not_finite(worker.early[i], n); p < n) {
      throw NumericalError(text("the fitted function overflows at t = ", t[p],
                                ", x = ", describe(worker.inputs.from(1), model_->problem->dimension(), p),
                                "; stay near the paths"));
    }
  }
  return worker.early.from();
}

/// Beyond the paths the fit is a straight line, so the decision at their edge is the better guess. Returns
/// whether a point has moved.
bool Surface::clamp_to_paths(std::size_t k, Worker& worker, std::size_t n) const {
  const bool before_events = model_->exercise_before[k] && !model_->exercise[k];
  if (before_events && k == 0) return false;
  const Scale& range = model_->slices[before_events ? k - 1 : k].state;
  if (!(range.inverse > 0)) return false;
  const Interval reached{range.centre + (range.low / range.inverse),
                         range.centre + (std::max(range.low, range.high) / range.inverse)};
  bool moved = false;
  for (double& state : std::span(worker.inputs[1], n)) {
    moved = moved || !reached.holds(state);
    state = reached.clamp(state);
  }
  return moved;
}

/// Where that decision is to stop, Y is the obstacle. The worker holds Y at its inputs, and is spoilt.
void Surface::stop_beyond_paths(std::size_t k, Worker& worker, std::size_t n) const {
  if (!model_->exercise[k] || k == model_->steps() || model_->problem->equation.forward.domain ||
      !model_->problem->obstacles->stops)
    return;
  const std::vector<double> x(worker.inputs[1], worker.inputs[1] + n);
  if (!clamp_to_paths(k, worker, n)) return;
  std::vector<double> y(worker.early[0], worker.early[0] + n);
  Surface region = *this;
  region.quantity_ = Quantity::exercise;
  const double* stops = region.within_step(k, worker, n)[0];
  for (std::size_t p = 0; p < n; ++p) worker.shares[0][p] = worker.inputs[1][p] != x[p] ? stops[p] : 0;
  std::ranges::copy(x, worker.inputs[1]);
  fill(worker.late[0], n, -HUGE_VAL);
  worker.evaluator.decider.apply(worker.inputs.from(), worker.late.from(), n, -HUGE_VAL, false);
  for (std::size_t p = 0; p < n; ++p) {
    const double reward = worker.late[0][p];
    worker.early[0][p] = worker.shares[0][p] > 0 && std::isfinite(reward) ? reward : y[p];
  }
}

void Surface::evaluate(std::span<const double> t, const double* x, double* out,
                       const Control& control) const {
  const Times& grid = model_->level.grid;
  const std::size_t count = t.size();
  const std::size_t d = model_->problem->dimension();
  const double rounding = kSameTime * grid.back();
  // The points are sorted by their step, and cut into runs that share one.
  std::vector<std::size_t> starts(grid.size() + 1);
  for (const double time : t) {
    require(time >= -rounding && time <= grid.back() + rounding, "t must lie within [0, ", grid.back(),
            "], got ", time);
    ++starts[step_of(time) + 1];
  }
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  const std::size_t width = std::min(count, model_->problem->tiling.tile);
  std::vector<std::pair<std::size_t, Tile>> runs;
  for (std::size_t k = 0; k < grid.size(); ++k) {
    for (std::size_t at = starts[k]; at < starts[k + 1]; at += width)
      runs.push_back({k, {at, std::min(width, starts[k + 1] - at)}});
  }
  std::vector<std::size_t> order(count);
  for (std::size_t p = 0; p < count; ++p) order[starts[step_of(t[p])]++] = p;

  PerWorker<Worker> workers(control);
  parallel_for(control, runs.size(), [&](std::size_t index, int thread) {
    Worker& worker = workers.get(thread, *model_, rows(), width);
    const auto [k, run] = runs[index];
    const std::size_t* points = order.data() + run.first;
    for (std::size_t p = 0; p < run.n; ++p) {
      worker.inputs[0][p] = t[points[p]];
      for (std::size_t i = 0; i < d; ++i) worker.inputs[1 + i][p] = x[(i * count) + points[p]];
    }
    if (quantity_ == Quantity::exercise) clamp_to_paths(k, worker, run.n);
    const double* const* values = within_step(k, worker, run.n);
    if (sided_ && quantity_ == Quantity::y) stop_beyond_paths(k, worker, run.n);
    for (std::size_t i = 0; i < rows(); ++i) {
      for (std::size_t p = 0; p < run.n; ++p) out[(i * count) + points[p]] = values[i][p];
    }
  });
}

}  // namespace levyfbsde::detail
