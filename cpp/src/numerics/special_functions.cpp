#include "numerics/special_functions.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numbers>

namespace levyfbsde::detail {

double scaled_expint(double a, double x) {
  // Legendre's continued fraction, summed from its far end. Its error is about exp(-4 √(depth x)).
  double tail = 0;
  for (int k = 8 + static_cast<int>(110 / x); k > 0; --k) tail = k * (a + k - 1) / (x + a + (2 * k) - tail);
  return 1 / (x + a - tail);
}

double log_expint_ratio(double a, double t) {
  if (t > 40) return 0;
  const double x = std::exp(t);
  if (t >= 0) return std::log(x * scaled_expint(a, x));
  // x E_a(x) = x^a (E_a(1) + ∫_x^1 exp(-s) s^(-a) ds), term by term. No term has a pole at a = 1 or 2.
  thread_local std::array<double, 2> at_one{-1, 0};
  if (at_one[0] != a) at_one = {a, scaled_expint(a, 1) / std::numbers::e};
  const double lead = std::min(a, 1.0);  // the power of x that is taken out
  const double common = std::exp((a - lead) * t);
  double sum = (common * at_one[1]) - expm1_over(std::abs(1 - a), t) + (common * expm1_over(2 - a, t));
  double power = std::exp((2 - a) * t);
  double factor = -1;
  for (int k = 2; k < 19; ++k) {
    factor /= -k;
    power *= x;
    sum += common * factor * (1 - power) / (k + 1 - a);
  }
  return x + (lead * t) + std::log(sum);
}

double scaled_bessel_k1(double z) {
  if (z < 1e-17) return 1;
  if (z <= 2) {
    // z K1 = 1 + Σ q^(k+1) (log q - ψ(k + 1) - ψ(k + 2)) / (k! (k + 1)!), with q = z² / 4
    const double q = z * z / 4;
    double bracket = std::log(q) + (2 * std::numbers::egamma) - 1;
    double sum = 1;
    double term = q;
    for (int k = 1; term > 1e-19; ++k) {
      sum += term * bracket;
      term *= q / (k * (k + 1));
      bracket -= (2.0 * k + 1) / (k * (k + 1));
    }
    return std::exp(z) * sum;
  }
  // The trapezoidal rule on ∫ exp(-s²) (z + s²) / √(2 z + s²) ds over the line; the step leaves 1e-16.
  constexpr double kStep = 0.3;
  static const auto weights = [] {
    std::array<double, 22> all{};
    for (std::size_t k = 0; k < all.size(); ++k)
      all[k] = (k == 0 ? 1 : 2) * kStep * std::exp(-std::pow(kStep * static_cast<double>(k), 2));
    return all;
  }();
  double sum = 0;
  double s = 0;
  for (const double weight : weights) {
    sum += weight * (z + (s * s)) / std::sqrt((2 * z) + (s * s));
    s += kStep;
  }
  return sum;
}

double expm1_over(double a, double x) { return std::abs(a * x) < 1e-17 ? x : std::expm1(a * x) / a; }

std::complex<double> expm1_over(double a, std::complex<double> z) {
  const std::complex<double> w = a * z;
  if (std::abs(w) < 1e-17) return z;
  const double real = (std::expm1(w.real()) * std::cos(w.imag())) - (2 * std::pow(std::sin(w.imag() / 2), 2));
  return std::complex(real, std::exp(w.real()) * std::sin(w.imag())) / a;
}

std::complex<double> exp_remainder(std::complex<double> z) {
  if (std::norm(z) > 0.04) return std::exp(z) - 1.0 - z;
  std::complex<double> sum = 1;
  for (int k = std::norm(z) < 1e-8 ? 5 : 12; k > 2; --k) sum = 1.0 + (sum * z * (1.0 / k));
  return sum * z * z / 2.0;
}

}  // namespace levyfbsde::detail
