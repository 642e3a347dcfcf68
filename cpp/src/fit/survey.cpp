#include "fit/survey.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "backward/backward_step.hpp"
#include "backward/policy_paths.hpp"
#include "fit/cost.hpp"
#include "fit/tilt.hpp"
#include "forward/verbs/sample_moments.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

Surveyor::Surveyor(const Hedges& hedges, const TrainingPoints& points)
    : hedges_(hedges),
      model_(*hedges.model),
      points_(points),
      tiling_(model_.problem->tiling.limited_to(1)),
      n_(std::min(model_.paths, tiling_.strip)) {}

double Surveyor::mean_square_slope(std::size_t k) const {
  SliceReader reader(hedges_, model_.plan.valuation, n_);
  const Tangent tangent =
      reader.driver.linearise(reader.visit(k, x_.data(), n_, Detail::hedges).at, Slopes::all);
  double sum = 0;
  for (std::size_t i = 0; i < hedges_.layout.brownians; ++i)
    sum += arithmetic().dot(tangent.slopes[i], tangent.slopes[i], n_);
  return sum / static_cast<double>(n_);
}

/// A plain fit cuts a large slope short, and under a driver like a z² / 2 a few such points can hold much of
/// the value. Each has the weight exp(a y), whose square grows by exp(|f_z|² (T - t)) if its slope lasts.
/// This is the logarithm of their part in the weights' second moment, which for a constant slope is the
/// steepness.
double Surveyor::rare_steepness(std::size_t k) const {
  constexpr std::size_t kMostPoints = 6144;
  const Times& grid = model_.level.grid;
  const double bound = model_.plan.drift_bound(model_.plan.training, grid, k);
  const std::size_t stride = model_.plan.outer_period > 0 ? 2 : 1;  // every other point is never an outer one
  SliceReader reader(hedges_, model_.plan.valuation, n_);
  const Rows slopes(1, n_);
  std::vector<const double*> x;
  std::vector<std::pair<double, double>> points;  // y, and |f_z|²
  double products = 0;
  double squares = 0;
  for (std::size_t first = 0; first + n_ <= std::min(model_.paths, kMostPoints); first += n_) {
    points_.states(first, x);
    const DriverArguments at = reader.visit(k, x.data(), n_, Detail::hedges).at;
    const Tangent tangent = reader.driver.linearise(at, Slopes::all);
    fill(slopes[0], n_, 0);
    for (std::size_t i = 0; i < hedges_.layout.brownians; ++i) {
      products += arithmetic().dot(tangent.slopes[i], at.z[i], n_);
      squares += arithmetic().dot(at.z[i], at.z[i], n_);
      combine(slopes[0], n_, {{1, slopes[0]}, {1, tangent.slopes[i], tangent.slopes[i]}});
    }
    for (std::size_t p = 0; p < n_; p += stride) points.emplace_back(at.y[p], slopes[0][p]);
  }
  if (!std::isnormal(squares)) return 0;
  const double a = products / squares;
  const double top = std::ranges::max(transformed(points, [&](const auto& one) { return a * one.first; }));
  double weights = 0;
  double moment = 0;
  for (const auto& [y, square] : points) {
    const double exponent = (a * y) - top;
    weights += std::exp(exponent);
    if (square > bound) moment += std::exp((2 * exponent) + (square * (grid.back() - grid[k])));
  }
  return std::log(moment * static_cast<double>(points.size()) / (weights * weights));
}

/// Every hedge gets the same step.
double Surveyor::step_variance(std::size_t k, HedgeKind hedge) const {
  const Problem& problem = *model_.problem;
  const Plan plan(problem, model_.plan.options, {.hedge = hedge});
  Ensemble ensemble(problem.stepped(), {&model_.level}, tiling_);
  BackwardStep step(hedges_, plan.valuation, ensemble, 0, nullptr, tiling_.tile);
  restart(ensemble, points_.key(), model_.steps() + k, {0, n_}, x_.data(), problem.dimension());
  BackwardStep::Departure departure = step.depart(k, n_, hedge != HedgeKind::none);
  ensemble.advance(k);
  const BackwardStep::Arrival arrival = step.arrive(std::move(departure));
  double variance = 0;
  for (const double* row : std::span(arrival.residuals, problem.components()))
    variance += sample_variance(row, n_);
  return variance;
}

HedgeKind Surveyor::best_hedge() const {
  constexpr double kMargin = 0.95;  // by which another must beat the linear one, since costs are rough
  // The same for a dearer one under exact steps. No finer grid then adds to its gain, and the few paths that
  // it needs cost less than the pilots and the checks, which take it too.
  constexpr double kMarginOnOneGrid = 0.4;
  HedgeKind best = HedgeKind::linear;
  if (overturns_plan() || shares_.empty()) return best;
  double least = kMargin * path_cost(model_);
  for (auto [hedge, shares] : shares_) {
    // The quartile that favours more hedging, whose gain grows on the finer grids that most paths will take.
    std::ranges::sort(shares);
    const Plan plan(*model_.problem, model_.plan.options, {.hedge = hedge});
    const bool dearer = plan.exact_steps && hedge != HedgeKind::none;
    const double work = (dearer ? kMargin / kMarginOnOneGrid : 1) *
                        shares[(shares.size() - 1) * (hedge == HedgeKind::none ? 3 : 1) / 4] *
                        path_cost(model_, plan);
    if (work < least) best = hedge;
    least = std::min(least, work);
  }
  return best;
}

void Surveyor::probe(std::size_t k) {
  constexpr std::size_t kSlopeProbes = 16;  // over the horizon: a sum needs more of them than a quantile
  constexpr std::size_t kHedgeProbes = 8;
  const std::size_t steps = model_.steps();
  if (k == steps) return;
  points_.states(0, x_);
  const Times& grid = model_.level.grid;
  if (const std::size_t stride = ceil_div(steps, kSlopeProbes);
      k % stride == 0 && model_.plan.heeds_steepness()) {
    integral_ += (grid[std::min(k + stride, steps)] - grid[k]) * mean_square_slope(k);
    if (k % (2 * stride) == 0 && model_.problem->superlinear) rare_ = std::max(rare_, rare_steepness(k));
  }
  // A quadratic hedge reads points off the paths, where a given feature may not be defined.
  if (k % ceil_div(steps, kHedgeProbes) != 0 || !model_.plan.heeds_hedge(HedgeKind::linear) ||
      !model_.features.defined_everywhere)
    return;
  const double linear = step_variance(k, HedgeKind::linear);
  for (const HedgeKind hedge : {HedgeKind::none, HedgeKind::quadratic, HedgeKind::hessian}) {
    if (!model_.plan.heeds_hedge(hedge)) continue;
    const double share = step_variance(k, hedge) / linear;
    shares_[hedge].push_back(std::isfinite(share) ? share : 1);
  }
}

bool Surveyor::overturns_plan() const {
  return !model_.plan.steers && Plan(*model_.problem, model_.plan.options, {steepness()}).steers;
}

Survey Surveyor::conclude(double paying, const Control& control) const {
  return {
      steepness(), best_hedge(),
      model_.plan.heeds_tilt(paying) ? find_tilt(model_, points_.key().seed, control) : std::vector<double>(),
      model_.plan.survey.explored};
}

}  // namespace levyfbsde::detail
