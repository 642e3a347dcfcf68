#include "study/error_sums.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <span>

#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"

namespace levyfbsde::detail {

void SampleNorm::rescale(double scale) {
  if (scale <= scale_) return;
  const double factor = std::pow(scale_ / scale, p_);
  powers_ *= factor;
  squares_ *= factor * factor;
  scale_ = scale;
}

void SampleNorm::add(const double* values, std::size_t n) {
  count_ += static_cast<double>(n);
  sum_ += arithmetic().sum(values, n);
  rescale(std::abs(std::ranges::max(std::span(values, n), {}, [](double v) { return std::abs(v); })));
  if (scale_ == 0) return;
  double powers = 0;
  double squares = 0;
  for (std::size_t i = 0; i < n; ++i) {
    const double ratio = std::abs(values[i]) / scale_;
    const double power = p_ == 2 ? ratio * ratio : std::pow(ratio, p_);
    powers += power;
    squares += power * power;
  }
  powers_ += powers;
  squares_ += squares;
}

void SampleNorm::add(const SampleNorm& other) {
  count_ += other.count_;
  sum_ += other.sum_;
  if (other.scale_ == 0) return;
  rescale(other.scale_);
  const double factor = std::pow(other.scale_ / scale_, p_);
  powers_ += other.powers_ * factor;
  squares_ += other.squares_ * factor * factor;
}

Measured SampleNorm::norm() const {
  if (scale_ == 0) return {};
  const double value = scale_ * std::pow(powers_ / count_, 1 / p_);
  const double relative_variance = std::max((count_ * squares_ / (powers_ * powers_)) - 1, 0.0);
  return {value, value * std::sqrt(relative_variance / (count_ - 1)) / p_};
}

Measured SampleNorm::mean() const {
  const double size = norm().value;
  if (size == 0) return {};
  const double mean = sum_ / count_;
  return {mean, size * std::sqrt(std::max(1 - std::pow(mean / size, 2), 0.0) / (count_ - 1))};
}

double joint_norm(double a, double b, double p) {
  const auto [low, high] = std::minmax(a, b);
  return low == 0 ? high : high * std::pow(1 + std::pow(low / high, p), 1 / p);
}

void Distances::clear(std::size_t n) {
  fill(rows_[0], n, std::numeric_limits<double>::min());
  fill(rows_[1], n, 0);
}

void Distances::add(const double* const* a, const double* const* b, std::size_t rows, double weight,
                    std::size_t n) {
  double* scales = rows_[0];
  double* sums = rows_[1];
  for (std::size_t i = 0; i < rows; ++i) {
    const double* first = a[i];
    const double* second = b[i];
    for (std::size_t p = 0; p < n; ++p) {
      const double difference = std::abs(first[p] - second[p]);
      const double scale = std::max(scales[p], difference);
      const double inverse = 1 / scale;
      const double shrink = scales[p] * inverse;
      const double ratio = difference * inverse;
      sums[p] = (sums[p] * shrink * shrink) + (weight * ratio * ratio);
      scales[p] = scale;
    }
  }
}

const double* Distances::finish(std::size_t n) {
  for (std::size_t p = 0; p < n; ++p) rows_[0][p] *= std::sqrt(rows_[1][p]);
  return rows_[0];
}

const double* Distances::between(const double* const* a, const double* const* b, std::size_t rows,
                                 std::size_t n) {
  if (rows == 1) {
    std::transform(a[0], a[0] + n, b[0], rows_[0], [](double u, double v) { return std::abs(u - v); });
    return rows_[0];
  }
  clear(n);
  add(a, b, rows, 1, n);
  return finish(n);
}

ErrorSums::ErrorSums(double p, std::size_t times, std::size_t components)
    : p(p),
      x(p),
      size(p),
      z(p),
      gamma(p),
      controls(p),
      y(times, SampleNorm(p)),
      moments(2 * components, SampleNorm(2)) {}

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
  Errors errors{x.norm(), {}, z.norm(), gamma.norm(), {}, size.norm().value};
  for (const SampleNorm& sample : y) {
    if (const Measured now = sample.norm(); now.value > errors.y.value || std::isnan(now.value))
      errors.y = now;
  }
  for (const SampleNorm& moment : moments) {
    const auto [value, error] = moment.mean();
    errors.weak = {std::hypot(errors.weak.value, value), std::hypot(errors.weak.standard_error, error)};
  }
  const Measured rest = controls.norm();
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
