#include "kernels/arithmetic.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

/// The last, partial vector of a row, with zeros in its spare lanes.
LEVYFBSDE_INLINE Real load_tail(const double* from, std::size_t count) {
  return xsimd::select(first_lanes(count), load(from), Real(0.0));
}

/// Does `kVectors` vectors from point i on, and returns 0 in the lanes where all are finite, else NaN.
template <std::size_t kVectors>
LEVYFBSDE_INLINE Real combine_at(double* out, double offset, const Term* terms, std::size_t count,
                                 std::size_t i) {
  Real sums[kVectors];
  for (Real& sum : sums) sum = offset;
  for (const Term* term = terms; term != terms + count; ++term) {
    const Real k(term->k);
    const double* a = term->a + i;
    if (term->b == nullptr) {
      for (std::size_t v = 0; v < kVectors; ++v) sums[v] = xsimd::fma(k, load(a + (v * kWidth)), sums[v]);
    } else {
      const double* b = term->b + i;
      const Real l(term->l);
      for (std::size_t v = 0; v < kVectors; ++v) {
        sums[v] = xsimd::fma(xsimd::fma(k, load(b + (v * kWidth)), l), load(a + (v * kWidth)), sums[v]);
      }
    }
  }
  for (std::size_t v = 0; v < kVectors; ++v) store(out + i + (v * kWidth), sums[v]);
  for (Real& sum : sums) sum = sum - sum;  // NOLINT(misc-redundant-expression): NaN unless finite
  for (std::size_t half = kVectors / 2; half > 0; half /= 2) {
    for (std::size_t v = 0; v < half; ++v) sums[v] = sums[v] | sums[v + half];
  }
  return sums[0];
}

bool combine(double* out, double offset, const Term* terms, std::size_t count, std::size_t n) {
  Real probe(0.0);
  std::size_t i = 0;
  for (; i + (8 * kWidth) <= n; i += 8 * kWidth) probe += combine_at<8>(out, offset, terms, count, i);
  for (; i + (2 * kWidth) <= n; i += 2 * kWidth) probe += combine_at<2>(out, offset, terms, count, i);
  for (; i < n; i += kWidth) {
    probe += xsimd::select(first_lanes(n - i), combine_at<1>(out, offset, terms, count, i), Real(0.0));
  }
  return xsimd::all(probe == 0.0);
}

void fill(double* out, double value, std::size_t n) {
#pragma GCC unroll 4
  for (std::size_t i = 0; i < n; i += kWidth) store(out + i, value);
}

void export_row(double* out, const double* in, std::size_t n) {
  std::size_t i = 0;
#ifdef __SSE2__
  // Whole cache lines only, since a part of one would have to be read first.
  for (; i < n && reinterpret_cast<std::uintptr_t>(out + i) % 64 != 0; ++i) out[i] = in[i];
  for (; i + 8 <= n; i += 8) {
    for (std::size_t j = i; j < i + 8; j += 2) _mm_stream_pd(out + j, _mm_loadu_pd(in + j));
  }
#endif
  for (; i < n; ++i) out[i] = in[i];
}

void keep_sign(double* after, const double* before, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kWidth) {
    const Real from = load(before + i);
    const Real to = load(after + i);
    if (const Mask crossed = from * to < 0.0; xsimd::any(crossed)) [[unlikely]] {
      store(after + i, xsimd::select(crossed, from / (2.0 - (to / from)), to));
    }
  }
}

void finish_exports() {
#ifdef __SSE2__
  _mm_sfence();
#endif
}

/// The sum of a[p] factor(p) over the points.
template <class Factor>
LEVYFBSDE_INLINE double weighted_sum(const double* a, std::size_t n, Factor factor) {
  Real sums[4] = {0.0, 0.0, 0.0, 0.0};
  std::size_t i = 0;
  while (i + (4 * kWidth) <= n) {
    for (Real& sum : sums) {
      sum = xsimd::fma(load(a + i), factor(i), sum);
      i += kWidth;
    }
  }
  for (; i < n; i += kWidth) sums[0] += xsimd::select(first_lanes(n - i), load(a + i) * factor(i), Real(0.0));
  return xsimd::reduce_add((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

bool all_finite(const double* a, std::size_t n) {
  return weighted_sum(a, n, [](std::size_t) { return Real(0.0); }) == 0;
}

double dot(const double* a, const double* b, std::size_t n) {
  return weighted_sum(a, n, [=](std::size_t i) { return load(b + i); });
}

double sum(const double* a, std::size_t n) {
  return weighted_sum(a, n, [](std::size_t) { return Real(1.0); });
}

double largest_size(const double* a, std::size_t n) {
  Real largest(0.0);
  std::size_t i = 0;
  for (; i + kWidth <= n; i += kWidth) largest = xsimd::max(largest, xsimd::abs(load(a + i)));
  if (i < n) largest = xsimd::max(largest, xsimd::abs(load_tail(a + i, n - i)));
  return xsimd::reduce_max(largest);
}

void extremes(const double* a, std::size_t n, double* least, double* greatest) {
  Real low(a[0]);
  Real high(a[0]);
  for (std::size_t i = 0; i < n; i += kWidth) {
    const Real values = xsimd::select(first_lanes(n - i), load(a + i), Real(a[0]));
    low = xsimd::min(low, values);
    high = xsimd::max(high, values);
  }
  *least = xsimd::reduce_min(low);
  *greatest = xsimd::reduce_max(high);
}

// The block of products that the registers hold.
constexpr std::size_t kRows = 4;
constexpr std::size_t kColumns = kWidth == 8 ? 4 : 2;

LEVYFBSDE_INLINE void multiply_block(const double* const* a, const double* const* b, std::size_t n,
                                     Real (&sums)[kRows][kColumns]) {
  const auto step = [&](auto fetch) {
    Real right[kColumns];
    for (std::size_t c = 0; c < kColumns; ++c) right[c] = fetch(b[c]);
    for (std::size_t r = 0; r < kRows; ++r) {
      const Real left = fetch(a[r]);
      for (std::size_t c = 0; c < kColumns; ++c) sums[r][c] = xsimd::fma(left, right[c], sums[r][c]);
    }
  };
  std::size_t p = 0;
  for (; p + kWidth <= n; p += kWidth) step([=](const double* row) { return load(row + p); });
  if (p < n) step([=](const double* row) { return load_tail(row + p, n - p); });
}

void add_products(const double* const* left, std::size_t rows, const double* const* right,
                  std::size_t columns, bool lower, double* out, std::size_t stride, std::size_t n) {
  for (std::size_t i = 0; i < rows; i += kRows) {
    for (std::size_t j = 0; j < columns && (!lower || j < i + kRows); j += kColumns) {
      const double* a[kRows];
      const double* b[kColumns];
      for (std::size_t r = 0; r < kRows; ++r) a[r] = left[i + r < rows ? i + r : i];
      for (std::size_t c = 0; c < kColumns; ++c) b[c] = right[j + c < columns ? j + c : j];
      Real sums[kRows][kColumns] = {};
      multiply_block(a, b, n, sums);
      for (std::size_t r = 0; r < kRows && i + r < rows; ++r) {
        for (std::size_t c = 0; c < kColumns && j + c < columns; ++c) {
          out[((i + r) * stride) + j + c] += xsimd::reduce_add(sums[r][c]);
        }
      }
    }
  }
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const ArithmeticKernels ArithmeticKernels::LEVYFBSDE_ISA = {
    LEVYFBSDE_ISA::combine,    LEVYFBSDE_ISA::fill,
    LEVYFBSDE_ISA::export_row, LEVYFBSDE_ISA::finish_exports,
    LEVYFBSDE_ISA::all_finite, LEVYFBSDE_ISA::dot,
    LEVYFBSDE_ISA::sum,        LEVYFBSDE_ISA::largest_size,
    LEVYFBSDE_ISA::extremes,   LEVYFBSDE_ISA::add_products,
    LEVYFBSDE_ISA::keep_sign};

}  // namespace levyfbsde::detail
