// Kou's double exponential jumps.
#include <cmath>

#include "measures/families/tempered_tails.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

Measure kou_measure(const Kou::Parameters& p) {
  require_finite("intensity", p.intensity);
  require(p.intensity >= 0, "intensity cannot be negative, got ", p.intensity);
  require(p.p_up >= 0 && p.p_up <= 1, "p_up is a probability and must be between 0 and 1, got ", p.p_up);
  require_positive("rate_up", p.rate_up);
  require_positive("rate_down", p.rate_down);
  std::vector<Tail> tails{{p.intensity * p.p_up, p.rate_up}, {p.intensity * (1 - p.p_up), -p.rate_down}};
  const double mean = (tails[0].weight / tails[0].rate) + (tails[1].weight / tails[1].rate);
  std::erase_if(tails, [](const Tail& tail) { return tail.weight == 0; });
  return from_tails(exponential_jumps(), -1, tails, mean);
}

}  // namespace
}  // namespace levyfbsde::detail

levyfbsde::Kou::Kou(const Parameters& parameters) : Measure(detail::kou_measure(parameters)) {}
