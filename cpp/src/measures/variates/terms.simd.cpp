// The formulas of the series. Each is several short loops, which keep more independent vectors in flight than
// one long loop does.
#include "measures/variates/terms.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

/// exp x, flushed to zero below e^-708 and held at e^708 above.
LEVYFBSDE_INLINE Real exp_clamped(Real x) {
  return xsimd::select(x < Real(-708.0), Real(0.0), exp_bounded(xsimd::min(x, Real(708.0))));
}

LEVYFBSDE_INLINE Real only_if(Mask keep, Real x) { return xsimd::select(keep, x, Real(0.0)); }

LEVYFBSDE_INLINE void logs(const double* from, double* to, std::size_t count) {
  for (std::size_t i = 0; i < count; i += kWidth) store(to + i, log_positive(load(from + i)));
}

/// exp(-r) V, for an exponential V.
void bondesson(const TermSetting& setting, const double* u, const double* v, double* out, std::size_t count) {
  const auto [n, scale, alpha] = setting;
  logs(v, out, count);
  for (std::size_t i = 0; i < count; i += kWidth) {
    store(out + i, exp_clamped(-n * load(u + i)) * (-scale * load(out + i)));
  }
}

/// x = 1 / (exp(r) - 1), kept with probability (1 + x) exp(-x).
void gamma_rejection(const TermSetting& setting, const double* u, const double* v, double* out,
                     std::size_t count) {
  const auto [n, scale, alpha] = setting;
  alignas(64) double sizes[kTermChunk];
  for (std::size_t i = 0; i < count; i += kWidth) {
    // The subtraction loses two digits at most: above x = 64 nothing is kept, as v > 1e-16.
    const Real decay = exp_clamped(xsimd::min(-n * load(u + i), Real(-0x1p-6)));
    store(sizes + i, decay / (1.0 - decay));
  }
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real x = load(sizes + i);
    store(out + i, only_if((1.0 + x) * exp_bounded(-x) >= load(v + i), scale * x));
  }
}

/// log (alpha r)^(-1 / alpha), the log of a stable measure's inverse tail.
LEVYFBSDE_INLINE void stable_logs(const TermSetting& setting, const double* u, double* out,
                                  std::size_t count) {
  const double power = -1 / setting.alpha;
  const double shift = std::log(setting.alpha) + std::log(setting.n);
  for (std::size_t i = 0; i < count; i += kWidth) store(out + i, power * (log_positive(load(u + i)) + shift));
}

void stable(const TermSetting& setting, const double* u, double* out, std::size_t count) {
  stable_logs(setting, u, out, count);
  for (std::size_t i = 0; i < count; i += kWidth) store(out + i, setting.scale * exp_clamped(load(out + i)));
}

/// A stable jump x, kept with probability exp(-x).
void stable_rejection(const TermSetting& setting, const double* u, const double* v, double* out,
                      std::size_t count) {
  const double scale = setting.scale;
  alignas(64) double sizes[kTermChunk];
  stable_logs(setting, u, sizes, count);
  for (std::size_t i = 0; i < count; i += kWidth) store(sizes + i, exp_clamped(load(sizes + i)));
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real x = load(sizes + i);
    store(out + i, only_if(exp_clamped(-x) >= load(v + i), scale * x));
  }
}

/// An exponential V, kept if r V^(1 + alpha) <= 1.
void thinning(const TermSetting& setting, const double* u, const double* v, double* out, std::size_t count) {
  const auto [n, scale, alpha] = setting;
  logs(v, out, count);
  if (alpha == 0) {
    for (std::size_t i = 0; i < count; i += kWidth) {
      store(out + i, only_if(-n * load(u + i) * load(out + i) <= Real(1.0), -scale * load(out + i)));
    }
    return;
  }
  alignas(64) double bounds[kTermChunk];
  const double shift = std::log(n);
  logs(u, bounds, count);
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real x = -load(out + i);
    store(out + i, only_if((1 + alpha) * log_positive(x) + load(bounds + i) <= Real(-shift), scale * x));
  }
}

/// The lesser of a stable jump and V W^(1 / alpha), for an exponential V.
void rosinski(const TermSetting& setting, const double* u, const double* v, const double* w, double* out,
              std::size_t count) {
  const double power = 1 / setting.alpha;
  const double scale = setting.scale;
  alignas(64) double stable[kTermChunk];
  alignas(64) double caps[kTermChunk];
  stable_logs(setting, u, stable, count);
  logs(w, caps, count);
  logs(v, out, count);
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real cap = xsimd::fma(load(caps + i), Real(power), log_positive(-load(out + i)));
    store(out + i, xsimd::min(load(stable + i), cap));
  }
  for (std::size_t i = 0; i < count; i += kWidth) store(out + i, scale * exp_clamped(load(out + i)));
}

#if defined(__AVX512F__)
/// Each lane's row of coefficients at its z. The rows are loaded by halves, and summed as they are
/// transposed.
LEVYFBSDE_INLINE Real polynomials(const double* const* rows, Real z) {
  // The even and the odd pairs of terms, in turn, of lanes `lane` and `lane + 1`, and of those 4 further on.
  const auto pairs = [&](int lane, Real own) {
    const auto halves = [&](int row, int first) {
      return _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu_pd(rows[row] + first)),
                                _mm256_loadu_pd(rows[row + 4] + first), 1);
    };
    const auto linear = [&](int first) {
      const __m512d a = halves(lane, first);
      const __m512d b = halves(lane + 1, first);
      return xsimd::fma(Real(_mm512_unpackhi_pd(a, b)), own, Real(_mm512_unpacklo_pd(a, b)));
    };
    return xsimd::fma(linear(4), (own * own) * (own * own), linear(0));
  };
  const Real low = pairs(0, _mm512_permutex_pd(z, 0x44));
  const Real high = pairs(2, _mm512_permutex_pd(z, 0xee));
  const Real even = _mm512_permutex2var_pd(low, _mm512_setr_epi64(0, 1, 8, 9, 4, 5, 12, 13), high);
  const Real odd = _mm512_permutex2var_pd(low, _mm512_setr_epi64(2, 3, 10, 11, 6, 7, 14, 15), high);
  return xsimd::fma(odd, z * z, even);
}
#else
/// Coefficients 2k and 2k + 1 of each lane's row, as c[2k] + c[2k + 1] z.
LEVYFBSDE_INLINE Real linear_part(const double* const* rows, int k, Real z) {
#if defined(__AVX2__)
  // Loading pairs and unpacking them is several times as fast as a gather on AMD's processors.
  const __m256d even = _mm256_loadu2_m128d(rows[2] + (2 * k), rows[0] + (2 * k));
  const __m256d odd = _mm256_loadu2_m128d(rows[3] + (2 * k), rows[1] + (2 * k));
  return xsimd::fma(Real(_mm256_unpackhi_pd(even, odd)), z, Real(_mm256_unpacklo_pd(even, odd)));
#else
  static_assert(kWidth == 2);
  const Real a = load(rows[0] + (2 * k));
  const Real b = load(rows[1] + (2 * k));
  return xsimd::fma(xsimd::zip_hi(a, b), z, xsimd::zip_lo(a, b));
#endif
}

/// Each lane's row of coefficients at its z.
LEVYFBSDE_INLINE Real polynomials(const double* const* rows, Real z) {
  const Real z2 = z * z;
  const Real high = xsimd::fma(linear_part(rows, 3, z), z2, linear_part(rows, 2, z));
  return xsimd::fma(xsimd::fma(high, z2, linear_part(rows, 1, z)), z2, linear_part(rows, 0, z));
}
#endif

/// Replaces each value by the table's. There are at most kTermChunk.
LEVYFBSDE_INLINE void look_up(const PiecesView& view, double* values, std::size_t count) {
  const PiecesView table = view;
  const double* rows[kTermChunk];
  for (std::size_t i = 0; i < count; ++i) {
    std::uint64_t word = 0;
    std::memcpy(&word, values + i, sizeof word);
    const std::uint64_t piece = (word >> static_cast<unsigned>(table.shift)) - table.first;
    rows[i] = table.rows + (8 * (piece < table.count ? piece : table.count));
  }
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real z = real(((bits(load(values + i)) << (64 - table.shift)) >> 12) | bits(Real(1.0))) - 1.5;
    store(values + i, polynomials(rows + i, z));
  }
}

bool tabulated(const PiecesView& table, double n, double length, double scale, const double* u, double* out,
               std::size_t count) {
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real r = n * load(u + i);
    store(out + i, length == kInfinity ? r : r / (length - r));
  }
  look_up(table, out, count);
  Mask missing(false);
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real t = load(out + i);
    const Mask absent = xsimd::isnan(t);
    missing = missing | absent;
    store(out + i, xsimd::select(absent, t, scale * exp_clamped(t)));
  }
  return xsimd::any(missing);
}

/// Redoes the lanes whose y is outside the body's table or too large for exp_bounded.
[[gnu::noinline]] Real exp1_extremes(const PiecesView& tail, Real y, Real body, Real x) {
  const Mask denormal = y < Real(0x1p-1000);
  alignas(64) double depth[kWidth];
  store(depth, only_if(denormal, Real(100 * 0.6931471805599453)) -
                   log_positive(xsimd::select(denormal, y * 0x1p100, y)));
  look_up(tail, depth, kWidth);
  x = xsimd::select(xsimd::isnan(body), load(depth), x);
  const Real root = exp_clamped(-0.5 * y);
  x = xsimd::select(y > Real(700.0), body * root * root, x);
  return xsimd::select(y == Real(0.0), Real(kInfinity), x);
}

void exp1_inverse(const PiecesView& body, const PiecesView& tail, double n, double scale, const double* y,
                  double* out, std::size_t count) {
  alignas(64) double factors[kTermChunk];
  // Beyond y = 40, x exp(y) is constant to rounding.
  for (std::size_t i = 0; i < count; i += kWidth) store(factors + i, xsimd::min(n * load(y + i), Real(40.0)));
  look_up(body, factors, count);
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real at = n * load(y + i);
    const Real factor = load(factors + i);
    Real x = factor * exp_bounded(-at);
    if (xsimd::any(xsimd::isnan(factor) | (at > Real(700.0)))) x = exp1_extremes(tail, at, factor, x);
    store(out + i, scale * x);
  }
}

void affine(double shift, double scale, double* x, std::size_t count) {
  for (std::size_t i = 0; i < count; i += kWidth)
    store(x + i, xsimd::fma(load(x + i), Real(scale), Real(shift)));
}

std::size_t count_below(const double* picks, double bound, std::size_t count) {
  Real sum(0.0);
  for (std::size_t i = 0; i < count; i += kWidth) sum += only_if(load(picks + i) < Real(bound), Real(1.0));
  alignas(64) double lanes[kWidth];
  store(lanes, sum);
  double total = 0;
  for (const double lane : lanes) total += lane;
  return static_cast<std::size_t>(total);
}

#if defined(__AVX2__) && !defined(__AVX512F__)
/// For each mask of four lanes, the 32-bit shuffle that spreads the first values of a vector over those
/// lanes.
struct Spreads {
  alignas(32) int order[16][8] = {};
  constexpr Spreads() {
    for (unsigned mask = 0; mask < 16; ++mask) {
      int next = 0;
      for (unsigned lane = 0; lane < 4; ++lane) {
        order[mask][2 * lane] = 2 * next;
        order[mask][(2 * lane) + 1] = (2 * next) + 1;
        next += static_cast<int>((mask >> lane) & 1U);
      }
    }
  }
};
constexpr Spreads kSpreads;

LEVYFBSDE_INLINE Real spread(const double* from, unsigned mask) {
  const __m256i order = _mm256_load_si256(reinterpret_cast<const __m256i*>(kSpreads.order[mask]));
  return _mm256_castps_pd(_mm256_permutevar8x32_ps(_mm256_castpd_ps(load(from)), order));
}
#endif

void deal(const double* picks, double bound, const double* blocks, std::size_t second, double* out,
          std::size_t count) {
  std::size_t first = 0;
#ifdef __AVX2__
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Mask below = load(picks + i) < Real(bound);
    const auto mask = static_cast<unsigned>(below.mask());
    const double* others = blocks + second + i - first;
#ifdef __AVX512F__
    const __m512d rest = _mm512_maskz_expand_pd(static_cast<__mmask8>(~mask), load(others));
    store(out + i, _mm512_mask_expand_pd(rest, static_cast<__mmask8>(mask), load(blocks + first)));
#else
    store(out + i, xsimd::select(below, spread(blocks + first, mask), spread(others, mask ^ 15U)));
#endif
    first += static_cast<std::size_t>(count_bits(mask));
  }
#else
  for (std::size_t i = 0; i < count; ++i) {
    const auto below = static_cast<std::size_t>(picks[i] < bound);
    out[i] = blocks[(below * first) + ((1 - below) * (second + i - first))];
    first += below;
  }
#endif
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const TermKernels TermKernels::LEVYFBSDE_ISA = {
    LEVYFBSDE_ISA::stable,           LEVYFBSDE_ISA::bondesson,    LEVYFBSDE_ISA::gamma_rejection,
    LEVYFBSDE_ISA::stable_rejection, LEVYFBSDE_ISA::thinning,     LEVYFBSDE_ISA::rosinski,
    LEVYFBSDE_ISA::tabulated,        LEVYFBSDE_ISA::exp1_inverse, LEVYFBSDE_ISA::affine,
    LEVYFBSDE_ISA::count_below,      LEVYFBSDE_ISA::deal};

}  // namespace levyfbsde::detail
