// Vector kernels that cut a step at the jump times.
#pragma once

#include <cstddef>

namespace levyfbsde::detail {

/// The rows of one strip's part of a round.
struct Substeps {
  const double* wait;  // to the next jump
  const double* left;  // to the end of the step
  double* length;
  double* rest;      // wait - left; it may be the same row as `wait`
  double* brownian;  // standard normals, which become increments; null leaves them out
  double* root;      // of the lengths; null leaves them out
  int* jumping;      // the places, counted from `offset`, of the paths that jump first
  double* left_after;
  int offset;
};

struct ClockKernels {
  /// Ends each path's substep at its next jump or at the end of the step. Returns the number of jumps.
  std::size_t (*split)(const Substeps& rows, std::size_t n);
  /// `n` is a multiple of 8.
  bool (*any_zero)(const double* values, std::size_t n);

  static const ClockKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
