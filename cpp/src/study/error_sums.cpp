#include "study/error_sums.hpp"

#include <cmath>

#include "levyfbsde/errors.hpp"

namespace levyfbsde::detail {

ErrorSums::ErrorSums(double p, std::size_t times, std::size_t entries)
    : p(p), x(p), size(p), z(p), gamma(p), controls(p), y(times, SampleNorm(p)), moments(2 * entries) {}

void ErrorSums::add(const ErrorSums& other) {
  x.add(other.x);
  size.add(other.size);
  z.add(other.z);
  gamma.add(other.gamma);
  controls.add(other.controls);
  for (std::size_t i = 0; i < y.size(); ++i) y[i].add(other.y[i]);
  for (std::size_t i = 0; i < moments.size(); ++i) moments[i].add(other.moments[i]);
}

Errors ErrorSums::result() const {
  Errors errors{x.result(), {}, z.result(), gamma.result(), {}, size.result().value};
  for (const SampleNorm& norm : y) {
    if (const Measured now = norm.result(); now.value > errors.y.value || std::isnan(now.value))
      errors.y = now;
  }
  for (const SampleAverage& moment : moments) {
    const auto [value, error] = moment.result();
    errors.weak = {std::hypot(errors.weak.value, value), std::hypot(errors.weak.standard_error, error)};
  }
  const Measured rest = controls.result();
  const double total = joint_norm(errors.y.value, rest.value, p);
  if (!std::isfinite(errors.x.value + errors.y.value + rest.value)) {
    throw NumericalError("the difference between a level and the reference overflowed; use more steps");
  }
  if (total == 0) return errors;
  // The time of the supremum is known only now, too late for a covariance, so the two spreads are added.
  const auto share = [&](Measured part) { return std::pow(part.value / total, p - 1) * part.standard_error; };
  errors.total = {total, share(errors.y) + share(rest)};
  return errors;
}

}  // namespace levyfbsde::detail
