// Special functions that not every standard library has.
#pragma once

#include <complex>

namespace levyfbsde::detail {

/// exp(x) E_a(x), where E_a(x) = ∫_1^∞ exp(-x s) s^(-a) ds, for x >= 1 and 0 <= a <= 2.
double scaled_expint(double a, double x);

/// log(x exp(x) E_a(x)) at x = exp(t), for any t and 0 < a < 2.
double log_expint_ratio(double a, double t);

/// z exp(z) K1(z), for z >= 0.
double scaled_bessel_k1(double z);

/// (exp(a z) - 1) / a, which is z at a = 0.
std::complex<double> expm1_over(double a, std::complex<double> z);
double expm1_over(double a, double x);

/// exp(z) - 1 - z
std::complex<double> exp_remainder(std::complex<double> z);

}  // namespace levyfbsde::detail
