#include "backward/driver_slopes.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "backward/backward_step.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

namespace {

std::vector<SlopeTable> tabulate_slopes(const Hedges& hedges) {
  const Model& model = *hedges.model;
  // A small run would not repay the calls, and a superlinear driver is differentiated at each step anyway.
  if (hedges.tables.empty() || model.paths <= 4096 || model.problem->superlinear) return {};
  std::vector<SlopeTable> tables(model.steps());
  BackwardStep backward(hedges, hedges.table_width());
  const Rows rows(2, hedges.table_width());
  double* growth = rows[1];
  for (std::size_t k = 0; k < model.steps(); ++k) {
    Table table(model.slices[k].state, hedges.cells);
    const std::vector<double> nodes = table.nodes(model.problem->dynamics.bounds[0]);
    std::ranges::copy(nodes, rows[0]);
    backward.visit(k, rows.from(), nodes.size(), false);
    if (!backward.try_slopes()) return {};
    combine(growth, nodes.size(), {{model.step(k), backward.driver()[1]}}, 1);
    if (stiff(growth, nodes.size())) return {};
    table.set(backward.driver() + 1, model.problem->driver_slopes->outputs() - 1, 0);
    tables[k] = {std::move(table), backward.peak()};
  }
  return tables;
}

}  // namespace

const std::vector<SlopeTable>& slope_tables(const Hedges& hedges) {
  return hedges.slopes.get([&] { return tabulate_slopes(hedges); });
}

bool stiff(const double* growth, std::size_t n) {
  return std::any_of(growth, growth + n, [](double g) { return std::abs(g - 1) > 0.02; });
}

}  // namespace levyfbsde::detail
