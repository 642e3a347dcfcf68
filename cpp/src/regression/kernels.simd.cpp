#include "regression/kernels.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

constexpr std::size_t kBlock = 8;  // the points that every row has room for
constexpr std::size_t kVectors = kBlock / kWidth;

/// values[places[lane]], of `count` values.
LEVYFBSDE_INLINE Real pick(const double* values, [[maybe_unused]] std::size_t count,
                           const std::int32_t* places) {
#ifdef __AVX512F__
  const __m256i narrow = _mm256_load_si256(reinterpret_cast<const __m256i*>(places));
  if (count > 2 * kWidth) return _mm512_i32gather_pd(narrow, values, sizeof(double));
  const unsigned present = (1U << count) - 1;
  return _mm512_permutex2var_pd(_mm512_maskz_loadu_pd(present, values), _mm512_cvtepi32_epi64(narrow),
                                _mm512_maskz_loadu_pd(present >> kWidth, values + kWidth));
#elif defined(__AVX2__)
  return _mm256_set_pd(values[places[3]], values[places[2]], values[places[1]], values[places[0]]);
#else
  double picked[kWidth];
  for (std::size_t lane = 0; lane < kWidth; ++lane) picked[lane] = values[places[lane]];
  return load(picked);
#endif
}

/// Knots are compared in single precision. A point that falls just outside its cell loses nothing, since the
/// cubics join smoothly.
void locate(const double* knots, std::size_t count, const Scale& scale, const double* u, int* cell,
            double* offset, std::size_t n) {
  using Floats = xsimd::batch<float>;
  using Whole = xsimd::batch<std::int32_t>;
  constexpr std::size_t kAtOnce = 4;
  constexpr std::size_t kRun = kAtOnce * Floats::size;
  for (std::size_t at = 0; at < n; at += kRun) {
    const std::size_t points = n - at < kRun ? (n - at + kBlock - 1) / kBlock * kBlock : kRun;
    alignas(64) float narrow[kRun] = {};
    alignas(64) std::int32_t found[kRun];
    alignas(64) std::int32_t origins[kRun];
    for (std::size_t i = at; i < at + points; i += kWidth)
      store(offset + i, (load(u + i) - scale.centre) * scale.inverse);
    for (std::size_t p = 0; p < points; ++p) narrow[p] = static_cast<float>(offset[at + p]);
    Floats w[kAtOnce];
    Whole below[kAtOnce];
    for (std::size_t v = 0; v < kAtOnce; ++v) {
      w[v] = Floats::load_aligned(narrow + (v * Floats::size));
      below[v] = 0;
    }
    for (std::size_t j = 0; j < count; ++j) {
      const Floats knot(static_cast<float>(knots[j]));
      for (std::size_t v = 0; v < kAtOnce; ++v)
        below[v] = xsimd::incr_if(below[v], xsimd::batch_bool_cast<std::int32_t>(knot <= w[v]));
    }
    for (std::size_t v = 0; v < kAtOnce; ++v) {
      below[v].store_aligned(found + (v * Floats::size));
      xsimd::max(below[v] - 1, Whole(0)).store_aligned(origins + (v * Floats::size));
    }
    for (std::size_t p = 0; p < points; p += kBlock)
      std::memcpy(cell + at + p, found + p, kBlock * sizeof(int));
    for (std::size_t p = 0; p < points; p += kWidth)
      store(offset + at + p, load(offset + at + p) - pick(knots, count, origins + p));
  }
}

constexpr double kBound = 9;

void bound(const Scale& scale, const double* u, double* out, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kWidth) {
    const Real w = (load(u + i) - scale.centre) * scale.inverse;
    store(out + i, w / xsimd::sqrt(xsimd::fma(w, w, Real(kBound))));
  }
}

/// Coefficients `part` and `part + 1` of the cubics that start at `pieces[lane]`.
LEVYFBSDE_INLINE void load_pairs(const double* const* pieces, std::size_t part, Real& first, Real& second) {
#ifdef __AVX2__
  // Whole pairs are loaded and transposed, since a gather costs as much as its lanes do one by one.
  const auto two = [&](int lane) {
    return _mm256_loadu2_m128d(pieces[lane + 2] + part, pieces[lane] + part);
  };
#ifdef __AVX512F__
  const __m512d even = _mm512_insertf64x4(_mm512_castpd256_pd512(two(0)), two(4), 1);
  const __m512d odd = _mm512_insertf64x4(_mm512_castpd256_pd512(two(1)), two(5), 1);
  first = _mm512_unpacklo_pd(even, odd);
  second = _mm512_unpackhi_pd(even, odd);
#else
  first = _mm256_unpacklo_pd(two(0), two(1));
  second = _mm256_unpackhi_pd(two(0), two(1));
#endif
#else
  double values[2][kWidth];
  for (std::size_t lane = 0; lane < kWidth; ++lane) {
    values[0][lane] = pieces[lane][part];
    values[1][lane] = pieces[lane][part + 1];
  }
  first = load(values[0]);
  second = load(values[1]);
#endif
}

struct Sloped {
  Real value;
  Real slope;
};

LEVYFBSDE_INLINE Sloped cubic_at(const double* const* pieces, std::size_t monomial, Real t) {
  Real c[4];
  load_pairs(pieces, 4 * monomial, c[0], c[1]);
  load_pairs(pieces, (4 * monomial) + 2, c[2], c[3]);
  const Real upper = xsimd::fma(c[3], t, c[2]);
  const Real lower = xsimd::fma(upper, t, c[1]);
  return {xsimd::fma(lower, t, c[0]), xsimd::fma(xsimd::fma(c[3], t, upper), t, lower)};
}

LEVYFBSDE_INLINE void add_to(double* row, Real weight, Real amount) {
  store(row, xsimd::fma(weight, amount, load(row)));
}

/// Horner's rule over the tree of monomials, which is also its derivative in reverse mode.
template <bool kGradient>
LEVYFBSDE_INLINE Sloped tensor_at(const TermView& term, const double* const* pieces, Real t, Real weight,
                                  const double* const* u, double* const* gradient, std::size_t i) {
  Real v[TermView::kMostOthers];
  Real factors[TermView::kMostOthers];
  Real partials[TermView::kMostOthers];
  for (std::size_t f = 0; f < term.others; ++f) {
    const Scale& scale = term.scales[1 + f];
    const Real w = (load(u[f] + i) - scale.centre) * scale.inverse;
    const Real shrink = 1.0 / xsimd::sqrt(xsimd::fma(w, w, Real(kBound)));
    v[f] = w * shrink;
    factors[f] = (kBound * scale.inverse) * weight * shrink * shrink * shrink;
    partials[f] = 0.0;
  }
  Real monomials[TermView::kMostMonomials];
  Real sums[TermView::kMostMonomials];
  Sloped result = cubic_at(pieces, 0, t);
  monomials[0] = 1.0;
  sums[0] = 0.0;
  for (std::size_t m = 1; m < term.monomials; ++m) {
    monomials[m] = monomials[term.products[m].parent] * v[term.products[m].feature];
    const Sloped cubic = cubic_at(pieces, m, t);
    result.value = xsimd::fma(monomials[m], cubic.value, result.value);
    if constexpr (kGradient) {
      sums[m] = cubic.value;
      result.slope = xsimd::fma(monomials[m], cubic.slope, result.slope);
    }
  }
  if constexpr (kGradient) {
    for (std::size_t m = term.monomials - 1; m > 0; --m) {
      const auto [parent, f] = term.products[m];
      partials[f] = xsimd::fma(sums[m], monomials[parent], partials[f]);
      sums[parent] = xsimd::fma(sums[m], v[f], sums[parent]);
    }
    for (std::size_t f = 0; f < term.others; ++f) add_to(gradient[1 + f] + i, factors[f], partials[f]);
  }
  return result;
}

template <bool kGradient, bool kTensor>
void add_term_as(const TermView& term, double weight, const int* cell, const double* offset,
                 const double* const* u, double* value, double* const* gradient, std::size_t n) {
  const std::size_t stride = kTensor ? 4 * term.monomials : 4;
  const double* first = term.pieces;
  const Real slope_weight(weight * term.scales[0].inverse);
  for (std::size_t i = 0; i < n; i += kWidth) {
    const double* pieces[kWidth];
    for (std::size_t lane = 0; lane < kWidth; ++lane) pieces[lane] = first + (stride * cell[i + lane]);
    const Real t = load(offset + i);
    const Sloped result = kTensor ? tensor_at<kGradient>(term, pieces, t, Real(weight), u, gradient, i)
                                  : cubic_at(pieces, 0, t);
    add_to(value + i, Real(weight), result.value);
    if constexpr (kGradient) add_to(gradient[0] + i, slope_weight, result.slope);
  }
}

void add_term(const TermView& term, double weight, const int* cell, const double* offset,
              const double* const* u, double* value, double* const* gradient, std::size_t n) {
  const auto with_gradient = term.monomials > 1 ? add_term_as<true, true> : add_term_as<true, false>;
  const auto without = term.monomials > 1 ? add_term_as<false, true> : add_term_as<false, false>;
  (gradient != nullptr ? with_gradient : without)(term, weight, cell, offset, u, value, gradient, n);
}

void add_cubics(const double* first, const double* const* monomials, std::size_t count, const int* cell,
                const double* offset, double* value, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kWidth) {
    const double* pieces[kWidth];
    for (std::size_t lane = 0; lane < kWidth; ++lane) pieces[lane] = first + (4 * count * cell[i + lane]);
    const Real t = load(offset + i);
    Real sum = load(value + i);
    for (std::size_t m = 0; m < count; ++m)
      sum = xsimd::fma(load(monomials[m] + i), cubic_at(pieces, m, t).value, sum);
    store(value + i, sum);
  }
}

/// One block of points, in rows of kBlock values.
struct PolynomialBlock {
  PolynomialView view;
  const double* coefficients;
  double* monomials;
  double* inside = monomials + (kBlock * view.size);  // the features, held to their box
  double* excess = inside + (kBlock * view.features);

  /// Returns whether some point lies outside the box.
  LEVYFBSDE_INLINE bool standardise(const double* const* u, std::size_t i) const {
    Mask outside(false);
    for (std::size_t f = 0; f < view.features; ++f) {
      const Scale& scale = view.scales[f];
      for (std::size_t lane = 0; lane < kBlock; lane += kWidth) {
        const Real w = (load(u[f] + i + lane) - scale.centre) * scale.inverse;
        const Real held = xsimd::min(xsimd::max(w, Real(scale.low)), Real(scale.high));
        store(inside + (f * kBlock) + lane, held);
        store(excess + (f * kBlock) + lane, w - held);
        outside = outside || ~(w == held);
      }
    }
    return xsimd::any(outside);
  }

  LEVYFBSDE_INLINE void multiply(Real (&sums)[kVectors]) const {
    for (std::size_t v = 0; v < kVectors; ++v) {
      store(monomials + (v * kWidth), 1.0);
      sums[v] = coefficients[0];
    }
    for (std::size_t m = 1; m < view.size; ++m) {
      const double* parent = monomials + (view.products[m].parent * kBlock);
      const double* factor = inside + (view.products[m].feature * kBlock);
      const Real coefficient(coefficients[m]);
      for (std::size_t v = 0; v < kVectors; ++v) {
        const Real monomial = load(parent + (v * kWidth)) * load(factor + (v * kWidth));
        store(monomials + (m * kBlock) + (v * kWidth), monomial);
        sums[v] = xsimd::fma(coefficient, monomial, sums[v]);
      }
    }
  }

  LEVYFBSDE_INLINE void differentiate(Real (&sums)[kVectors], double* const* gradient, std::size_t i) const {
    const Slope* slope = view.slopes;
    for (std::size_t f = 0; f < view.features; ++f) {
      Real partial[kVectors] = {};
      for (const Slope* end = slope + view.slope_counts[f]; slope != end; ++slope) {
        const Real k(slope->factor * coefficients[slope->source]);
        const double* monomial = monomials + (slope->target * kBlock);
        for (std::size_t v = 0; v < kVectors; ++v)
          partial[v] = xsimd::fma(k, load(monomial + (v * kWidth)), partial[v]);
      }
      for (std::size_t v = 0; v < kVectors; ++v) {
        sums[v] = xsimd::fma(partial[v], load(excess + (f * kBlock) + (v * kWidth)), sums[v]);
        if (gradient != nullptr) store(gradient[f] + i + (v * kWidth), partial[v] * view.scales[f].inverse);
      }
    }
  }
};

void polynomial(const PolynomialView& view, const double* coefficients, const double* const* u, double* value,
                double* const* gradient, double* scratch, std::size_t n) {
  const PolynomialBlock block{view, coefficients, scratch};
  for (std::size_t i = 0; i < n; i += kBlock) {
    Real sums[kVectors];
    const bool outside = block.standardise(u, i);
    block.multiply(sums);
    if (outside || gradient != nullptr) block.differentiate(sums, gradient, i);
    for (std::size_t v = 0; v < kVectors; ++v) store(value + i + (v * kWidth), sums[v]);
  }
}

void add_cubic_moments(const double* const* left, std::size_t count, const double* factor, const int* cell,
                       const double* t, double* out, std::size_t width, std::size_t stride, std::size_t n) {
#ifdef __GNUC__
  using Four [[gnu::vector_size(32)]] = double;
  for (std::size_t p = 0; p < n; ++p) {
    const double square = t[p] * t[p];
    const Four powers = Four{1, t[p], square, square * t[p]} * (factor != nullptr ? factor[p] : 1);
    double* sums = out + (cell[p] * stride);
    for (std::size_t i = 0; i < count; ++i, sums += width) {
      Four sum;
      __builtin_memcpy(&sum, sums, sizeof(sum));
      sum += left[i][p] * powers;
      __builtin_memcpy(sums, &sum, sizeof(sum));
    }
  }
#else
  for (std::size_t p = 0; p < n; ++p) {
    double* sums = out + (cell[p] * stride);
    for (std::size_t i = 0; i < count; ++i, sums += width) {
      double term = left[i][p] * (factor != nullptr ? factor[p] : 1);
      for (std::size_t power = 0; power < 4; ++power, term *= t[p]) sums[power] += term;
    }
  }
#endif
}

/// So many rows of a product, on so many vectors from point p on.
template <std::size_t kRows, std::size_t kRun>
LEVYFBSDE_INLINE void multiply_at(const double* matrix, const double* offsets, const double* const* in,
                                  std::size_t columns, double* const* out, std::size_t p) {
  Real sums[kRows][kRun];
  for (std::size_t r = 0; r < kRows; ++r) {
    for (Real& sum : sums[r]) sum = offsets[r];
  }
  for (std::size_t j = 0; j < columns; ++j) {
    Real values[kRun];
    for (std::size_t v = 0; v < kRun; ++v) values[v] = load(in[j] + p + (v * kWidth));
    for (std::size_t r = 0; r < kRows; ++r) {
      const Real weight(matrix[(r * columns) + j]);
      for (std::size_t v = 0; v < kRun; ++v) sums[r][v] = xsimd::fma(weight, values[v], sums[r][v]);
    }
  }
  for (std::size_t r = 0; r < kRows; ++r) {
    for (std::size_t v = 0; v < kRun; ++v) store(out[r] + p + (v * kWidth), sums[r][v]);
  }
}

void multiply(const double* matrix, const double* offsets, std::size_t rows, const double* const* in,
              std::size_t columns, double* const* out, std::size_t n) {
  constexpr std::size_t kRows = 5;  // whose sums the registers hold
  constexpr std::size_t kRun = kVectors > 1 ? 2 : 1;
  for (std::size_t p = 0; p < n; p += kRun * kWidth) {
    std::size_t i = 0;
    for (; i + kRows <= rows; i += kRows)
      multiply_at<kRows, kRun>(matrix + (i * columns), offsets + i, in, columns, out + i, p);
    for (; i < rows; ++i) multiply_at<1, kRun>(matrix + (i * columns), offsets + i, in, columns, out + i, p);
  }
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const RegressionKernels RegressionKernels::LEVYFBSDE_ISA = {
    LEVYFBSDE_ISA::locate,     LEVYFBSDE_ISA::bound,      LEVYFBSDE_ISA::add_term,
    LEVYFBSDE_ISA::add_cubics, LEVYFBSDE_ISA::polynomial, LEVYFBSDE_ISA::add_cubic_moments,
    LEVYFBSDE_ISA::multiply};

}  // namespace levyfbsde::detail
