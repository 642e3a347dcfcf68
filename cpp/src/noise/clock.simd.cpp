#include "noise/clock.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

/// Appends first + the number of each lane in `lanes`. It may write a whole vector.
LEVYFBSDE_INLINE int* append(int* list, int first, unsigned lanes) {
#ifdef __AVX512F__
  const __m256i numbers =
      _mm256_add_epi32(_mm256_set1_epi32(first), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  _mm256_storeu_epi32(list, _mm256_mask_compress_epi32(numbers, lanes, numbers));
  return list + __builtin_popcount(lanes);
#else
  for (unsigned lane = 0; lane < kWidth; ++lane) {
    *list = first + static_cast<int>(lane);
    list += (lanes >> lane) & 1U;
  }
  return list;
#endif
}

std::size_t split(const double* wait, const double* left, double* length, double* root, double* rest,
                  int* jumping, int offset, std::size_t n) {
  int* end = jumping;
  for (std::size_t i = 0; i < n; i += kWidth) {
    const Real to_jump = load(wait + i);
    const Real to_end = load(left + i);
    const Real span = xsimd::min(to_jump, to_end);
    store(length + i, span);
    store(root + i, sqrt_positive(xsimd::max(span, Real(1e-300))));
    store(rest + i, to_jump - to_end);
    auto lanes = static_cast<unsigned>((to_jump < to_end).mask());
    if (n - i < kWidth) lanes &= (1U << (n - i)) - 1;
    end = append(end, offset + static_cast<int>(i), lanes);
  }
  return end - jumping;
}

bool any_zero(const double* values, std::size_t n) {
  Mask found(false);
  for (std::size_t i = 0; i < n; i += kWidth) found = found || (load(values + i) == 0.0);
  return xsimd::any(found);
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const ClockKernels ClockKernels::LEVYFBSDE_ISA = {LEVYFBSDE_ISA::split, LEVYFBSDE_ISA::any_zero};

}  // namespace levyfbsde::detail
