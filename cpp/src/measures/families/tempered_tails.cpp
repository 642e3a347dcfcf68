#include "measures/families/tempered_tails.hpp"

#include <cmath>
#include <numbers>

#include "runtime/require.hpp"

namespace levyfbsde::detail {

Measure from_tails(const RepresentationPtr& source, double alpha, const std::vector<Tail>& tails,
                   double mean) {
  std::vector<Component> components;
  std::vector<Law> laws;
  for (const auto& [weight, rate] : tails) {
    const double intensity = alpha == -1 ? weight : weight * std::pow(std::abs(rate), alpha);
    components.push_back({.source = source, .scale = 1 / rate, .intensity = intensity});
    laws.push_back({.exponent = [alpha, intensity, by = rate](
                                    Complex u) { return intensity * tempered_exponent(alpha, u / by); },
                    .lowest = rate > 0 ? -rate : -kUnbounded,
                    .highest = rate > 0 ? kUnbounded : -rate,
                    .closed = alpha > 0});
    if (alpha == 0) laws.back().increments = gamma_increments(weight, 1 / rate);
    if (alpha == 0.5) {
      const double own_mean = std::copysign(weight * std::sqrt(std::numbers::pi / std::abs(rate)), rate);
      laws.back().increments = inverse_gaussian_increments(own_mean, 2 * std::numbers::pi * weight * weight);
    }
  }
  return make_measure(std::move(components), std::move(laws), mean);
}

RepresentationPtr gamma_series(Series series) {
  require(series != Series::rosinski,
          "series must be inverse, rejection, thinning or bondesson, got rosinski");
  return tempered_series(0, series);
}

RepresentationPtr stable_series(double alpha, Series series) {
  require(series != Series::bondesson,
          "series must be inverse, rosinski, rejection or thinning, got bondesson");
  return tempered_series(alpha, series);
}

}  // namespace levyfbsde::detail
