#include "forward/equations.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "forward/schedule.hpp"
#include "measures/truncated.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

void require_jumps(const ForwardEquation& equation) {
  const int d = equation.dimension();
  const int k = equation.measures();
  require(k > 0 || (!equation.intensity && equation.changes.empty()),
          equation.intensity ? "intensity" : "a jump of (t, x, e)",
          " needs levy; give a measure, such as CompoundPoisson(1, 1) for jumps of size 1");
  if (k == 0) return;
  if (equation.changes.empty()) {
    const int columns = equation.size_components();
    require(!equation.diagonal_jump || columns == d, "a diagonal jump needs ", d, " measures in levy, got ",
            columns);
    require_shape("jump", equation.jump, 1 + d, equation.diagonal_jump ? d : d * columns);
  }
  require(equation.changes.empty() || std::ssize(equation.changes) == k,
          "jump must have a function of (t, x, e) for each of the ", k, " measures, got ",
          equation.changes.size());
  if (equation.intensity)
    require_shape("intensity", equation.intensity, 1 + d, equation.intensity->outputs() == 1 ? 1 : k);
  for (int j = 0; j < k; ++j) {
    const Measure& measure = equation.levy[j];
    if (!equation.changes.empty())
      require_shape("jump", equation.changes[j], 1 + d + std::max(measure.dimension(), 1), d);
    if (j > 0 && identity(measure) == identity(equation.levy[j - 1])) continue;
    const std::string name = k > 1 ? text("levy[", j, "]") : "levy";
    require(equation.compensated || has_finite_variation(measure),
            "compensated=False needs jumps of finite variation, but the small jumps of ", name,
            " have no sum; leave them compensated");
    require(!equation.compensated || !equation.changes.empty() || can_be_compensated(measure),
            "the sizes of ", name,
            " have no mean, so their jumps cannot be compensated; set compensated=False");
  }
}

}  // namespace

void require_shape(const char* name, const FunctionPtr& function, int inputs, int outputs) {
  require(function != nullptr, name, " is missing");
  require(function->inputs() == inputs && function->outputs() == outputs, name, " must map ", inputs,
          " values to ", outputs, ", but maps ", function->inputs(), " to ", function->outputs());
}

void require_times(const char* name, const std::vector<double>& times, double horizon) {
  for (const double t : times)
    require(t >= 0 && (t <= horizon || same_time(t, horizon, horizon)), name, " must lie within [0, ",
            horizon, "], got ", t);
}

int ForwardEquation::size_components() const {
  int count = 0;
  for (const Measure& measure : levy) count += std::max(measure.dimension(), 1);
  return count;
}

bool ForwardEquation::has_general_jumps() const {
  return !changes.empty() || intensity || std::ranges::any_of(levy, &Measure::dimension);
}

const std::vector<double>& ForwardEquation::start_of(std::size_t path) const {
  const double share = std::fmod(static_cast<double>(path) * std::numbers::phi, 1.0);
  return starts.empty() ? x0 : starts[static_cast<std::size_t>(share * static_cast<double>(starts.size()))];
}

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
  require_jumps(*this);
  require(domain || monitor.empty(), "monitor needs a domain; give one, or leave monitor out");
  if (domain) require_shape("domain", domain, 1 + d, std::max(domain->outputs(), 1));
  require_times("monitor", monitor, horizon);
  for (const ScheduledEvent& event : events) {
    require_shape("the function of an event", event.function, 1 + d, d);
    require_times("the times of events", event.times, horizon);
  }
}

}  // namespace levyfbsde::detail
