// The named measures that are made of gamma, tempered stable or exponential sides.
#include <cmath>
#include <numbers>

#include "runtime/require.hpp"
#include "series/special.hpp"
#include "series/tempered.hpp"

namespace levyfbsde {
namespace {

using detail::require;
using detail::require_finite;
using detail::require_positive;

/// weight exp(-rate |e|) / |e|^(1 + alpha), on the side of zero that the sign of `rate` gives.
/// At alpha = -1 the weight is the mass instead.
struct Tail {
  double weight;
  double rate;
};

Measure from_tails(const detail::SourcePtr& source, double alpha, const std::vector<Tail>& tails,
                   double mean) {
  std::vector<detail::Component> components;
  std::vector<detail::Law> laws;
  for (const auto& [weight, rate] : tails) {
    const double intensity = alpha == -1 ? weight : weight * std::pow(std::abs(rate), alpha);
    components.push_back({.source = source, .scale = 1 / rate, .intensity = intensity});
    laws.push_back(
        {.exponent = [alpha, intensity, by = rate](
                         detail::Complex u) { return intensity * detail::tempered_exponent(alpha, u / by); },
         .lowest = rate > 0 ? -rate : -detail::kUnbounded,
         .highest = rate > 0 ? detail::kUnbounded : -rate,
         .closed = alpha > 0});
  }
  return detail::make_measure(std::move(components), std::move(laws), mean);
}

detail::SourcePtr gamma_series(Series series) {
  require(series != Series::rosinski,
          "series must be inverse, rejection, thinning or bondesson, got rosinski");
  return detail::tempered_series(0, series);
}

detail::SourcePtr stable_series(double alpha, Series series) {
  require(series != Series::bondesson,
          "series must be inverse, rosinski, rejection or thinning, got bondesson");
  return detail::tempered_series(alpha, series);
}

Measure build(const Gamma::Parameters& p) {
  require_positive("shape", p.shape);
  require_positive("rate", p.rate);
  return from_tails(gamma_series(p.series), 0, {{p.shape, p.rate}}, p.shape / p.rate);
}

Measure build(const TemperedStable::Parameters& p) {
  require(p.alpha > 0 && p.alpha < 2, "alpha must be above 0 and below 2, got ", p.alpha,
          p.alpha == 0 ? ": use Gamma for alpha = 0" : "");
  require_positive("delta", p.delta);
  require_positive("rate", p.rate);
  // From alpha = 1 on the jumps have no sum, and the process is the compensated one.
  const double mean = p.alpha < 1 ? p.delta * std::tgamma(1 - p.alpha) * std::pow(p.rate, p.alpha - 1) : 0;
  return from_tails(stable_series(p.alpha, p.series), p.alpha, {{p.delta, p.rate}}, mean);
}

Measure build(const VarianceGamma::Parameters& p) {
  require_positive("sigma", p.sigma);
  require_positive("nu", p.nu);
  require_finite("theta", p.theta);
  // The two mean sizes differ by theta nu, and their product is sigma² nu / 2.
  const double root = p.sigma * std::sqrt(p.nu / 2);
  const double larger = std::hypot(p.theta * p.nu / 2, root) + (std::abs(p.theta) * p.nu / 2);
  const double smaller = root * (root / larger);
  const double up = p.theta > 0 ? larger : smaller;
  const double down = p.theta > 0 ? smaller : larger;
  return from_tails(gamma_series(p.series), 0, {{1 / p.nu, 1 / up}, {1 / p.nu, -1 / down}}, p.theta);
}

Measure build(const CGMY::Parameters& p) {
  require_positive("C", p.C);
  require_positive("G", p.G);
  require_positive("M", p.M);
  require(p.Y >= 0 && p.Y < 2, "Y must be at least 0 and below 2, got ", p.Y);
  // C Γ(1 - Y) (M^(Y - 1) - G^(Y - 1)), without its pole at Y = 1
  const double mean =
      p.C * std::tgamma(2 - p.Y) * std::pow(p.M, p.Y - 1) * detail::expm1_over(p.Y - 1, std::log(p.G / p.M));
  return from_tails(stable_series(p.Y, p.series), p.Y, {{p.C, p.M}, {p.C, -p.G}}, mean);
}

Measure build(const InverseGaussian::Parameters& p) {
  require_positive("mean", p.mean);
  require_positive("shape", p.shape);
  const Tail tail{.weight = std::sqrt(p.shape / (2 * std::numbers::pi)),
                  .rate = p.shape / (2 * p.mean) / p.mean};
  return from_tails(stable_series(0.5, Series::inverse), 0.5, {tail}, p.mean);
}

Measure build(const Kou::Parameters& p) {
  require_finite("intensity", p.intensity);
  require(p.intensity >= 0, "intensity cannot be negative, got ", p.intensity);
  require(p.p_up >= 0 && p.p_up <= 1, "p_up is a probability and must be between 0 and 1, got ", p.p_up);
  require_positive("rate_up", p.rate_up);
  require_positive("rate_down", p.rate_down);
  std::vector<Tail> tails{{p.intensity * p.p_up, p.rate_up}, {p.intensity * (1 - p.p_up), -p.rate_down}};
  const double mean = (tails[0].weight / tails[0].rate) + (tails[1].weight / tails[1].rate);
  std::erase_if(tails, [](const Tail& tail) { return tail.weight == 0; });
  return from_tails(detail::exponential_jumps(), -1, tails, mean);
}

}  // namespace

Gamma::Gamma(const Parameters& parameters) : Measure(build(parameters)) {}
TemperedStable::TemperedStable(const Parameters& parameters) : Measure(build(parameters)) {}
VarianceGamma::VarianceGamma(const Parameters& parameters) : Measure(build(parameters)) {}
CGMY::CGMY(const Parameters& parameters) : Measure(build(parameters)) {}
InverseGaussian::InverseGaussian(const Parameters& parameters) : Measure(build(parameters)) {}
Kou::Kou(const Parameters& parameters) : Measure(build(parameters)) {}

}  // namespace levyfbsde
