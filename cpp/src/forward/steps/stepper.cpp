#include "forward/steps/stepper.hpp"

#include <algorithm>
#include <cmath>

#include "functions/checked.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

void Stepper::report(const Dynamics& dynamics, const Block& block, double t, const double* const* start,
                     std::size_t p, std::size_t path) const {
  const int d = dynamics.equation.dimension();
  const Rows point(1 + block.components.size(), 1);
  const Rows sources(block.names.size(), 1);
  point[0][0] = t;
  bool finite_state = true;
  for (std::size_t i = 0; i < block.components.size(); ++i) {
    finite_state &= std::isfinite(point[1 + i][0] = x_[block.components[i]][path] = start[i][p]);
  }
  if (finite_state) block.evaluate(point.from(), sources.from(), 1);
  for (const auto& [name, entries] :
       {std::pair("drift", &block.drift), {"diffusion", &block.diffusion}, {"jump", &block.jump}}) {
    for (const Entry& entry : *entries) {
      const double value = entry.source < 0 ? 0 : (entry.value * sources[entry.source][0]) + entry.offset;
      if (!std::isfinite(value)) report_not_finite(name, value, t, x_.data(), d, path);
    }
  }
  throw NumericalError(
      text("the state overflowed in the step from t = ", t, ", x = ", describe(x_.data(), d, path),
           ", or a coefficient is not finite close by; use more steps, or a drift, diffusion and "
           "jump that grow less quickly. If one holds a root or a logarithm, give the SDE "
           "bounds=(lower, upper) within which the exact process stays"));
}

}  // namespace levyfbsde::detail
