#include "study/norms.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "kernels/row_math.hpp"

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
  rescale(*std::max_element(values, values + n));
  if (scale_ == 0) return;
  double powers = 0;
  double squares = 0;
  for (std::size_t i = 0; i < n; ++i) {
    const double ratio = values[i] / scale_;
    const double power = p_ == 2 ? ratio * ratio : std::pow(ratio, p_);
    powers += power;
    squares += power * power;
  }
  powers_ += powers;
  squares_ += squares;
}

void SampleNorm::add(const SampleNorm& other) {
  count_ += other.count_;
  if (other.scale_ == 0) return;
  rescale(other.scale_);
  const double factor = std::pow(other.scale_ / scale_, p_);
  powers_ += other.powers_ * factor;
  squares_ += other.squares_ * factor * factor;
}

Measured SampleNorm::result() const {
  if (scale_ == 0) return {};
  const double value = scale_ * std::pow(powers_ / count_, 1 / p_);
  const double relative_variance = std::max((count_ * squares_ / (powers_ * powers_)) - 1, 0.0);
  return {value, value * std::sqrt(relative_variance / (count_ - 1)) / p_};
}

void SampleAverage::add(double* values, std::size_t n) {
  count_ += static_cast<double>(n);
  sum_ += arithmetic().sum(values, n);
  for (std::size_t i = 0; i < n; ++i) values[i] = std::abs(values[i]);
  norm_.add(values, n);
}

void SampleAverage::add(const SampleAverage& other) {
  count_ += other.count_;
  sum_ += other.sum_;
  norm_.add(other.norm_);
}

Measured SampleAverage::result() const {
  const double norm = norm_.result().value;
  if (norm == 0) return {};
  const double mean = sum_ / count_;
  return {mean, norm * std::sqrt(std::max(1 - std::pow(mean / norm, 2), 0.0) / (count_ - 1))};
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

}  // namespace levyfbsde::detail
