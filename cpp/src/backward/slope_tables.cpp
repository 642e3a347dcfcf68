#include "backward/slope_tables.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "backward/slice_reader.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

namespace {

std::vector<SlopeTable> tabulate_slopes(const Hedges& hedges) {
  constexpr std::size_t kFewPaths = 4096;  // whose valuation would not repay the calls
  const Model& model = *hedges.model;
  // A superlinear driver is differentiated at each step anyway, and that of a system reads other tables.
  if (hedges.tables.empty() || model.paths <= kFewPaths || model.problem->superlinear ||
      model.problem->components() > 1)
    return {};
  std::vector<SlopeTable> tables(model.steps());
  SliceReader reader(hedges, model.plan.valuation, hedges.table_width());
  const Rows rows(2, hedges.table_width());
  double* growth = rows[1];
  for (std::size_t k = 0; k < model.steps(); ++k) {
    StateTable table(model.slices[k].state, hedges.cells);
    const std::vector<double> nodes = table.nodes(model.problem->dynamics.bounds[0]);
    std::ranges::copy(nodes, rows[0]);
    const auto tangent = reader.driver.attempt(reader.visit(k, rows.from(), nodes.size(), Detail::hedges).at);
    if (!tangent) return {};
    combine(growth, nodes.size(), {{model.step(k), tangent->slope_in_y}}, 1);
    if (stiff(growth, nodes.size())) return {};
    std::vector slopes{tangent->slope_in_y};
    slopes.insert(slopes.end(), tangent->slopes,
                  tangent->slopes + model.problem->driver_slopes->outputs() - 2);
    table.set(slopes.data(), slopes.size(), 0);
    tables[k] = {std::move(table), arithmetic().largest_size(tangent->value, nodes.size())};
  }
  return tables;
}

}  // namespace

const std::vector<SlopeTable>& slope_tables(const Hedges& hedges) {
  return hedges.slopes->get([&] { return tabulate_slopes(hedges); });
}

bool stiff(const double* growth, std::size_t n) {
  constexpr double kStiff = 0.02;  // a slope that is wholly wrong then moves the step by 1% of the driver
  return std::any_of(growth, growth + n, [](double g) { return std::abs(g - 1) > kStiff; });
}

}  // namespace levyfbsde::detail
