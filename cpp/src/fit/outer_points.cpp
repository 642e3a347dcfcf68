#include "fit/outer_points.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "kernels/row_math.hpp"
#include "model/outside.hpp"
#include "regression/feature_sample.hpp"

namespace levyfbsde::detail {
namespace {

constexpr double kWider = 1.6;  // takes the extreme of some thousands of normal draws to that of 10^8
constexpr double kMargin =
    2.5;  // as far again as the steps from those points go, the functions must be defined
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

}  // namespace

void spread_outward(const Problem& problem, double t, std::span<double> states, std::size_t period) {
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
    const bool open = defined_at(problem, t, beyond(scale.centre, edge, bound, kMargin));
    const double x = open ? beyond(scale.centre, edge, bound, kWider) : edge;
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

}  // namespace levyfbsde::detail
