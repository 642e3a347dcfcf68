#include "model/problem.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "forward/breaks.hpp"
#include "functions/derivative.hpp"
#include "functions/graph.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

BackwardEquation validated(BackwardEquation equation) {
  equation.validate();
  return equation;
}

bool has_dear_calls(const BackwardEquation& equation) {
  std::vector<FunctionPtr> functions{equation.driver, equation.obstacle};
  functions.insert(functions.end(), equation.rho.begin(), equation.rho.end());
  if (equation.forward.dimension() > 1) functions.push_back(equation.terminal);  // it serves as a feature
  return std::ranges::any_of(functions, [](const FunctionPtr& f) { return f && f->wants_wide_tiles(); });
}

/// Whether no slope reads an input from `first` on.
bool has_constant_slopes(const Function& slopes, int first) {
  const Graph* graph = slopes.graph();
  if (graph == nullptr) return false;
  const auto uses = graph->uses(std::span(graph->outputs).subspan(1));
  return std::all_of(uses.begin() + first, uses.begin() + graph->inputs(), [](int n) { return n == 0; });
}

bool grows_faster_than_z(const Problem& problem) {
  const Function& driver = *problem.equation.driver;
  const int d = problem.dimension();
  constexpr std::array kSizes{1e6, 1e9, -1e6, -1e9};
  const Rows rows(driver.inputs() + 1, kSizes.size());
  for (int i = 0; i < d; ++i) fill(rows[1 + i], kSizes.size(), problem.equation.forward.x0[i]);
  fill(rows[1 + d], kSizes.size(), 1);
  for (int i = 0; i < problem.brownians(); ++i) std::ranges::copy(kSizes, rows[2 + d + i]);
  double* f = rows[driver.inputs()];
  if (!driver.attempt(rows.from(), &f, kSizes.size())) return false;
  return !(std::abs(f[1]) <= 1e4 * std::abs(f[0]) && std::abs(f[3]) <= 1e4 * std::abs(f[2]));
}

}  // namespace

Problem::Problem(BackwardEquation given)
    : equation(validated(std::move(given))),
      dynamics(equation.forward),
      breaks(settle_breaks(equation, dynamics.breaks)),
      tiling(dimension(), dynamics.wants_wide_tiles || has_dear_calls(equation)),
      driver_slopes(equation.driver ? with_gradient(equation.driver, 1 + dimension()) : nullptr),
      driver_slope_in_y(equation.driver ? with_gradient(equation.driver, 1 + dimension(), 1) : nullptr),
      diffusion(brownians()),
      jump(measures()),
      affine_(!driver_slopes || has_constant_slopes(*driver_slopes, 1 + dimension())) {
  for (const Block& block : dynamics.blocks) {
    const auto loading = [&](const Entry& entry) {
      return Loading{block.components[entry.row],
                     entry.source < 0 ? -1 : static_cast<int>(sources) + entry.source, entry.value};
    };
    for (const Entry& entry : block.diffusion)
      diffusion[block.brownians[entry.column]].push_back(loading(entry));
    for (const Entry& entry : block.jump) jump[block.measures[entry.column]].push_back(loading(entry));
    sources += block.names.size();
  }
  superlinear = reads_z() && grows_faster_than_z(*this);
}

bool Problem::reads(int first, int count) const {
  return equation.driver &&
         std::ranges::any_of(iota(count, first), [&](int i) { return equation.driver->reads(i); });
}

}  // namespace levyfbsde::detail
