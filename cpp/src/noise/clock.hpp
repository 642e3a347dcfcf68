#pragma once

#include <cstddef>

namespace levyfbsde::detail {

struct ClockKernels {
  /// Ends each path's substep at its next jump, `wait` away, or at the end of the step, `left` away. Writes
  /// the lengths, their square roots, and rest = wait - left (which may overwrite `wait`). Lists the paths
  /// that jump first, counting from `offset`, and returns their number.
  std::size_t (*split)(const double* wait, const double* left, double* length, double* root, double* rest,
                       int* jumping, int offset, std::size_t n);
  /// `n` is a multiple of 8.
  bool (*any_zero)(const double* values, std::size_t n);

  static const ClockKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
