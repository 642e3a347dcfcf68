#include "forward/kernels.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

std::size_t not_positive(const double* values, int* places, std::size_t n) {
  std::size_t count = 0;
  for (std::size_t i = 0; i < n; i += kWidth) {
    if (xsimd::all(load(values + i) > 0.0)) continue;
    for (std::size_t p = i; p < i + kWidth && p < n; ++p) {
      places[count] = static_cast<int>(p);
      count += static_cast<std::size_t>(!(values[p] > 0));
    }
  }
  return count;
}

struct PowerSums {
  Real first{0.0}, second{0.0}, third{0.0}, fourth{0.0};

  LEVYFBSDE_INLINE void add(Real x) {
    const Real square = x * x;
    first += x;
    second += square;
    third = xsimd::fma(square, x, third);
    fourth = xsimd::fma(square, square, fourth);
  }
};

void power_sums(const double* values, double centre, double* sums, std::size_t n) {
  PowerSums even;
  PowerSums odd;
  std::size_t i = 0;
  for (; i + (2 * kWidth) <= n; i += 2 * kWidth) {
    even.add(load(values + i) - centre);
    odd.add(load(values + i + kWidth) - centre);
  }
  for (; i < n; i += kWidth)
    even.add(xsimd::select(first_lanes(n - i), load(values + i) - centre, Real(0.0)));
  sums[0] = xsimd::reduce_add(even.first + odd.first);
  sums[1] = xsimd::reduce_add(even.second + odd.second);
  sums[2] = xsimd::reduce_add(even.third + odd.third);
  sums[3] = xsimd::reduce_add(even.fourth + odd.fourth);
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const ForwardKernels ForwardKernels::LEVYFBSDE_ISA = {LEVYFBSDE_ISA::not_positive, LEVYFBSDE_ISA::power_sums};

}  // namespace levyfbsde::detail
