#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "bindings.hpp"
#include "functions/expression.hpp"
#include "functions/interpolation.hpp"
#include "functions/interval.hpp"
#include "functions/tape.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::bindings {
namespace {

using detail::require;

Array call(const FunctionHandle& self, const Array& points) {
  const detail::Function& function = *self.function;
  require(points.ndim() == 2 && points.shape(0) == function.inputs(), function.name(), " takes ",
          function.inputs(), " rows of points");
  const auto n = static_cast<std::size_t>(points.shape(1));
  const detail::Rows in(function.inputs(), n);
  const detail::Rows out(function.outputs(), n);
  for (std::size_t i = 0; i < in.size(); ++i) std::copy_n(points.data() + (i * n), n, in[i]);
  function.evaluate(in.from(), out.from(), n);
  Array values({out.size(), n});
  for (std::size_t j = 0; j < out.size(); ++j) std::copy_n(out[j], n, values.mutable_data() + (j * n));
  return values;
}

/// A row of lower and a row of upper bounds on the outputs. A callback has none.
py::array ranges(const FunctionHandle& self) {
  const std::size_t count = self.function->outputs();
  const detail::Graph* graph = self.function->graph();
  std::vector<detail::Interval> nodes(self.function->inputs());
  if (graph != nullptr) nodes = enclose(*graph, nodes);
  std::vector<double> bounds(2 * count);
  for (std::size_t j = 0; j < count; ++j) {
    const detail::Interval range = graph != nullptr ? nodes[graph->outputs[j]] : detail::Interval();
    bounds[j] = range.lower;
    bounds[count + j] = range.upper;
  }
  return to_array(std::move(bounds)).reshape({std::size_t{2}, count});
}

}  // namespace

void bind_functions(py::module_& module) {
  py::list ops;
  for (const auto& [name, arity] : std::span(detail::kOps).first(detail::kTracedOps))
    ops.append(py::make_tuple(name, arity));
  module.attr("OPS") = ops;

  module.def("interpolate",
             [](const Array& rows, const Array& columns, const Array& values, const std::string& kind) {
               std::vector<double> numbers;
               detail::interpolate(view(rows), view(columns), view(values), kind)->write(numbers);
               return to_array(std::move(numbers));
             });

  using Codes = py::array_t<int, py::array::c_style | py::array::forcecast>;
  py::class_<FunctionHandle>(module, "Function")
      .def_static("from_graph",
                  [](std::string name, int inputs, const Codes& nodes, const Array& values,
                     const std::vector<int>& outputs) {
                    return FunctionHandle{detail::compile(
                        std::move(name), detail::Graph::parse(inputs, view(nodes), view(values), outputs))};
                  })
      .def_static("from_callback",
                  [](std::string name, std::vector<bool> reads, int outputs, const py::object& calling) {
                    return FunctionHandle{make_callback(std::move(name), std::move(reads), outputs, calling)};
                  })
      .def_property_readonly("inputs", [](const FunctionHandle& self) { return self.function->inputs(); })
      .def_property_readonly("outputs", [](const FunctionHandle& self) { return self.function->outputs(); })
      .def("reads",
           [](const FunctionHandle& self, int input) {
             return input >= 0 && input < self.function->inputs() && self.function->reads(input);
           })
      .def("with_calls",
           [](const FunctionHandle& self, const std::vector<detail::FunctionPtr>& calls) {
             return FunctionHandle{detail::with_calls(*self.function, calls)};
           })
      .def("ranges", &ranges)
      .def("__call__", &call);
}

}  // namespace levyfbsde::bindings
