#include "hedges/table_kernels.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

constexpr std::size_t kGroup = TableView::kGroup;
constexpr std::size_t kRun =
    256;  // points whose cells are found before any is read, so that the reads overlap

void find_cells(const TableView& table, const double* x, float* __restrict w, int* __restrict place,
                std::size_t n) {
  const auto stride = static_cast<int>((table.functions + kGroup - 1) / kGroup * 2 * kGroup);
  const auto last = static_cast<float>(table.cells - 1);
  using Floats = xsimd::batch<float>;
  for (std::size_t p = 0; p < n; ++p) w[p] = static_cast<float>((x[p] - table.centre) * table.inverse);
  for (std::size_t p = n; p % Floats::size != 0; ++p) w[p] = 0;
  for (std::size_t p = 0; p < n; p += Floats::size) {
    const Floats value = Floats::load_aligned(w + p);
    const Floats cell = table.origin + (table.density * value / (1.0F + xsimd::abs(value)));
    // A spare lane may hold anything, and the comparison sends NaN to the first cell.
    const Floats held = xsimd::select(cell > 0.0F, xsimd::min(cell, Floats(last)), Floats(0.0F));
    (xsimd::to_int(held) * stride).store_aligned(place + p);
  }
}

#ifdef __AVX2__
/// Loads whole lines and transposes them, since a gather costs as much as its lanes do one by one.
template <std::size_t kCount>
void read_group(const TableView& table, std::size_t first, const float* w, const int* place,
                double* const* out, std::size_t at, std::size_t n) {
  const float* lines = table.lines + (2 * first);
  double* rows[kCount];
  __m256d offsets[kCount];
  __m256d factors[kCount];
  for (std::size_t j = 0; j < kCount; ++j) {
    rows[j] = out[first + j] + at;
    offsets[j] = _mm256_set1_pd(table.offsets[first + j]);
    factors[j] = _mm256_set1_pd(table.factors[first + j]);
  }
  for (std::size_t p = 0; p < n; p += 4) {
    __m128 values[4];
    for (std::size_t lane = 0; lane < 4; ++lane) {
      const float* line = lines + place[p + lane];
      values[lane] =
          _mm_fmadd_ps(_mm_loadu_ps(line + kGroup), _mm_broadcast_ss(w + p + lane), _mm_loadu_ps(line));
    }
    _MM_TRANSPOSE4_PS(values[0], values[1], values[2], values[3]);
    for (std::size_t j = 0; j < kCount; ++j) {
      _mm256_storeu_pd(rows[j] + p, _mm256_fmadd_pd(_mm256_cvtps_pd(values[j]), factors[j], offsets[j]));
    }
  }
}
#else
template <std::size_t kCount>
void read_group(const TableView& table, std::size_t first, const float* w, const int* place,
                double* const* out, std::size_t at, std::size_t n) {
  for (std::size_t j = 0; j < kCount; ++j) {
    const float* lines = table.lines + (2 * first) + j;
    const double offset = table.offsets[first + j];
    const double factor = table.factors[first + j];
    double* row = out[first + j] + at;
    for (std::size_t p = 0; p < n; ++p)
      row[p] = offset + (factor * (lines[place[p]] + (lines[place[p] + kGroup] * w[p])));
  }
}
#endif

void look_up(const TableView& table, const double* x, double* const* out, std::size_t n) {
  alignas(64) float w[kRun];
  alignas(64) int place[kRun];
  for (std::size_t at = 0; at < n; at += kRun) {
    const std::size_t count = n - at < kRun ? n - at : kRun;
    find_cells(table, x + at, w, place, count);
    for (std::size_t first = 0; first < table.functions; first += kGroup) {
      const std::size_t rest = table.functions - first;
      (rest == 1 ? read_group<1> : (rest == 2 ? read_group<2> : (rest == 3 ? read_group<3> : read_group<4>)))(
          table, first, w, place, out, at, count);
    }
  }
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const TableKernels TableKernels::LEVYFBSDE_ISA = {LEVYFBSDE_ISA::look_up};

}  // namespace levyfbsde::detail
