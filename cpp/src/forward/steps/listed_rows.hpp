// Copies between a tile's rows and rows that hold only some listed paths.
#pragma once

#include <cstddef>

namespace levyfbsde::detail {

inline double* gather_row(double* out, const double* all, const int* paths, std::size_t n) {
#pragma GCC unroll 4
  for (std::size_t p = 0; p < n; ++p) out[p] = all[paths[p]];
  return out;
}

inline void scatter_row(double* all, const double* values, const int* paths, std::size_t n) {
#pragma GCC unroll 4
  for (std::size_t p = 0; p < n; ++p) all[paths[p]] = values[p];
}

}  // namespace levyfbsde::detail
