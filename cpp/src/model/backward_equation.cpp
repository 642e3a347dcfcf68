// Checks that the parts of a backward equation fit together.
#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "forward/equations.hpp"
#include "measures/truncated.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

namespace {

/// For a change of y as large as e, k falls like some power of e, of which the small jumps must have a
/// moment.
void require_integrable(const Function& integrand, const ForwardEquation& forward, const Measure& measure) {
  constexpr std::array kSizes{1e-4, 1e-6, -1e-4, -1e-6};
  const Rows in(integrand.inputs(), kSizes.size());
  const Rows out(1, kSizes.size());
  for (int i = 0; i < forward.dimension(); ++i) std::fill_n(in[1 + i], kSizes.size(), forward.x0[i]);
  for (int i = 1 + forward.dimension(); i < integrand.inputs(); ++i) std::ranges::copy(kSizes, in[i]);
  if (is_finite(measure) || !integrand.attempt(in.from(), out.from(), kSizes.size())) return;
  for (const std::size_t i : {0, 2}) {
    const bool taken = measure.dimension() > 0 || jump_sign(measure) * kSizes[i] >= 0;
    if (!taken || !(std::abs(out[0][i + 1]) > 1e-14)) continue;  // rounding is no sign of a power
    const double power = std::log(std::abs(out[0][i] / out[0][i + 1])) / std::log(kSizes[0] / kSizes[1]);
    require(power > 0.02 && std::isfinite(measure.discarded(1, std::min(power - 0.01, 2.0))),
            integrand.name(), " is not integrable at e = 0: it falls like |e|^",
            std::round(100 * power) / 100,
            ", of which the small jumps of levy have no sum; make it vanish faster, as change² and change * "
            "e do");
  }
}

}  // namespace

void BackwardEquation::validate() const {
  forward.validate();
  const int d = forward.dimension();
  const int k = terminal ? std::max(components(), 1) : 1;
  require_shape("terminal", terminal, d, k);
  const int arguments = k * (1 + forward.brownians + forward.measures());
  if (driver) require_shape("driver", driver, 1 + d + arguments + held, k);
  require(rho.empty() || rho.size() == forward.levy.size(), "rho must have one function for each of the ",
          forward.measures(), " measures, got ", rho.size());
  for (const auto& [name, function] : {std::pair("obstacle", obstacle), {"ceiling", ceiling}}) {
    if (function) require_shape(name, function, 1 + d + (function->inputs() > 1 + d ? k : 0), k);
  }
  require(obstacle || ceiling || exercise.empty(),
          "exercise needs an obstacle or a ceiling; give one or leave exercise out");
  require_times("exercise", exercise, forward.horizon);
  require(forward.domain || !boundary, "boundary needs a domain; give the SDE one, or leave boundary out");
  if (boundary) require_shape("boundary", boundary, 1 + d, k);
  require(rho.empty() || integrand.empty(),
          "give rho or integrand, not both: rho(e) is the integrand rho(e) * change");
  require(integrand.empty() || integrand.size() == forward.levy.size(),
          "integrand must have one function for each of the ", forward.measures(), " measures, got ",
          integrand.size());
  for (std::size_t j = 0; j < forward.levy.size(); ++j) {
    const int sizes = std::max(forward.levy[j].dimension(), 1);
    if (!rho.empty()) require_shape("rho", rho[j], sizes, 1);
    if (!integrand.empty()) require_shape("integrand", integrand[j], 2 + d + sizes, 1);
    if (!integrand.empty()) require_integrable(*integrand[j], forward, forward.levy[j]);
    require(std::isfinite(forward.levy[j].moment(2)),
            "a backward equation needs jumps with a variance, which levy",
            forward.measures() > 1 ? text("[", j, "]") : "",
            " lacks; use CGMY in place of Stable, or sizes with lighter "
            "tails, or take the mean of a bounded function with expectation");
  }
}

}  // namespace levyfbsde::detail
