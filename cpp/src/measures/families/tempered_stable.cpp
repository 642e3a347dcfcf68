// One-sided tempered stable jumps.
#include <cmath>

#include "measures/families/tempered_tails.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

Measure tempered_stable_measure(const TemperedStable::Parameters& p) {
  require(p.alpha > 0 && p.alpha < 2, "alpha must be above 0 and below 2, got ", p.alpha,
          p.alpha == 0 ? ": use Gamma for alpha = 0" : "");
  require_positive("delta", p.delta);
  require_positive("rate", p.rate);
  // From alpha = 1 on the jumps have no sum, and the process is the compensated one.
  const double mean = p.alpha < 1 ? p.delta * std::tgamma(1 - p.alpha) * std::pow(p.rate, p.alpha - 1) : 0;
  return from_tails(stable_series(p.alpha, p.series), p.alpha, {{p.delta, p.rate}}, mean);
}

}  // namespace
}  // namespace levyfbsde::detail

levyfbsde::TemperedStable::TemperedStable(const Parameters& parameters)
    : Measure(detail::tempered_stable_measure(parameters)) {}
