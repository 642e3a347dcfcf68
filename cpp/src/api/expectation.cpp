// `expectation` for C++ programs.
#include "levyfbsde/expectation.hpp"

#include <cmath>

#include "api/lowering.hpp"
#include "api/run.hpp"
#include "forward/verbs/expectation.hpp"

namespace levyfbsde {
namespace {

template <class State>
Estimate estimate_mean(const detail::ForwardEquation& equation, const Coefficient<State>& function,
                       const ExpectationOptions& options) {
  detail::require(static_cast<bool>(function), "function is missing: give a function of x");
  detail::require(options.paths > 1, "paths must be at least 2, got ", options.paths);
  std::vector<double> point;
  for (const double x : equation.x0)
    point.insert(point.end(), std::max<std::size_t>(options.at.size(), 1), x);
  const detail::Bound bound = function.bind({"function", {0, static_cast<int>(point.size())}, point});
  detail::require(bound.function->outputs() > 0, "function must give at least one value, but gives none");
  detail::Meter meter(options.threads, options.progress);
  const detail::Expectation run(equation, bound.function, options.at,
                                detail::forward_settings(equation, options), {{}}, {},
                                {.points = detail::sobol_points(options)});
  meter.total = static_cast<double>(options.paths) * static_cast<double>(run.levels()[0].steps());
  const detail::SampleMoments moments = run.moments(
      0, options.paths, run.grain() * detail::ceil_div(options.paths, run.grain()), meter.control)[0];
  Estimate estimate{moments.means, {}, run.warnings()};
  for (std::size_t q = 0; q < moments.outputs; ++q)
    estimate.standard_error.push_back(moments.standard_error(q));
  meter.finish();
  return estimate;
}

}  // namespace

Estimate expectation(const SDE& sde, const Coefficient<double>& function, const ExpectationOptions& options) {
  detail::require(options.at.size() <= 1, "at holds ", options.at.size(),
                  " times, but the function of an SDE takes one number; use a VectorSDE with one component");
  return estimate_mean(detail::lower(sde), function, options);
}

Estimate expectation(const VectorSDE& sde, const Coefficient<Vector>& function,
                     const ExpectationOptions& options) {
  return estimate_mean(detail::lower(sde), function, options);
}

}  // namespace levyfbsde
