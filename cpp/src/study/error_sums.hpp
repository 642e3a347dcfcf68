// The running sums from which a level's errors follow.
#pragma once

#include <cstddef>
#include <vector>

#include "study/norms.hpp"

namespace levyfbsde::detail {

/// One level's errors. `total` is the paper's Err_{n,π,p}, and y, z and gamma are its three terms.
struct Errors {
  Measured x, y, z, gamma, total;
  double size = 0;  // the norm of X at the horizon, which says what rounding can leave in `x`
  Measured weak{};  // the Euclidean norm of the errors of the means and standard deviations at the horizon
};

/// What some paths have shown of one level's errors.
struct ErrorSums {
  ErrorSums(double p, std::size_t times, std::size_t entries);

  void add(const ErrorSums& other);
  [[nodiscard]] Errors result() const;

  double p;
  SampleNorm x, size, z, gamma;
  SampleNorm controls;                 // of z and gamma together
  std::vector<SampleNorm> y;           // at each time
  std::vector<SampleAverage> moments;  // for each observed entry, the errors of its mean and its deviation
};

}  // namespace levyfbsde::detail
