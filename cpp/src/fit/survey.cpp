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

/// Every hedge gets the same step.
double Surveyor::step_variance(std::size_t k, HedgeKind hedge) const {
  const Problem& problem = *model_.problem;
  const Plan plan(problem, model_.plan.options, {.hedge = hedge});
  Ensemble ensemble(problem.dynamics, {&model_.level}, tiling_);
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
  HedgeKind best = HedgeKind::linear;
  if (overturns_plan() || shares_.empty()) return best;
  double least = kMargin * path_cost(model_);
  for (auto [hedge, shares] : shares_) {
    // The quartile that favours more hedging, whose gain grows on the finer grids that most paths will take.
    std::ranges::sort(shares);
    const Plan plan(*model_.problem, model_.plan.options, {.hedge = hedge});
    const double work =
        shares[(shares.size() - 1) * (hedge == HedgeKind::none ? 3 : 1) / 4] * path_cost(model_, plan);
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
      k % stride == 0 && model_.plan.heeds_steepness())
    steepness_ += (grid[std::min(k + stride, steps)] - grid[k]) * mean_square_slope(k);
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
  return Plan(*model_.problem, model_.plan.options, {steepness_}).most_passes > 1;
}

Survey Surveyor::conclude(double paying, const Control& control) const {
  return {steepness_, best_hedge(),
          model_.plan.heeds_tilt(paying) ? find_tilt(model_, points_.key().seed, control)
                                         : std::vector<double>()};
}

}  // namespace levyfbsde::detail
