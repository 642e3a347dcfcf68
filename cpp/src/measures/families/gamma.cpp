// The gamma process.
#include "measures/families/tempered_tails.hpp"

namespace levyfbsde::detail {
namespace {

Measure gamma_measure(const Gamma::Parameters& p) {
  require_positive("shape", p.shape);
  require_positive("rate", p.rate);
  return from_tails(gamma_series(p.series), 0, {{p.shape, p.rate}}, p.shape / p.rate);
}

}  // namespace
}  // namespace levyfbsde::detail

levyfbsde::Gamma::Gamma(const Parameters& parameters) : Measure(detail::gamma_measure(parameters)) {}
