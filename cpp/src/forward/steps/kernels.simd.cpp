#include "forward/steps/kernels.hpp"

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

void even_cells(const double* values, double first, double spacing, std::size_t count, std::int32_t* cells,
                std::size_t n) {
  const Real last(static_cast<double>(count));
  const double density = 1 / spacing;
  for (std::size_t i = 0; i < n; i += kWidth) {
    const Real place = ((load(values + i) - first) * density) + 1.0;
    double held[kWidth];
    store(held, xsimd::select(place > 0.0, xsimd::min(place, last), Real(0.0)));
    if (i + kWidth <= n) {
      for (std::size_t p = 0; p < kWidth; ++p) cells[i + p] = static_cast<std::int32_t>(held[p]);
    } else {
      for (std::size_t p = i; p < n; ++p) cells[p] = static_cast<std::int32_t>(held[p - i]);
    }
  }
}

void power_sums_by_cell(const double* values, double centre, const std::int32_t* cells, double* sums,
                        std::size_t n) {
  // A point's first four powers lie side by side, so that one vector adds them to its cell.
  constexpr std::size_t kRun = 64;
  for (std::size_t first = 0; first < n; first += kRun) {
    const std::size_t count = n - first < kRun ? n - first : kRun;
    alignas(64) double powers[4 * kRun];
    for (std::size_t p = 0; p < count; ++p) {
      const double u = values[first + p] - centre;
      powers[4 * p] = 1;
      powers[(4 * p) + 1] = u;
      powers[(4 * p) + 2] = u * u;
      powers[(4 * p) + 3] = u * u * u;
    }
    for (std::size_t p = 0; p < count; ++p) {
      double* cell = sums + (std::ptrdiff_t{8} * cells[first + p]);
      for (std::size_t k = 0; k < 4; ++k) cell[k] += powers[(4 * p) + k];
      cell[4] += powers[(4 * p) + 2] * powers[(4 * p) + 2];
    }
  }
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const ForwardKernels ForwardKernels::LEVYFBSDE_ISA = {LEVYFBSDE_ISA::not_positive, LEVYFBSDE_ISA::power_sums,
                                                      LEVYFBSDE_ISA::even_cells,
                                                      LEVYFBSDE_ISA::power_sums_by_cell};

}  // namespace levyfbsde::detail
