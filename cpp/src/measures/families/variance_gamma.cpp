// The variance gamma process, as the difference of two gamma processes.
#include <cmath>

#include "measures/families/tempered_tails.hpp"

namespace levyfbsde::detail {
namespace {

Measure variance_gamma_measure(const VarianceGamma::Parameters& p) {
  require_positive("sigma", p.sigma);
  require_positive("nu", p.nu);
  require_finite("theta", p.theta);
  // The two mean sizes differ by theta nu, and their product is sigma² nu / 2.
  const double root = p.sigma * std::sqrt(p.nu / 2);
  const double larger = std::hypot(p.theta * p.nu / 2, root) + (std::abs(p.theta) * p.nu / 2);
  const double smaller = root * (root / larger);
  const double up = p.theta > 0 ? larger : smaller;
  const double down = p.theta > 0 ? smaller : larger;
  const Measure both =
      from_tails(gamma_series(p.series), 0, {{1 / p.nu, 1 / up}, {1 / p.nu, -1 / down}}, p.theta);
  // One law, whose increments need one gamma variable in place of two.
  const std::vector<Law>& sides = both.mixture()->laws();
  const Law law{.exponent = [sides](Complex u) { return sides[0].exponent(u) + sides[1].exponent(u); },
                .lowest = sides[0].lowest,
                .highest = sides[1].highest,
                .closed = false,
                .increments = subordinated_increments(gamma_increments(1 / p.nu, p.nu), p.theta, p.sigma)};
  return make_measure(both.mixture()->components(), {law}, p.theta);
}

}  // namespace
}  // namespace levyfbsde::detail

levyfbsde::VarianceGamma::VarianceGamma(const Parameters& parameters)
    : Measure(detail::variance_gamma_measure(parameters)) {}
