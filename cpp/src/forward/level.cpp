#include "forward/level.hpp"

#include <algorithm>

#include "runtime/require.hpp"

namespace levyfbsde::detail {

double Level::longest_step() const {
  double longest = 0;
  for (std::size_t k = 0; k < steps(); ++k) longest = std::max(longest, grid[k + 1] - grid[k]);
  return longest;
}

bool replaces_small_jumps(const Measure& measure, SmallJumps small_jumps) {
  if (small_jumps == SmallJumps::automatic) return has_gaussian_limit(measure);
  return small_jumps == SmallJumps::gaussian && measure.discarded(1) > 0;
}

TruncatedMeasure exact_measure(const ForwardEquation& equation, int measure, double truncation) {
  const Measure& whole = equation.levy[measure];
  return {truncate(whole, 0), truncation, 0, true, equation.compensated ? -whole.mean() : 0, {{1}}, true};
}

void require_feasible(const Level& level, double paths) { require_feasible(level, paths, level.steps()); }

void require_feasible(const Level& level, double paths, std::size_t steps) {
  constexpr double kMostSteps = 1e16;  // years of a core's time
  const double all = paths * static_cast<double>(steps);
  require(all < kMostSteps, paths, " paths of ", steps, " steps make ", all,
          " steps in all, which could never finish; use fewer paths or steps");
  double terms = 0;
  double truncation = 0;
  for (const TruncatedMeasure& cut : level.measures) {
    terms += cut.series->rate() * level.grid.back() * paths;
    truncation = std::max(truncation, cut.truncation);
  }
  require_feasible(terms, truncation);
}

}  // namespace levyfbsde::detail
