#include "driver/kernels.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

constexpr double kMostExponent = 700;  // whose exponential is still finite
constexpr double kSeriesRate = 0.03;   // up to it, six terms give (exp(r) - 1) / r to 1e-13

Real exp_clamped(Real x) {
  return exp_bounded(xsimd::min(xsimd::max(x, Real(-kMostExponent)), Real(kMostExponent)));
}

void exponential(double* values, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kWidth) store(values + i, exp_clamped(load(values + i)));
}

bool exponential_step(double step, const double* mean, const double* source, const double* slope, double* y,
                      double* span, double* growth, std::size_t n) {
  Real probe(0.0);
  for (std::size_t i = 0; i < n; i += kWidth) {
    const Real rate = step * load(slope + i);
    Real share = horner(rate, 1.0, 1.0 / 2, 1.0 / 6, 1.0 / 24, 1.0 / 120, 1.0 / 720);
    if (const Mask large = xsimd::abs(rate) > kSeriesRate; xsimd::any(large))
      share = xsimd::select(large, (exp_clamped(rate) - 1.0) / rate, share);
    const Real value = xsimd::fma(step * share, load(source + i), load(mean + i));
    store(y + i, value);
    store(span + i, step * share);
    store(growth + i, xsimd::fma(rate, share, Real(1.0)));
    probe += n - i < kWidth ? xsimd::select(first_lanes(n - i), value * 0.0, Real(0.0)) : value * 0.0;
  }
  return xsimd::all(probe == 0.0);
}

void carry(const double* residual, const double* hedge, const double* factor, double* residual_sum,
           double* hedge_sum, double* weight, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kWidth) {
    const Real own = load(weight + i);
    store(residual_sum + i, xsimd::fma(own, load(residual + i), load(residual_sum + i)));
    store(hedge_sum + i, xsimd::fma(own, load(hedge + i), load(hedge_sum + i)));
    store(weight + i, own * load(factor + i));
  }
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const DriverKernels DriverKernels::LEVYFBSDE_ISA = {LEVYFBSDE_ISA::exponential_step,
                                                    LEVYFBSDE_ISA::exponential, LEVYFBSDE_ISA::carry};

}  // namespace levyfbsde::detail
