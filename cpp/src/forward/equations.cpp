#include "levyfbsde/detail/equations.hpp"

#include <cmath>

#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

void require_shape(const char* name, const FunctionPtr& function, int inputs, int outputs) {
  require(function != nullptr, name, " is missing");
  require(function->inputs() == inputs && function->outputs() == outputs, name, " must map ", inputs,
          " values to ", outputs, ", but maps ", function->inputs(), " to ", function->outputs());
}

}  // namespace

void ForwardEquation::validate() const {
  const int d = dimension();
  require(d > 0, "x0 must have at least one component");
  for (const double x : x0) require(std::isfinite(x), "x0 must be finite, got ", x);
  require(horizon > 0 && std::isfinite(horizon), "T must be positive and finite, got ", horizon);
  require(brownians > 0 && (!diagonal_diffusion || brownians == d), "diffusion cannot have ", brownians,
          " Brownian motions for ", d, " components");
  require_shape("drift", drift, 1 + d, d);
  require_shape("diffusion", diffusion, 1 + d, diagonal_diffusion ? d : d * brownians);
  require(lower.size() == upper.size() && (lower.empty() || std::ssize(lower) == d), "bounds must have ", d,
          " entries on each side, got ", lower.size(), " and ", upper.size());
  for (std::size_t i = 0; i < lower.size(); ++i) {
    require(lower[i] < upper[i], "bounds must have lower below upper, got ", lower[i], " and ", upper[i]);
    require(lower[i] <= x0[i] && x0[i] <= upper[i], d > 1 ? text("x0[", i, "]") : "x0", " = ", x0[i],
            " lies outside bounds = (", lower[i], ", ", upper[i], "); move it inside, or widen them");
  }
  if (levy.empty()) return;
  require(!diagonal_jump || measures() == d, "a diagonal jump needs ", d, " measures in levy, got ",
          measures());
  require_shape("jump", jump, 1 + d, diagonal_jump ? d : d * measures());
}

void BackwardEquation::validate() const {
  forward.validate();
  const int d = forward.dimension();
  const int first_gamma = 2 + d + forward.brownians;
  require_shape("terminal", terminal, d, 1);
  if (driver) require_shape("driver", driver, first_gamma + forward.measures(), 1);
  require(rho.empty() || rho.size() == forward.levy.size(), "rho must have one function for each of the ",
          forward.measures(), " measures, got ", rho.size());
  for (const FunctionPtr& function : rho) require_shape("rho", function, 1, 1);
  if (obstacle) require_shape("obstacle", obstacle, 1 + d, 1);
  require(obstacle || exercise.empty(), "exercise needs an obstacle; give one or leave exercise out");
  for (const double t : exercise) {
    require(t >= 0 && t <= forward.horizon, "exercise must lie within [0, ", forward.horizon, "], got ", t);
  }
}

}  // namespace levyfbsde::detail
