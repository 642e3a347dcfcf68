#include "fit/feedback_scales.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <stdexcept>
#include <string>
#include <vector>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kCalibrationPoints = 128;
constexpr double kFewOfThem = 0.05;  // a share that the fit's own ripples may account for

double quantile_of(std::vector<double> values, double share) {
  const auto place = values.begin() + std::lround(share * static_cast<double>(values.size() - 1));
  std::ranges::nth_element(values, place);
  return *place;
}

}  // namespace

/// Near T alone the control may run away, as consumption does where nothing is left at the end. Where that
/// begins far from T, the fitted value has exploded first.
void FeedbackCalibration::require_optimum(std::size_t k) {
  if (unbounded_++ == 0) exploded_ = k + 1 < model_.steps();
  if (unbounded_ <= std::max<std::size_t>(model_.steps() / 4, 1) && !exploded_) return;
  const std::string found =
      text("the Hamiltonian has no finite ", model_.problem->feedback->controls.least ? "minimum" : "maximum",
           " at t = ", model_.level.grid[k]);
  if (exploded_) {
    throw NumericalError(
        found +
        ", since the fitted value has exploded. Use more steps. If that does not help, the value "
        "is infinite over this horizon; shorten T, or give controls finite bounds");
  }
  throw std::invalid_argument(
      found +
      ": the value goes on improving as the control grows. Give controls finite bounds, or the "
      "driver a cost that outgrows the gain, and check that sense is right");
}

/// Along component i: the aversion to risk that Y has between the centre and the edge, and lacks beyond.
Tail FeedbackCalibration::find_tail(std::size_t k, std::vector<double> centre, std::size_t i,
                                    double edge) const {
  const double distance = edge - centre[i];
  const double beyond = model_.problem->dynamics.bounds[i].clamp(edge + distance) - edge;
  if (distance == 0 || beyond == 0 || model_.problem->dynamics.watched()) return {};
  const Rows rows(centre.size() + 2, 3);
  for (std::size_t j = 0; j < centre.size(); ++j) std::fill_n(rows[2 + j], 3, centre[j]);
  std::ranges::copy(std::array{centre[i], edge, edge + beyond}, rows[2 + i]);
  evaluator_->visit(k, rows.from(2), 3);
  evaluator_->differentiate(kValue, rows[0]);
  const double* slopes = rows[1];
  evaluator_->copy_gradient(i, rows[1]);
  const double sign = model_.problem->feedback->controls.least ? 1 : -1;
  const double within = sign * (slopes[1] - slopes[0]) / distance;
  const double lacking = within - std::max(sign * (slopes[2] - slopes[1]) / beyond, 0.0);
  return {edge, lacking > 0 ? sign * lacking : 0};
}

/// A control is held over the step, so an intensity that it raises must not bring many more jumps than one.
/// The limit of entry r moves back toward those that are always tried, until that holds at the start.
double FeedbackCalibration::within_rate(std::size_t k, std::size_t r, double limit) const {
  constexpr double kMostJumps = 2;
  constexpr double kShrink = 0.9;
  constexpr std::size_t kTried = 128;
  const Feedback& feedback = *model_.problem->feedback;
  const ForwardEquation& held = model_.problem->stepped().equation;
  if (!held.intensity) return limit;
  const double tried = feedback.explored(r).clamp(limit);
  const Rows rows(1 + held.dimension() + held.measures(), kTried);
  const std::size_t own = 1 + model_.problem->dimension() + feedback.coupled() + r;
  fill(rows[0], kTried, model_.level.grid[std::min(k, model_.steps() - 1)]);
  for (int i = 0; i < held.dimension(); ++i) fill(rows[1 + i], kTried, held.x0[i]);
  for (std::size_t p = 0; p < kTried; ++p) rows[own][p] = std::lerp(tried, limit, std::pow(kShrink, p));
  double* const* rates = rows.from(1 + held.dimension());
  if (!held.intensity->attempt(rows.from(), rates, kTried)) return limit;
  const auto crowded = [&](std::size_t p) {
    return std::ranges::any_of(iota(held.intensity->outputs()), [&](int j) {
      const double mass = held.levy[j].moment(0);
      const double rate = std::isfinite(mass) ? mass : 1 / held.horizon;
      return !((rates[j][p] - rates[j][kTried - 1]) * rate * model_.step(std::min(k, model_.steps() - 1)) <=
               kMostJumps);
    });
  };
  std::size_t p = 0;
  while (p + 1 < kTried && crowded(p)) ++p;
  return rows[own][p];
}

/// An infinite side is cut at some times the distance to which the points' own controls go. That grows with
/// the richness, so a search sees a cut that matters.
void FeedbackCalibration::limit_controls(std::size_t k, const FeedbackRule& rule, std::size_t n) {
  constexpr double kTail = 0.02;
  constexpr double kRunaway = 0.1;  // of the points
  const double times = 3 * std::pow(1.5, model_.richness);
  const Feedback& feedback = *model_.problem->feedback;
  std::vector<std::size_t> kept;
  for (std::size_t p = 0; p < n; ++p) {
    if (!rule.ran_away(p)) kept.push_back(p);
  }
  if (static_cast<double>(n - kept.size()) > kRunaway * static_cast<double>(n)) require_optimum(k);
  for (std::size_t r = 0; r < feedback.controlled(); ++r) {
    Interval reached = model_.plan.explored(feedback.coupled() + r);
    if (!kept.empty()) {
      const auto controls =
          transformed(kept, [&](std::size_t p) { return rule.held()[feedback.coupled() + r][p]; });
      const double middle = quantile_of(controls, 0.5);
      const double distance =
          times * std::max({middle - quantile_of(controls, kTail), quantile_of(controls, 1 - kTail) - middle,
                            std::abs(middle) / 2});
      reached = {std::min(reached.lower, middle - distance), std::max(reached.upper, middle + distance)};
    }
    Interval& limits = model_.slices[k].scales.limits[r];
    if (std::isinf(limits.lower)) limits.lower = within_rate(k, r, reached.lower);
    if (std::isinf(limits.upper)) limits.upper = within_rate(k, r, reached.upper);
  }
}

/// Over a step, an error of y moves the paths, and comes back multiplied by its length times the multiplier.
void FeedbackCalibration::require_contraction(std::size_t k, const FeedbackRule& rule, const Rows& x,
                                              std::size_t n) const {
  const Problem& problem = *model_.problem;
  const Feedback& feedback = *problem.feedback;
  const double step = model_.step(std::max<std::size_t>(k, 1) - 1);
  std::vector<std::size_t> diverged;
  std::vector<std::size_t> steep;
  for (std::size_t p = 0; p < n; ++p) {
    if (rule.diverged(p)) diverged.push_back(p);
    for (std::size_t r = 0;
         r < feedback.coupled() && std::cmp_less(feedback.arguments[r], problem.components()); ++r) {
      const double factor = step * rule.multipliers(feedback.arguments[r])[r][p];
      if (k < model_.steps() && factor > 1) steep.push_back(p);
    }
  }
  const auto refuse = [&](const std::vector<std::size_t>& points, const char* what, const char* remedy) {
    if (static_cast<double>(points.size()) <= kFewOfThem * static_cast<double>(n)) return;
    throw NumericalError(text("the iteration for ", what,
                              " in the forward equation does not contract at t = ", model_.level.grid[k],
                              ", x = ", describe(x.from(), problem.dimension(), points[0]), ": ", remedy));
  };
  refuse(
      diverged, "z and gamma",
      "the diffusion or the jumps are so steep in them that their slope, times that of y in x, passes 1. The "
      "coupled equations may have no solution; weaken that dependence, or flatten the terminal function");
  refuse(
      steep, "y",
      "y is too steep in x for a step. Use more steps. If that does not help, y forms a shock or explodes, "
      "and the coupled equations have no solution over this horizon; shorten T, or add noise");
}

void FeedbackCalibration::calibrate(std::size_t k) {
  constexpr double kSpacing = 0.1;     // of the interquartile range, about a seventh of a deviation
  constexpr double kCoarseSteps = 32;  // beyond which it shrinks like the distance of a step
  const double finer = std::sqrt(std::min(kCoarseSteps / static_cast<double>(model_.steps()), 1.0));
  constexpr double kLeastSpacing = 1e-5;  // of the state's size
  const Problem& problem = *model_.problem;
  const Feedback& feedback = *problem.feedback;
  const std::size_t n = std::min(kCalibrationPoints, (model_.paths + 1) / 2);
  std::vector<const double*> points;
  points_.states(0, points);
  const Rows x(points.size(), n);
  FeedbackScales& scales = model_.slices[k].scales = {};
  std::vector<double> centre;
  for (std::size_t i = 0; i < x.size(); ++i) {
    for (std::size_t p = 0; p < n; ++p) x[i][p] = points[i][2 * p];  // none of which strays
    const std::vector all(points[i], points[i] + (2 * n) - 1);
    const double spread = std::max(quantile_of(all, 0.75) - quantile_of(all, 0.25),
                                   (quantile_of(all, 0.95) - quantile_of(all, 0.05)) / 4);
    centre.push_back(quantile_of(all, 0.5));
    scales.spacings.push_back(std::max(kSpacing * finer * spread, kLeastSpacing * std::abs(all[0])));
  }
  for (std::size_t r = 0; r < feedback.controlled(); ++r) scales.limits.push_back(feedback.range(r));
  if (!evaluator_) evaluator_ = std::make_unique<Evaluator>(model_, kCalibrationPoints);
  evaluator_->instantaneous = true;  // within one step, any control has a finite optimum
  for (std::size_t i = 0; feedback.controlled() > 0 && i < x.size(); ++i) {
    const auto [least, greatest] = extremes(points[i], model_.paths);
    for (const double edge : {least, greatest})
      scales.tails.push_back(model_.hamiltonian().risky[i] ? find_tail(k, centre, i, edge) : Tail());
  }
  evaluator_->visit(k, x.from(), n);
  limit_controls(k, evaluator_->feedback(), n);
  require_contraction(k, evaluator_->feedback(), x, n);
}

}  // namespace levyfbsde::detail
