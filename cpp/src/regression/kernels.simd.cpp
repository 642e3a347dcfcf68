#include "regression/kernels.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

constexpr std::size_t kBlock = 8;  // the points that every row has room for
constexpr std::size_t kVectors = kBlock / kWidth;

void locate(const double* knots, std::size_t count, const Scale& scale, const double* u, int* cell,
            double* offset, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kBlock) {
    Real w[kVectors];
    Real below[kVectors];
    for (std::size_t v = 0; v < kVectors; ++v) {
      w[v] = (load(u + i + (v * kWidth)) - scale.centre) * scale.inverse;
      below[v] = 0.0;
    }
    for (std::size_t j = 0; j < count; ++j) {
      const Real knot(knots[j]);
      for (std::size_t v = 0; v < kVectors; ++v) below[v] = xsimd::incr_if(below[v], knot <= w[v]);
    }
    double counts[kBlock];
    for (std::size_t v = 0; v < kVectors; ++v) {
      store(counts + (v * kWidth), below[v]);
      store(offset + i + (v * kWidth), w[v]);
    }
    for (std::size_t p = 0; p < kBlock; ++p) cell[i + p] = static_cast<int>(counts[p]);
  }
  for (std::size_t p = 0; p < n; ++p) offset[p] -= knots[cell[p] - static_cast<int>(cell[p] > 0)];
}

void add_cubics(const double* pieces, const int* cell, const double* offset, double factor, double* value,
                double* slope, std::size_t n) {
#ifdef __AVX2__
  // Whole pieces are loaded and transposed, since a gather costs as much as its lanes do one by one.
  for (std::size_t i = 0; i < n; i += 4) {
    const auto pair = [&](int lane, int part) {
      return _mm256_loadu2_m128d(pieces + (4L * cell[i + lane + 2]) + part,
                                 pieces + (4L * cell[i + lane]) + part);
    };
    const __m256d c0 = _mm256_unpacklo_pd(pair(0, 0), pair(1, 0));
    const __m256d c1 = _mm256_unpackhi_pd(pair(0, 0), pair(1, 0));
    const __m256d c2 = _mm256_unpacklo_pd(pair(0, 2), pair(1, 2));
    const __m256d c3 = _mm256_unpackhi_pd(pair(0, 2), pair(1, 2));
    const __m256d t = _mm256_loadu_pd(offset + i);
    _mm256_storeu_pd(value + i, _mm256_loadu_pd(value + i) + (c0 + (t * (c1 + (t * (c2 + (t * c3)))))));
    if (slope == nullptr) continue;
    _mm256_storeu_pd(slope + i,
                     _mm256_loadu_pd(slope + i) + (factor * (c1 + (t * ((2 * c2) + (3 * t * c3))))));
  }
#else
  for (std::size_t p = 0; p < n; ++p) {
    const double* c = pieces + (4L * cell[p]);
    const double t = offset[p];
    value[p] += c[0] + (t * (c[1] + (t * (c[2] + (t * c[3])))));
    if (slope != nullptr) slope[p] += factor * (c[1] + (t * ((2 * c[2]) + (3 * t * c[3]))));
  }
#endif
}

/// One block of points. The rows of `scratch` are the monomials, the features held to their box, and the
/// excess.
class PolynomialBlock {
 public:
  PolynomialBlock(const PolynomialView& view, const double* coefficients, double* scratch)
      : view_(view),
        coefficients_(coefficients),
        monomials_(scratch),
        inside_(scratch + (kBlock * view.size)),
        excess_(inside_ + (kBlock * view.features)) {}

  /// Returns whether some point lies outside the box.
  LEVYFBSDE_INLINE bool standardise(const double* const* u, std::size_t i) const {
    Mask outside(false);
    for (std::size_t f = 0; f < view_.features; ++f) {
      const Scale& scale = view_.scales[f];
      for (std::size_t lane = 0; lane < kBlock; lane += kWidth) {
        const Real w = (load(u[f] + i + lane) - scale.centre) * scale.inverse;
        const Real held = xsimd::min(xsimd::max(w, Real(scale.low)), Real(scale.high));
        store(inside_ + (f * kBlock) + lane, held);
        store(excess_ + (f * kBlock) + lane, w - held);
        outside = outside || ~(w == held);
      }
    }
    return xsimd::any(outside);
  }

  LEVYFBSDE_INLINE void multiply(Real (&sums)[kVectors]) const {
    for (std::size_t v = 0; v < kVectors; ++v) {
      store(monomials_ + (v * kWidth), 1.0);
      sums[v] = coefficients_[0];
    }
    for (std::size_t m = 1; m < view_.size; ++m) {
      const double* parent = monomials_ + (view_.products[m].parent * kBlock);
      const double* factor = inside_ + (view_.products[m].feature * kBlock);
      const Real coefficient(coefficients_[m]);
      for (std::size_t v = 0; v < kVectors; ++v) {
        const Real monomial = load(parent + (v * kWidth)) * load(factor + (v * kWidth));
        store(monomials_ + (m * kBlock) + (v * kWidth), monomial);
        sums[v] = xsimd::fma(coefficient, monomial, sums[v]);
      }
    }
  }

  LEVYFBSDE_INLINE void differentiate(Real (&sums)[kVectors], double* const* gradient, std::size_t i) const {
    const Slope* slope = view_.slopes;
    for (std::size_t f = 0; f < view_.features; ++f) {
      Real partial[kVectors] = {};
      for (const Slope* end = slope + view_.slope_counts[f]; slope != end; ++slope) {
        const Real k(slope->factor * coefficients_[slope->source]);
        const double* monomial = monomials_ + (slope->target * kBlock);
        for (std::size_t v = 0; v < kVectors; ++v)
          partial[v] = xsimd::fma(k, load(monomial + (v * kWidth)), partial[v]);
      }
      for (std::size_t v = 0; v < kVectors; ++v) {
        sums[v] = xsimd::fma(partial[v], load(excess_ + (f * kBlock) + (v * kWidth)), sums[v]);
        if (gradient != nullptr) store(gradient[f] + i + (v * kWidth), partial[v] * view_.scales[f].inverse);
      }
    }
  }

 private:
  PolynomialView view_;
  const double* coefficients_;
  double* monomials_;
  double* inside_;
  double* excess_;
};

void polynomial(const PolynomialView& view, const double* coefficients, const double* const* u, double* value,
                double* const* gradient, double* scratch, std::size_t n) {
  const PolynomialBlock block(view, coefficients, scratch);
  for (std::size_t i = 0; i < n; i += kBlock) {
    Real sums[kVectors];
    const bool outside = block.standardise(u, i);
    block.multiply(sums);
    if (outside || gradient != nullptr) block.differentiate(sums, gradient, i);
    for (std::size_t v = 0; v < kVectors; ++v) store(value + i + (v * kWidth), sums[v]);
  }
}

void add_cubic_moments(const double* const* left, std::size_t count, const int* cell, const double* t,
                       double* out, std::size_t stride, std::size_t n) {
  using Four [[gnu::vector_size(32)]] = double;
  for (std::size_t p = 0; p < n; ++p) {
    const double square = t[p] * t[p];
    const Four powers = {1, t[p], square, square * t[p]};
    double* sums = out + (cell[p] * stride);
    for (std::size_t i = 0; i < count; ++i, sums += 4) {
      Four sum;
      __builtin_memcpy(&sum, sums, sizeof(sum));
      sum += left[i][p] * powers;
      __builtin_memcpy(sums, &sum, sizeof(sum));
    }
  }
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const RegressionKernels RegressionKernels::LEVYFBSDE_ISA = {LEVYFBSDE_ISA::locate, LEVYFBSDE_ISA::add_cubics,
                                                            LEVYFBSDE_ISA::polynomial,
                                                            LEVYFBSDE_ISA::add_cubic_moments};

}  // namespace levyfbsde::detail
