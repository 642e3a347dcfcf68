#include "fit/training_points.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <span>
#include <utility>

#include "backward/policy_paths.hpp"
#include "kernels/row_math.hpp"
#include "regression/feature_sample.hpp"

namespace levyfbsde::detail {
namespace {

/// One path in so many takes no drift, and keeps in view what the earlier fit has overlooked.
constexpr std::size_t kUnsteered = 4;

/// A slope at time 0 needs paths that start around x0. Each path runs the first steps of the equation for a
/// time of its own before the clock starts, which keeps it in the state's natural range. Groups of four take
/// turns, and the first of each starts at x0 itself.
void spread_starts(PolicyPaths& paths, Tile tile, std::size_t steps) {
  constexpr std::size_t kGroup = 4;
  for (std::size_t k = 0; k < steps; ++k) {
    paths.advance(k, false);
    const std::size_t turn = (k + steps - (tile.first / kGroup % steps)) % steps;
    for (std::size_t p = kGroup * turn; k + 1 < steps && p < tile.n; p += kGroup * steps) {
      for (std::size_t q = p; q < std::min(p + kGroup, tile.n); ++q) paths.put_back(q);
    }
  }
  for (std::size_t p = 0; steps > 0 && p < tile.n; p += kGroup) paths.put_back(p);
}

/// Times the distance to the furthest path: the steps from the outer points go so much further, and the
/// functions must be defined there.
constexpr double kMargin = 0.9;
constexpr std::size_t kRangeSample = 256;

bool defined_at(const Problem& problem, double t, double x) {
  const BackwardEquation& equation = problem.equation;
  const ForwardEquation& forward = equation.forward;
  std::vector functions{forward.drift,  forward.diffusion, forward.jump,    forward.intensity,
                        forward.domain, equation.terminal, equation.driver, equation.obstacle};
  functions.insert(functions.end(), forward.changes.begin(), forward.changes.end());
  const std::size_t first_event = functions.size();
  for (const ScheduledEvent& event : forward.events) functions.push_back(event.function);
  for (std::size_t i = 0; i < functions.size(); ++i) {
    const FunctionPtr& function = functions[i];
    if (!function) continue;
    const bool last = function == equation.terminal;
    const Rows rows(function->inputs() + function->outputs(), 1);
    rows[0][0] = std::min(t, forward.horizon * (1 - 1e-9));
    rows[last ? 0 : 1][0] = x;
    if (function == equation.driver) rows[2][0] = 1;
    double* const* out = rows.from(function->inputs());
    if (!function->attempt(rows.from(), out, 1)) return false;
    for (int j = 0; j < function->outputs(); ++j) {
      if (!std::isfinite(out[j][0]) && !(function == equation.obstacle && out[j][0] < 0)) return false;
    }
    if ((function == forward.intensity && out[0][0] < 0) ||
        (i >= first_event && !problem.dynamics.bounds[0].holds(out[0][0])))
      return false;
  }
  return true;
}

/// So many times as far from the centre as `edge`. Toward a bound, that is in the logarithm of the distance.
double beyond(double centre, double edge, double bound, double times) {
  if (!std::isfinite(bound)) return centre + (times * (edge - centre));
  return centre == bound ? bound
                         : bound + ((centre - bound) * std::pow((edge - bound) / (centre - bound), times));
}

/// Fresh paths are far more than training paths, and the few that leave the fitted range would carry most of
/// the variance. So one in `period` of the states at time t is moved, to cover a wider range evenly. A side
/// stays as it is if one of the problem's functions is not defined well beyond it.
void spread_outward(const Problem& problem, double t, std::span<double> states, const Plan& plan) {
  const std::size_t period = plan.outer_period;
  const Scale scale = FeatureSample(states.data(), std::min(states.size(), kRangeSample)).scale();
  // Jumps alone may keep the state on a lattice, off which an intensity has no meaning.
  if (scale.inverse == 0 || (problem.equation.forward.intensity && problem.diffusion[0].empty())) return;
  const auto [least, greatest] = extremes(states.data(), states.size());
  // A state that has kept its sign may have to.
  Interval bounds = problem.dynamics.bounds[0];
  if (least > 0) bounds.lower = std::max(bounds.lower, 0.0);
  if (greatest < 0) bounds.upper = std::min(bounds.upper, 0.0);
  // In this measure heavy tails take no more than their share of the points.
  const auto reach = [&](double edge, double bound) {
    const bool open = defined_at(problem, t, beyond(scale.centre, edge, bound, plan.outer_reach + kMargin));
    const double x = open ? beyond(scale.centre, edge, bound, plan.outer_reach) : edge;
    return std::asinh((x - scale.centre) * scale.inverse / 4);
  };
  const double low = reach(least, bounds.lower);
  const double high = reach(greatest, bounds.upper);
  const std::size_t count = states.size() / period;
  const Rows points(2, count);
  double share = 0;
  for (std::size_t p = 0; p < count; ++p) {
    share += std::numbers::phi - 1;
    share -= std::floor(share);
    const double growth = std::exp(low + (share * (high - low)));
    points[1][p] = bounds.clamp(scale.centre + (2 * (growth - (1 / growth)) / scale.inverse));
  }
  if (problem.dynamics.watched()) {
    fill(points[0], count, t);
    Outside outside(problem, count);
    for (const int p : outside.find(points.from(), count)) points[1][p] = states[(period * (p + 1)) - 1];
  }
  for (std::size_t p = 0; p < count; ++p) states[(period * (p + 1)) - 1] = points[1][p];
}

}  // namespace

std::size_t TrainingPoints::burn_in(const Model& model) {
  const Times& grid = model.level.grid;
  return model.plan.burn_in > 0 ? std::max<std::size_t>(1, nearest(grid, model.plan.burn_in * grid.back()))
                                : 0;
}

TrainingPoints::TrainingPoints(const Model& model, const Hedges* fitted, StoredPathsPtr offered,
                               std::uint64_t seed, std::size_t held_steps, const Control& control)
    : model_(model),
      fitted_(fitted),
      control_(control),
      seed_(seed),
      held_(held_steps),
      // Only the automatic basis, on enough paths, has knots to spare for a wider range.
      spreads_(model.plan.outer_period > 0 &&
               std::ranges::any_of(*model.basis.forms, [](const TermForm& form) { return form.growth > 1; })),
      begin_(model.steps() + 1),
      end_(begin_) {
  const auto holds = [&](double t) {
    return same_time(offered->grid[nearest(offered->grid, t)], t, model.level.grid.back());
  };
  if (offered && shareable() && fitted_ == nullptr && offered->paths >= model.paths &&
      std::ranges::all_of(model.level.grid, holds)) {
    taken_ = std::move(offered);
  } else {
    states_ = Rows(held_ * model.problem->dimension(), model.paths);
  }
}

/// Steered fits on points of their own differ by their errors, which a search then counts. Learned features
/// leave little of those, and their points are dear.
StoredPathsPtr TrainingPoints::release() {
  if (fitted_ != nullptr && !model_.features.learns()) return nullptr;
  if (taken_ || !shareable() || held_ <= model_.steps()) return taken_;
  return std::make_shared<const StoredPaths>(
      StoredPaths{model_.level.grid, model_.paths, std::move(states_), steered()});
}

void TrainingPoints::turn_to(std::size_t k) {
  k_ = k;
  if (k >= begin_ || taken_) return;
  end_ = k + 1;
  begin_ = end_ - std::min(end_, held_);
  simulate();
  if (!spreads_) return;
  parallel_for(control_, end_ - begin_, [&](std::size_t i, int /*worker*/) {
    spread_outward(*model_.problem, model_.level.grid[begin_ + i], {states_[i], model_.paths}, model_.plan);
  });
}

void TrainingPoints::simulate() {
  const std::size_t d = model_.problem->dimension();
  const Tiling tiling = model_.problem->tiling.shared_out(model_.paths);
  PerWorker<PolicyPaths> workers(control_);
  parallel_for(control_, tiling.count(model_.paths), [&](std::size_t index, int worker) {
    PolicyPaths& paths = workers.get(worker, model_, fitted_, kUnsteered, key(), tiling);
    const Tile tile = tiling.at(index, 0, model_.paths);
    paths.start(tile);
    spread_starts(paths, tile, burn_in(model_));
    for (std::size_t k = 0; k < end_; ++k) {
      for (std::size_t i = 0; k >= begin_ && i < d; ++i)
        std::copy_n(paths.x()[i], tile.n, states_[((k - begin_) * d) + i] + tile.first);
      if (k + 1 < end_) paths.advance(k, true);
    }
  });
}

void TrainingPoints::states(std::size_t first, std::vector<const double*>& x) const {
  const std::size_t d = model_.problem->dimension();
  x.resize(d);
  const std::size_t time = taken_ ? nearest(taken_->grid, model_.level.grid[k_]) : k_ - begin_;
  for (std::size_t i = 0; i < d; ++i) x[i] = (taken_ ? taken_->states : states_)[(time * d) + i] + first;
}

}  // namespace levyfbsde::detail
