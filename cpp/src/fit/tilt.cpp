#include "fit/tilt.hpp"

#include <algorithm>
#include <cmath>

#include "forward/verbs/cross_entropy.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

bool vanishes_with_y(const Model& model) {
  const FunctionPtr& driver = model.problem->equation.driver;
  if (!driver) return true;
  const Rows rows(driver->inputs() + 1, model.steps());
  std::copy_n(model.level.grid.begin(), model.steps(), rows[0]);
  driver->evaluate(rows.from(), rows.from(driver->inputs()), model.steps());
  return arithmetic().largest_size(rows[driver->inputs()], model.steps()) == 0;
}

}  // namespace

std::vector<double> find_tilt(const Model& model, std::uint64_t seed, const Control& control) {
  constexpr double kMostPaying = 0.003;  // beyond which hedges do more
  const Problem& problem = *model.problem;
  if (!vanishes_with_y(model)) return {};
  const auto run = [&](Ensemble& ensemble, const Level& level, std::size_t n, double* const* out) {
    for (std::size_t k = 0; k < level.steps(); ++k) ensemble.advance(k);
    const double* exits = ensemble.stepper(0).exit_times();
    const FunctionPtr& boundary = problem.equation.boundary;
    const Rows rows(2, n);  // t, and what an exit pays
    std::vector<const double*> point{rows[0]};
    point.insert(point.end(), ensemble.x(), ensemble.x() + problem.dimension());
    for (std::size_t p = 0; exits != nullptr && p < n; ++p)
      rows[0][p] = std::min(exits[p], level.grid.back());
    if (!problem.equation.terminal->attempt(ensemble.x(), out, n)) fill(out[0], n, 0);
    if (boundary && !boundary->attempt(point.data(), rows.from(1), n)) fill(rows[1], n, 0);
    for (std::size_t p = 0; exits != nullptr && p < n; ++p)
      out[0][p] = std::isinf(exits[p]) ? out[0][p] : rows[1][p];
  };
  const bool wide = problem.equation.terminal->wants_wide_tiles();
  const std::optional<Tilt> tilt =
      find_tilt(problem.dynamics, model.level, {run, {0}, wide}, kMostPaying, seed, control);
  return tilt ? tilt->write() : std::vector<double>();
}

}  // namespace levyfbsde::detail
