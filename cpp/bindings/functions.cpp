#include <algorithm>
#include <iterator>
#include <string>
#include <utility>
#include <vector>

#include "bindings.hpp"
#include "functions/tape.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::bindings {
namespace {

using detail::require;

/// A thread that Python does not know would get a new state for every call, which takes several system calls.
void keep_thread_state() {
  if (PyGILState_GetThisThreadState() != nullptr) return;
  const PyGILState_STATE outer = PyGILState_Ensure();
  detail::before_rest([outer, state = PyEval_SaveThread()] {
    PyEval_RestoreThread(state);
    PyGILState_Release(outer);
  });
}

/// A Python function that could not be traced. It takes the GIL, from whichever thread calls it.
class Callback final : public detail::Function {
 public:
  Callback(std::string name, std::vector<bool> reads, int outputs, py::object callback)
      : Function(std::move(name), static_cast<int>(reads.size()), outputs),
        reads_(std::move(reads)),
        callback_(callback.release()) {}

  ~Callback() override {
    const PyGILState_STATE state = PyGILState_Ensure();
    Py_DECREF(callback_.ptr());
    PyGILState_Release(state);
  }

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    if (n == 0) return;
    // The function may keep or overwrite its arguments, so it gets a copy, made while others have the GIL.
    std::vector<double> points;
    points.reserve(inputs() * n);
    for (int i = 0; i < inputs(); ++i) points.insert(points.end(), in[i], in[i] + n);
    keep_thread_state();
    const py::gil_scoped_acquire gil;
    const auto values = callback_(to_array(std::move(points)).reshape({inputs(), -1})).cast<Array>();
    require(std::cmp_equal(values.size(), outputs() * n), name(), " must give ", outputs(),
            " values for each of ", n, " points, but gave ", values.size(), " in all");
    for (int j = 0; j < outputs(); ++j) std::copy_n(values.data() + (j * n), n, out[j]);
  }

  [[nodiscard]] bool reads(int input) const override { return reads_.at(input); }
  [[nodiscard]] bool wants_wide_tiles() const override { return true; }

 private:
  std::vector<bool> reads_;
  py::handle callback_;
};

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

}  // namespace

void bind_functions(py::module_& module) {
  py::list ops;
  for (const auto& [name, arity] : detail::kOps) ops.append(py::make_tuple(name, arity));
  module.attr("OPS") = ops;

  using Codes = py::array_t<int, py::array::c_style | py::array::forcecast>;
  py::class_<FunctionHandle>(module, "Function")
      .def_static("from_graph",
                  [](std::string name, int inputs, const Codes& nodes, const Array& values,
                     const std::vector<int>& outputs) {
                    return FunctionHandle{detail::compile(
                        std::move(name), detail::Graph::parse(inputs, view(nodes), view(values), outputs))};
                  })
      .def_static("from_callback",
                  [](std::string name, std::vector<bool> reads, int outputs, py::object callback) {
                    return FunctionHandle{std::make_shared<Callback>(std::move(name), std::move(reads),
                                                                     outputs, std::move(callback))};
                  })
      .def_property_readonly("inputs", [](const FunctionHandle& self) { return self.function->inputs(); })
      .def_property_readonly("outputs", [](const FunctionHandle& self) { return self.function->outputs(); })
      .def("reads",
           [](const FunctionHandle& self, int input) {
             return input >= 0 && input < self.function->inputs() && self.function->reads(input);
           })
      .def("__call__", &call);
}

}  // namespace levyfbsde::bindings
