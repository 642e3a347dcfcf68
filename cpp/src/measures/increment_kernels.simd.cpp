#include "measures/increment_kernels.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

constexpr double kRejected = -1;
constexpr double kLeastExponent = -600;  // which leaves room for a scale before numbers turn subnormal

LEVYFBSDE_INLINE Real exp_of_negative(Real x) { return exp_bounded(xsimd::max(x, Real(kLeastExponent))); }

std::size_t keep_accepted(const double* values, double scale, double* out, std::size_t count) {
  std::size_t kept = 0;
  for (std::size_t i = 0; i < count; ++i) {
    out[kept] = scale * values[i];
    kept += static_cast<std::size_t>(values[i] >= 0);
  }
  return kept;
}

// The envelope is x^(shape - 1) up to 1 and exp(-x) beyond. A proposal below `edge` picks the latter.
std::size_t small_gamma(double shape, double scale, double* proposals, const double* tests, double* out,
                        std::size_t count) {
  const double ratio = shape / 2.718281828459045;
  const double edge = xsimd::log1p(Real(ratio)).get(0);
  std::size_t places[kMostIncrements + 1];
  alignas(64) double beyond[kMostIncrements + 8];
  alignas(64) double logs[kMostIncrements + 8];
  std::size_t tail = 0;
  for (std::size_t i = 0; i < count; ++i) {
    places[tail] = i;
    tail += static_cast<std::size_t>(proposals[i] < edge);
  }
  for (std::size_t j = 0; j < tail; ++j) beyond[j] = proposals[places[j]];
  store(beyond + tail, Real(edge));
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real x = exp_of_negative(xsimd::min((edge - load(proposals + i)) * (1 / shape), Real(0.0)));
    store(proposals + i, xsimd::select(x <= load(tests + i), x, Real(kRejected)));
  }
  for (std::size_t j = 0; j < tail; j += kWidth) {
    const Real uniform = xsimd::expm1(-load(beyond + j)) * (-(1 + ratio) / ratio);
    store(beyond + j, 1.0 - log_positive(xsimd::max(uniform, Real(1e-300))));
    store(logs + j, (1 - shape) * log_positive(load(beyond + j)));
  }
  for (std::size_t j = 0; j < tail; ++j)
    proposals[places[j]] = logs[j] <= tests[places[j]] ? beyond[j] : kRejected;
  return keep_accepted(proposals, scale, out, count);
}

std::size_t large_gamma(double shape, double scale, double* proposals, const double* tests, double* out,
                        std::size_t count) {
  const double centre = shape - (1.0 / 3);
  const Real width = 1.0 / xsimd::sqrt(Real(9 * centre));
  for (std::size_t i = 0; i < count; i += kWidth) {
    const Real z = load(proposals + i);
    const Real root = xsimd::max(xsimd::fma(z, width, Real(1.0)), Real(1e-100));
    const Real cube = root * root * root;
    const Real loss = (centre * (cube - 1.0 - log_positive(cube))) - (0.5 * z * z);
    store(proposals + i, xsimd::select(loss <= load(tests + i), centre * cube, Real(kRejected)));
  }
  return keep_accepted(proposals, scale, out, count);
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
