// The running sums from which a level's errors follow. Norms are held as a scale and a scaled sum, so that no
// power overflows or underflows.
#pragma once

#include <cstddef>
#include <vector>

#include "runtime/rows.hpp"

namespace levyfbsde::detail {

struct Measured {
  double value = 0;
  double standard_error = 0;
};

/// The L^p norm and the mean of a sample. Unlike `SampleMoments` it takes any p, and values of any size.
class SampleNorm {
 public:
  explicit SampleNorm(double p) : p_(p) {}

  void add(const double* values, std::size_t n);
  void add(const SampleNorm& other);
  /// The standard error is the delta method's.
  [[nodiscard]] Measured norm() const;
  /// For p = 2.
  [[nodiscard]] Measured mean() const;

 private:
  void rescale(double scale);

  double p_;
  double count_ = 0;
  double sum_ = 0;
  double scale_ = 0;    // the largest size
  double powers_ = 0;   // Σ |value / scale|^p
  double squares_ = 0;  // Σ |value / scale|^2p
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

/// One level's errors. `total` is the paper's Err_{n,π,p}, and y, z and gamma are its three terms.
struct Errors {
  Measured x, y, z, gamma, total;
  double size = 0;  // the norm of X at the horizon, which says what rounding can leave in `x`
  Measured weak{};  // the Euclidean norm of the errors of the means and standard deviations at the horizon
};

/// What some paths have shown of one level's errors.
struct ErrorSums {
  ErrorSums(double p, std::size_t times, std::size_t components);

  void add(const ErrorSums& other);
  [[nodiscard]] Errors result() const;

  double p;
  SampleNorm x, size, z, gamma;
  SampleNorm controls;              // of z and gamma together
  std::vector<SampleNorm> y;        // at each time
  std::vector<SampleNorm> moments;  // for each component, the errors of its mean and its deviation
};

}  // namespace levyfbsde::detail
