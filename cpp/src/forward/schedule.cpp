#include "forward/schedule.hpp"

#include <algorithm>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

// A grid takes times that are 1e-12 T apart for one.
Schedule::Schedule(const ForwardEquation& equation) : rounding_(2.5e-12 * equation.horizon) {
  const auto add = [&](const std::vector<double>& times, const FunctionPtr& event) {
    // Behind those whose times differ by rounding alone, so that events keep the order in which they were
    // given.
    for (const double t : times)
      occurrences_.insert(std::ranges::upper_bound(occurrences_, t + (rounding_ / 8), {}, &Occurrence::time),
                          {t, event});
  };
  for (const auto& [times, function] : equation.events) add(times, function);
  add(equation.monitor, nullptr);
}

std::span<const Schedule::Occurrence> Schedule::due(double start, double end) const {
  const auto after = [&](double t) {
    return std::ranges::upper_bound(occurrences_, t + rounding_, {}, &Occurrence::time);
  };
  return {start < 0 ? occurrences_.begin() : after(start), after(end)};
}

bool apply_events(std::span<const Schedule::Occurrence> due, const std::vector<Interval>& bounds,
                  double* const* point, double* const* spare, std::size_t n) {
  const auto d = static_cast<int>(bounds.size());
  bool any = false;
  for (const auto& [t, event] : due) {
    if (!event) continue;
    any = true;
    if (n == 0) break;
    fill(point[0], n, t);
    evaluate_checked(*event, point, spare, n, t, d);
    for (int i = 0; i < d; ++i) {
      for (std::size_t p = 0; bounds[i].bounded() && p < n; ++p) {
        if (bounds[i].holds(spare[i][p])) continue;
        throw NumericalError(text(event->name(), " at t = ", t, " takes x = ", describe(point + 1, d, p),
                                  " to ", describe(spare, d, p), ", outside the bounds (", bounds[i].lower,
                                  ", ", bounds[i].upper,
                                  ") within which the process stays; clip its result to them"));
      }
    }
    for (int i = 0; i < d; ++i) std::copy_n(spare[i], n, point[1 + i]);
  }
  return any;
}

}  // namespace levyfbsde::detail
