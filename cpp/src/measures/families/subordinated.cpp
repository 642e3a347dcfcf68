// A Brownian motion that runs on a subordinator's jumps.
#include <cmath>

#include "measures/mixture.hpp"
#include "measures/vector_sizes.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

Measure subordinated_measure(const Subordinated::Parameters& p) {
  require(p.clock.dimension() == 0 && is_subordinator(p.clock),
          "clock must be a subordinator, with no negative jumps and of finite variation, such as Gamma or "
          "InverseGaussian");
  require(std::isfinite(p.clock.moment(1)),
          "clock must have a mean, which a stable subordinator lacks: use "
          "TemperedStable");
  return with_vector_sizes(p.clock, normal_sizes(p.mean, p.cov));
}

}  // namespace
}  // namespace levyfbsde::detail

levyfbsde::Subordinated::Subordinated(const Parameters& parameters)
    : Measure(detail::subordinated_measure(parameters)) {}
