// Norms that are held as a scale and a scaled sum, so that no power overflows or underflows.
#pragma once

#include <cstddef>

#include "runtime/rows.hpp"

namespace levyfbsde::detail {

struct Measured {
  double value = 0;
  double standard_error = 0;
};

/// The L^p norm of a sample.
class SampleNorm {
 public:
  explicit SampleNorm(double p) : p_(p) {}

  /// No value is negative.
  void add(const double* values, std::size_t n);
  void add(const SampleNorm& other);
  /// The standard error is the delta method's.
  [[nodiscard]] Measured result() const;

 private:
  void rescale(double scale);

  double p_;
  double count_ = 0;
  double scale_ = 0;    // the largest value
  double powers_ = 0;   // Σ (value / scale)^p
  double squares_ = 0;  // Σ (value / scale)^2p
};

/// The mean of a sample.
class SampleAverage {
 public:
  /// Leaves the values' sizes in their place.
  void add(double* values, std::size_t n);
  void add(const SampleAverage& other);
  [[nodiscard]] Measured result() const;

 private:
  double count_ = 0;
  double sum_ = 0;
  SampleNorm norm_{2};
};

/// (a^p + b^p)^(1/p)
double joint_norm(double a, double b, double p);

/// For each path of a tile, the root of a weighted sum of squared differences.
class Distances {
 public:
  explicit Distances(std::size_t width) : rows_(2, width) {}

  void clear(std::size_t n);
  void add(const double* const* a, const double* const* b, std::size_t rows, double weight, std::size_t n);
  /// The roots. The sums are lost.
  const double* finish(std::size_t n);
  /// The Euclidean distances of two sets of points. The sums are lost.
  const double* between(const double* const* a, const double* const* b, std::size_t rows, std::size_t n);

 private:
  Rows rows_;  // the largest difference, and the sum over its square
};

}  // namespace levyfbsde::detail
