#include <cmath>
#include <numbers>

#include "measures/mixture.hpp"
#include "measures/series/inverse_series.hpp"
#include "numerics/special_functions.hpp"
#include "runtime/require.hpp"

namespace levyfbsde {
namespace {

using detail::Complex;

/// In units of 1 / rate a side is (delta rate / π) z K1(z) exp(z - e) / e², with z = alpha e / rate.
detail::Component side(const NIG::Parameters& p, double sign) {
  const double rate = p.alpha - (sign * p.beta);
  const double ratio = p.alpha / rate;
  const auto log_tempering = [ratio](double t) {
    const double e = std::exp(t);
    return std::log(detail::scaled_bessel_k1(ratio * e)) - e;
  };
  return {.source = detail::inverse_series(1, log_tempering, -38 - std::log(ratio)),
          .scale = sign / rate,
          .intensity = p.delta * rate / std::numbers::pi};
}

Measure build(const NIG::Parameters& p) {
  detail::require_positive("alpha", p.alpha);
  detail::require(std::abs(p.beta) < p.alpha, "beta must be smaller in size than alpha = ", p.alpha, ", got ",
                  p.beta);
  detail::require_positive("delta", p.delta);
  const double up = p.alpha - p.beta;
  const double down = p.alpha + p.beta;
  const double gamma = std::sqrt(up) * std::sqrt(down);
  const auto exponent = [=](Complex u) {
    // delta (gamma - root - w beta / gamma), with both differences divided out
    const Complex w(-u.imag(), u.real());
    const Complex sum = gamma + (std::sqrt(up - w) * std::sqrt(down + w));
    return p.delta * w * (w / sum) * (1.0 + (p.beta / gamma * ((2 * p.beta) + w) / sum));
  };
  const auto increments = detail::subordinated_increments(
      detail::inverse_gaussian_increments(p.delta / gamma, p.delta * p.delta), p.beta, 1);
  return detail::make_measure(
      {side(p, 1), side(p, -1)},
      {{.exponent = exponent, .lowest = -up, .highest = down, .increments = increments}},
      p.delta * p.beta / gamma);
}

}  // namespace

NIG::NIG(const Parameters& parameters) : Measure(build(parameters)) {}

}  // namespace levyfbsde
