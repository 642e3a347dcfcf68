#include "noise/clock.hpp"

#include "kernels/packing.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

template <bool kBrownian, bool kRoot>
std::size_t split_with(const Substeps rows, std::size_t n) {
  std::size_t count = 0;
  const auto visit = [&](std::size_t i, unsigned live) LEVYFBSDE_INLINE_LAMBDA {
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
