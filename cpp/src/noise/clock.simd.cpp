#include "noise/clock.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

#if defined(__AVX2__) && !defined(__AVX512F__)
/// For each set of lanes, their numbers in turn, and the numbers of their 32-bit halves.
struct Packing {
  alignas(32) int halves[16][8] = {};
  int lanes[16][4] = {};

  constexpr Packing() {
    for (int set = 0; set < 16; ++set) {
      for (int lane = 0, place = 0; lane < 4; ++lane) {
        if (((set >> lane) & 1) == 0) continue;
        halves[set][2 * place] = 2 * lane;
        halves[set][(2 * place) + 1] = (2 * lane) + 1;
        lanes[set][place++] = lane;
      }
    }
  }
};
constexpr Packing kPacking;
#endif

/// Writes first + the number of each lane in `lanes`, and those lanes of `x`. It may write whole vectors.
LEVYFBSDE_INLINE std::size_t pack(int* places, double* values, int first, Real x, unsigned lanes) {
#if defined(__AVX512F__)
  const __m256i numbers =
      _mm256_add_epi32(_mm256_set1_epi32(first), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  _mm256_storeu_epi32(places, _mm256_mask_compress_epi32(numbers, lanes, numbers));
  store(values, _mm512_mask_compress_pd(x, lanes, x));
  return __builtin_popcount(lanes);
#elif defined(__AVX2__)
  const __m128i numbers = _mm_loadu_si128(reinterpret_cast<const __m128i*>(kPacking.lanes[lanes]));
  const __m256i halves = _mm256_load_si256(reinterpret_cast<const __m256i*>(kPacking.halves[lanes]));
  _mm_storeu_si128(reinterpret_cast<__m128i*>(places), _mm_add_epi32(numbers, _mm_set1_epi32(first)));
  store(values, _mm256_castps_pd(_mm256_permutevar8x32_ps(_mm256_castpd_ps(x), halves)));
  return __builtin_popcount(lanes);
#else
  double all[kWidth];
  store(all, x);
  std::size_t count = 0;
  for (unsigned lane = 0; lane < kWidth; ++lane) {
    places[count] = first + static_cast<int>(lane);
    values[count] = all[lane];
    count += (lanes >> lane) & 1U;
  }
  return count;
#endif
}

template <bool kBrownian, bool kRoot>
std::size_t split_with(const Substeps rows, std::size_t n) {
  std::size_t count = 0;
  const auto visit = [&](std::size_t i, unsigned live) __attribute__((always_inline)) {
    const Real wait = load(rows.wait + i);
    const Real left = load(rows.left + i);
    const Real length = xsimd::min(wait, left);
    store(rows.length + i, length);
    store(rows.rest + i, wait - left);
    if constexpr (kBrownian) {
      const Real root = sqrt_positive(xsimd::max(length, Real(1e-300)));
      store(rows.brownian + i, load(rows.brownian + i) * root);
      if constexpr (kRoot) store(rows.root + i, root);
    }
    count += pack(rows.jumping + count, rows.left_after + count, rows.offset + static_cast<int>(i),
                  left - wait, static_cast<unsigned>((wait < left).mask()) & live);
  };
  std::size_t i = 0;
  for (; i + kWidth <= n; i += kWidth) visit(i, ~0U);
  if (i < n) visit(i, (1U << (n - i)) - 1);
  return count;
}

std::size_t split(const Substeps& rows, std::size_t n) {
  if (rows.brownian == nullptr) return split_with<false, false>(rows, n);
  return rows.root == nullptr ? split_with<true, false>(rows, n) : split_with<true, true>(rows, n);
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
