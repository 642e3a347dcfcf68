#include "driver/integrator.hpp"

#include <algorithm>
#include <cmath>

#include "driver/kernels.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"

namespace levyfbsde::detail {

Integrator::Integrator(const Problem& problem, std::size_t width) : problem_(problem), rows_(kRows, width) {
  fill(rows_[kGrowth], width, 1);
}

Flow Integrator::follow(const Tangent& tangent, double time, const double* from, const double* const* drift) {
  const DriverArguments& at = tangent.at;
  if (!problem_.driver_slopes) return {from, rows_[kSpan], rows_[kGrowth]};
  const double* source = tangent.value;
  if (from != at.y || drift != nullptr) {
    terms_.assign(1, {1, source});
    if (from != at.y)
      terms_.insert(terms_.end(), {{1, tangent.slope_in_y, from}, {-1, tangent.slope_in_y, at.y}});
    for (int i = 0; drift != nullptr && i < problem_.brownians(); ++i)
      terms_.push_back({-1, drift[i], at.z[i]});
    combine(rows_[kSpare], at.n, terms_);
    source = rows_[kSpare];
  }
  if (!kernels<DriverKernels>().exponential_step(time, from, source, tangent.slope_in_y, rows_[kY],
                                                 rows_[kSpan], rows_[kGrowth], at.n))
    report_overflow(tangent);
  return flow();
}

/// The step is exact for the driver's tangent, so its length is seldom the cause.
void Integrator::report_overflow(const Tangent& tangent) const {
  constexpr double kRunaway = 1e30;  // a Y beyond which the driver is not to blame for overflowing
  const DriverArguments& at = tangent.at;
  const std::size_t p = first_not_finite(rows_[kY], at.n);
  if (std::abs(at.y[p]) < kRunaway) require_finite(problem_, at, tangent.value);
  throw NumericalError(text(
      "Y grew without bound, to ", at.y[p], " at t = ", at.t[p],
      ", x = ", describe(at.x, problem_.dimension(), p),
      ". Either the solution itself explodes before time 0, or the basis misses a part of y and the driver "
      "amplifies that error; bound the driver in y with np.clip, or use a richer basis or features="));
}

double follow_one(const Problem& problem, const Tangent& tangent, std::size_t p, double time, double from,
                  const double* const* drift) {
  constexpr double kMostExponent = 50;  // going back against a stiff decay must not overflow
  double source = tangent.value[p] + (tangent.slope_in_y[p] * (from - tangent.at.y[p]));
  for (int i = 0; drift != nullptr && i < problem.brownians(); ++i)
    source -= drift[i][p] * tangent.at.z[i][p];
  const double rate = std::min(time * tangent.slope_in_y[p], kMostExponent);
  return from + (source * time * (rate != 0 ? std::expm1(rate) / rate : 1));
}

}  // namespace levyfbsde::detail
