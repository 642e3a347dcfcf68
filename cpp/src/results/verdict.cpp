#include "results/verdict.hpp"

#include <algorithm>
#include <cmath>
#include <iomanip>

namespace levyfbsde::detail {

Answer answer(double value, double variance, double reward) {
  const double error = std::sqrt(std::max(variance, 0.0));
  return {std::max(value, reward), reward > value + (3 * error) ? 0 : error};
}

Doubts examine(const Guide& guide, const Estimate& estimate, std::size_t paths, std::uint64_t seed,
               const Control& control) {
  constexpr double kPoorFit = 0.25;  // the error of Y over its deviation
  const Model& model = *guide.model;
  const Problem& problem = *model.problem;
  Doubts doubts;
  if (auto lost = lost_variance(problem.equation.forward, model.level.drivers))
    doubts.warnings.push_back(*lost);
  if (estimate.strain > std::log(static_cast<double>(paths)) / 2) {
    doubts.warnings.push_back(
        text("the driver is so steep in z or gamma (its slopes' mean square adds up to ",
             std::setprecision(3), estimate.strain,
             ") that y0 depends on states which few paths reach, and the standard error may be "
             "too small; move the driver's linear part in z into the drift"));
  }
  if (model.steps() < 2) return doubts;  // the only regression is at x0
  // A good fit shows on few paths, since its hedges leave little noise. A poor one takes more to prove.
  const std::size_t most = std::clamp<std::size_t>(paths / 2, 512, 32768);
  std::size_t pairs = std::clamp<std::size_t>(paths / 128, 128, 4096);
  Misfit misfit = measure_misfit(guide, pairs, seed, control);
  while (pairs < most && misfit.square < 6 * misfit.noise &&
         misfit.square + (3 * misfit.noise) > kPoorFit * kPoorFit * misfit.spread) {
    pairs = std::min(8 * pairs, most);
    misfit = measure_misfit(guide, pairs, seed, control);
  }
  const double certain = misfit.square - (3 * misfit.noise);
  // A Y that does not vary leaves nothing but rounding, which says nothing of the basis.
  if (!(certain > 1e-12 * estimate.values[0] * estimate.values[0])) return doubts;
  // The bias is of second order in the misfit, and a basis that misses all of Y can cost its whole deviation.
  if (!problem.linear()) doubts.regression = misfit.square / std::sqrt(misfit.spread);
  if (certain > kPoorFit * kPoorFit * misfit.spread) {
    doubts.warnings.push_back(
        text("the basis fits badly: the error of y along paths is ",
             std::lround(100 * std::sqrt(misfit.square / misfit.spread)),
             "% of its standard deviation, so y, z and gamma are unreliable",
             problem.linear() ? " (y0 is not, since the driver is affine)" : " and y0 may be biased",
             "; give the basis features= that Y depends on, or use a richer basis"));
  }
  return doubts;
}

}  // namespace levyfbsde::detail
