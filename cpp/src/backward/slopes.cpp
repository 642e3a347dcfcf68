#include "backward/slopes.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "backward/stage.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

std::vector<SlopeTable> tabulate_slopes(const Guide& guide) {
  const Model& model = *guide.model;
  // A small run would not repay the calls, and a superlinear driver is differentiated at each step anyway.
  if (guide.tables.empty() || model.paths <= 4096 || model.problem->superlinear) return {};
  std::vector<SlopeTable> tables(model.steps());
  Stage stage(guide, guide.table_width());
  const Rows rows(2, guide.table_width());
  double* growth = rows[1];
  for (std::size_t k = 0; k < model.steps(); ++k) {
    Table table(model.slices[k].state, guide.cells);
    const std::vector<double> nodes = table.nodes();
    std::ranges::copy(nodes, rows[0]);
    stage.visit(k, rows.from(), nodes.size(), false);
    if (!stage.try_slopes()) return {};
    combine(growth, nodes.size(), {{model.step(k), stage.driver()[1]}}, 1);
    if (stiff(growth, nodes.size())) return {};
    table.set(stage.driver() + 1, model.problem->driver_slopes->outputs() - 1, Table::Tails::flat);
    tables[k] = {std::move(table), stage.peak()};
  }
  return tables;
}

bool stiff(const double* growth, std::size_t n) {
  return std::any_of(growth, growth + n, [](double g) { return std::abs(g - 1) > 0.02; });
}

}  // namespace levyfbsde::detail
