// Vector types and elementary functions, for *.simd.cpp files only. Those files take pointers and sizes, keep
// all their code in the namespace of their instruction set, and use no standard containers or algorithms:
// an inline function that two instruction sets share has one symbol, and the linker may keep the wider copy.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <xsimd/xsimd.hpp>

// Other compilers ignore the remaining hints, `[[gnu::noinline]]` and `#pragma GCC unroll`.
#ifdef __GNUC__
#define LEVYFBSDE_INLINE [[gnu::always_inline]] inline
#define LEVYFBSDE_INLINE_LAMBDA __attribute__((always_inline))
#else
#define LEVYFBSDE_INLINE inline
#define LEVYFBSDE_INLINE_LAMBDA
#endif

namespace levyfbsde::detail::LEVYFBSDE_ISA {

using Real = xsimd::batch<double>;
using Mask = xsimd::batch_bool<double>;
using Bits = xsimd::batch<std::uint64_t>;
inline constexpr std::size_t kWidth = Real::size;
inline constexpr double kInfinity = std::numeric_limits<double>::infinity();

LEVYFBSDE_INLINE Real load(const double* from) { return Real::load_unaligned(from); }
LEVYFBSDE_INLINE void store(double* to, Real value) { value.store_unaligned(to); }
LEVYFBSDE_INLINE Bits bits(Real x) { return xsimd::bitwise_cast<std::uint64_t>(x); }
LEVYFBSDE_INLINE Real real(Bits x) { return xsimd::bitwise_cast<double>(x); }

// The number of bits that are set, and the place of the lowest. Those of <bit> are inline functions, which
// instruction sets would share.
#ifdef __GNUC__
LEVYFBSDE_INLINE unsigned count_bits(unsigned x) { return __builtin_popcount(x); }
LEVYFBSDE_INLINE unsigned lowest_bit(unsigned x) { return __builtin_ctz(x); }
#else
inline unsigned count_bits(unsigned x) { return x == 0 ? 0 : 1 + count_bits(x & (x - 1)); }
inline unsigned lowest_bit(unsigned x) { return count_bits(~x & (x - 1)); }
#endif

/// True in the first `count` lanes.
LEVYFBSDE_INLINE Mask first_lanes(std::size_t count) {
  static constexpr double kLanes[] = {0, 1, 2, 3, 4, 5, 6, 7};
  return load(kLanes) < Real(static_cast<double>(count));
}

/// Adding this to |x| < 2^51 rounds x to a whole number, and leaves that number in the low bits.
inline constexpr double kRound = 0x1.8p52;

/// c0 + c1 x + c2 x^2 + ...
template <class... Rest>
LEVYFBSDE_INLINE Real horner(Real x, double c0, Rest... rest) {
  if constexpr (sizeof...(rest) == 0) {
    return Real(c0);
  } else {
    return xsimd::fma(horner(x, rest...), x, Real(c0));
  }
}

/// √x for normal, finite x > 0, to two units in the last place.
LEVYFBSDE_INLINE Real sqrt_positive(Real x) {
#ifdef __AVX512F__
  // The divider needs some 20 cycles a vector; a 14-bit guess and one step of order four need 4.
  const Real guess = _mm512_rsqrt14_pd(x);
  const Real root = x * guess;
  const Real error = xsimd::fnma(root, guess, Real(1.0));
  return xsimd::fma(root * error, horner(error, 0.5, 0.375, 0.3125), root);
#else
  return xsimd::sqrt(x);
#endif
}

// The polynomials below interpolate the remainders of Taylor series at Chebyshev nodes (mpmath's chebyfit).
// Even and odd powers are summed apart, which halves the chain of dependent operations.

/// log x for normal, finite x > 0, to two units in the last place.
LEVYFBSDE_INLINE Real log_positive(Real x) {
  constexpr std::uint64_t kRootHalf = 0x3fe6a09e667f3bcdULL;
  constexpr std::uint64_t kOne = 0x3ff0000000000000ULL;
  const Bits shifted = bits(x) + Bits(kOne - kRootHalf);
  const Real exponent = real((shifted >> 52) | bits(Real(0x1p52))) - (0x1p52 + 1023);
  const Real m = real((shifted & Bits((1ULL << 52U) - 1)) + Bits(kRootHalf));  // in [1/√2, √2)
  const Real s = (m - 1.0) / (m + 1.0);                                        // log m = 2 artanh s
  const Real z = s * s;
  const Real z2 = z * z;
  const Real series = xsimd::fma(
      z, horner(z2, 0.39999999999899505, 0.2222221113479508, 0.15331721600556042),
      horner(z2, 0.666666666666667, 0.28571428625975487, 0.18182889125261723, 0.14616449685043406));
  return xsimd::fma(exponent, Real(0.6931471805599453), xsimd::fma(s * z, series, s + s));
}

/// exp x for |x| <= 708, to two units in the last place.
LEVYFBSDE_INLINE Real exp_bounded(Real x) {
  const Real rounded = xsimd::fma(x, Real(1.4426950408889634), Real(kRound));
  const Real k = rounded - kRound;
  // log 2 in two parts, of which the first has 32 bits, so that its product with k is exact.
  const Real r = xsimd::fnma(k, Real(1.9082149292705877e-10), xsimd::fnma(k, Real(0.6931471803691238), x));
  const Real r2 = r * r;
  const Real even = horner(r2, 0.5000000000000001, 0.04166666666662413, 0.0013888888917213717,
                           2.4801521295954376e-05, 2.7620088445409746e-07);
  const Real odd = horner(r2, 0.16666666666666669, 0.008333333333330062, 0.00019841269863053618,
                          2.7557268459997064e-06, 2.510038549551032e-08);
  const Real series = xsimd::fma(r2, xsimd::fma(r, odd, even), r) + 1.0;
  return real(bits(series) + (bits(rounded) << 52));
}

/// Φ⁻¹(p) / (2p - 1) is smooth in w = -log(4p(1 - p)), as Giles (2011) found. The fit covers w < 6.25, which
/// leaves one value in a thousand to the slow road.
LEVYFBSDE_INLINE Mask is_central(Real p) { return 4.0 * p * (1.0 - p) > 0.00194; }
LEVYFBSDE_INLINE Real ndtri_argument(Real p) {
  return xsimd::fms(log_positive(4.0 * p * (1.0 - p)), Real(-0.32), Real(1.0));
}
LEVYFBSDE_INLINE Real central_ndtri(Real p, Real u) {
  const Real even =
      horner(u * u, 2.338620710026593, -0.0833290935280152, 0.02518482680773321, -0.0017984444652822756,
             -0.0003739089957853321, 0.00013204077567969004, -1.5917898517508315e-05, -9.724912828181154e-07,
             7.716543975230637e-07, -1.487044247507703e-07, 1.2829852844388905e-08, -1.2131077183626839e-10);
  const Real odd =
      horner(u * u, 1.061359245941059, -0.031967516158611514, -0.005851046104529433, 0.0017429978089465805,
             -0.00016530579810925363, -2.12523287471523e-05, 1.0083257483661359e-05, -1.4978201850101315e-06,
             -1.4725771436793193e-08, 5.55999639976491e-08, -1.2200690530131382e-08, 1.103328720160869e-09);
  return ((p + p) - 1.0) * xsimd::fma(u, odd, even);
}

struct SineCosine {
  Real sine;
  Real cosine;
};

/// Of r + q π/2, for |r| <= π/4 and q in the low bits of `quadrant`.
LEVYFBSDE_INLINE SineCosine sincos_reduced(Real r, Bits quadrant) {
  const Real r2 = r * r;
  const Real s = xsimd::fma(r * r2,
                            horner(r2, -0.16666666666666666, 0.008333333333330948, -0.00019841269836756774,
                                   2.7557316101617874e-06, -2.505113165023518e-08, 1.5918115263265974e-10),
                            r);
  const Real c = horner(r2, 1.0, -0.5, 0.041666666666666664, -0.0013888888888887398, 2.480158729876456e-05,
                        -2.7557317271145144e-07, 2.087614614655861e-09, -1.1382623647474604e-11);
  const Bits odd = quadrant << 63;
  const Bits lower = (quadrant << 62) & Bits(1ULL << 63U);
#if defined(__AVX512F__)
  const __mmask8 swap = _mm512_movepi64_mask(odd);
  const Real sine = _mm512_mask_blend_pd(swap, s, c);
  const Real cosine = _mm512_mask_blend_pd(swap, c, s);
#elif defined(__AVX2__)
  const Real sine = _mm256_blendv_pd(s, c, real(odd));
  const Real cosine = _mm256_blendv_pd(c, s, real(odd));
#else
  const Bits swap = (bits(s) ^ bits(c)) & (Bits(0) - (quadrant & Bits(1)));
  const Real sine = real(bits(s) ^ swap);
  const Real cosine = real(bits(c) ^ swap);
#endif
  return {sine ^ real(lower), cosine ^ real(lower ^ odd)};
}

}  // namespace levyfbsde::detail::LEVYFBSDE_ISA
