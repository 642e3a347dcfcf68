// Gathers the chosen lanes of a vector at its front. Like simd.hpp, it is for *.simd.cpp files only.
#pragma once

#include "kernels/simd.hpp"

namespace levyfbsde::detail::LEVYFBSDE_ISA {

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
inline constexpr Packing kPacking;
#endif

/// Writes first + the number of each lane in `lanes`, and those lanes of `x`. It may write whole vectors.
LEVYFBSDE_INLINE std::size_t pack(int* places, double* values, int first, Real x, unsigned lanes) {
#if defined(__AVX512F__)
  const __m256i numbers =
      _mm256_add_epi32(_mm256_set1_epi32(first), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  _mm256_storeu_epi32(places, _mm256_mask_compress_epi32(numbers, lanes, numbers));
  store(values, _mm512_mask_compress_pd(x, lanes, x));
  return count_bits(lanes);
#elif defined(__AVX2__)
  const __m128i numbers = _mm_loadu_si128(reinterpret_cast<const __m128i*>(kPacking.lanes[lanes]));
  const __m256i halves = _mm256_load_si256(reinterpret_cast<const __m256i*>(kPacking.halves[lanes]));
  _mm_storeu_si128(reinterpret_cast<__m128i*>(places), _mm_add_epi32(numbers, _mm_set1_epi32(first)));
  store(values, _mm256_castps_pd(_mm256_permutevar8x32_ps(_mm256_castpd_ps(x), halves)));
  return count_bits(lanes);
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

}  // namespace levyfbsde::detail::LEVYFBSDE_ISA
