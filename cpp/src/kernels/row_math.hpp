// The arithmetic kernels, as the layers above call them.
#pragma once

#include <cstddef>
#include <initializer_list>
#include <utility>
#include <vector>

#include "kernels/arithmetic.hpp"
#include "kernels/dispatch.hpp"

namespace levyfbsde::detail {

inline const ArithmeticKernels& arithmetic() { return kernels<ArithmeticKernels>(); }

inline bool combine(double* out, std::size_t n, std::initializer_list<Term> terms, double offset = 0) {
  return arithmetic().combine(out, offset, terms.begin(), terms.size(), n);
}

inline bool combine(double* out, std::size_t n, const std::vector<Term>& terms, double offset = 0) {
  return arithmetic().combine(out, offset, terms.data(), terms.size(), n);
}

inline std::pair<double, double> extremes(const double* row, std::size_t n) {
  std::pair<double, double> found;
  arithmetic().extremes(row, n, &found.first, &found.second);
  return found;
}

inline void fill(double* out, std::size_t n, double value) { arithmetic().fill(out, value, n); }

}  // namespace levyfbsde::detail
