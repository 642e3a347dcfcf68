#include "measures/variates/increment_kernels.hpp"

#include "kernels/packing.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

constexpr double kLeastExponent = -600;  // which leaves room for a scale before numbers turn subnormal

LEVYFBSDE_INLINE Real exp_of_negative(Real x) { return exp_bounded(xsimd::max(x, Real(kLeastExponent))); }

/// For x in [-1, 0], to 1e-14: Taylor's series about the middle.
LEVYFBSDE_INLINE Real exp_of_fraction(Real x) {
  const Real r = x + 0.5;
  const Real even =
      horner(r * r, 1.0, 1.0 / 2, 1.0 / 24, 1.0 / 720, 1.0 / 40320, 1.0 / 3628800, 1.0 / 479001600);
  const Real odd = horner(r * r, 1.0, 1.0 / 6, 1.0 / 120, 1.0 / 5040, 1.0 / 362880, 1.0 / 39916800);
  return 0.6065306597126334 * xsimd::fma(r, odd, even);
}

/// Appends the chosen lanes to the `count` values.
LEVYFBSDE_INLINE void append(double* values, std::size_t& count, Real x, Mask chosen) {
  int places[8];
  count += pack(places, values + count, 0, x, static_cast<unsigned>(chosen.mask()));
}

// The envelope is x^(shape - 1) up to 1 and exp(-x) beyond. A proposal below `edge` picks the latter.
std::size_t small_gamma(double shape, double scale, double* proposals, const double* tests, double* out,
                        std::size_t count) {
  const double ratio = shape / 2.718281828459045;
  const double edge = xsimd::log1p(Real(ratio)).get(0);
  int places[kMostIncrements + 8];
  alignas(64) double beyond[kMostIncrements + 8];
  alignas(64) double chances[kMostIncrements + 8];
  alignas(64) double tail_chances[kMostIncrements + 8];
  std::size_t tail = 0;
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real gap = edge - load(proposals + i);
    tail += pack(places + tail, beyond + tail, static_cast<int>(i), gap,
                 static_cast<unsigned>((gap > 0.0).mask()));
    store(proposals + i, exp_of_negative(xsimd::min(gap * (1 / shape), Real(0.0))));
  }
  for (std::size_t i = 0; i < count; i += kWidth) store(chances + i, exp_of_fraction(-load(proposals + i)));
  store(beyond + tail, Real(0.0));
  for (std::size_t j = 0; j < tail; j += kWidth) {
    const Real rest = 1.0 - (xsimd::expm1(load(beyond + j)) * (1 / ratio));
    const Real x = 1.0 - log_positive(xsimd::max(rest, Real(1e-300)));
    store(beyond + j, x);
    store(tail_chances + j, exp_bounded((shape - 1) * log_positive(x)));
  }
  for (std::size_t j = 0; j < tail; ++j)
    proposals[places[j]] = beyond[j], chances[places[j]] = tail_chances[j];
  std::size_t kept = 0;
  for (std::size_t i = 0; i < count; i += kWidth)
    append(out, kept, scale * load(proposals + i), load(tests + i) <= load(chances + i));
  return kept;
}

std::size_t large_gamma(double shape, double scale, double* proposals, const double* tests, double* out,
                        std::size_t count) {
  const double centre = shape - (1.0 / 3);
  const Real width = 1.0 / xsimd::sqrt(Real(9 * centre));
  std::size_t kept = 0;
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real z = load(proposals + i);
    const Real root = xsimd::max(xsimd::fma(z, width, Real(1.0)), Real(1e-100));
    const Real cube = root * root * root;
    const Real loss = (centre * (cube - 1.0 - log_positive(cube))) - (0.5 * z * z);
    append(out, kept, (scale * centre) * cube, loss <= load(tests + i));
  }
  return kept;
}

void decay(const double* rates, double* x, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kWidth) store(x + i, load(x + i) * exp_of_negative(-load(rates + i)));
}

void inverse_gaussian(double mean, double spread, const double* uniforms, double* x, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kWidth) {
    const Real w = (spread / 2) * load(x + i) * load(x + i);
    const Real larger = 1.0 + w + xsimd::sqrt(w * (w + 2.0));  // the other root is its inverse
    store(x + i, mean * xsimd::select(load(uniforms + i) * (1.0 + larger) < larger, 1.0 / larger, larger));
  }
}

void subordinate(double theta, const double* normals, double* x, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kWidth)
    store(x + i, xsimd::fma(xsimd::sqrt(load(x + i)), load(normals + i), theta * load(x + i)));
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const IncrementKernels IncrementKernels::LEVYFBSDE_ISA = {
    LEVYFBSDE_ISA::small_gamma, LEVYFBSDE_ISA::large_gamma, LEVYFBSDE_ISA::decay,
    LEVYFBSDE_ISA::inverse_gaussian, LEVYFBSDE_ISA::subordinate};

}  // namespace levyfbsde::detail
