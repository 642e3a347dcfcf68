// What the files of the Python extension share.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <functional>
#include <memory>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "interpreter.hpp"
#include "levyfbsde/detail/function.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
struct Hedges;
}

namespace levyfbsde::bindings {

namespace py = pybind11;

using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;

/// What Python holds as `_core.Function`.
struct FunctionHandle {
  detail::FunctionPtr function;
};

/// A Python function that could not be traced. `calling` is a `Calling` of _tracing/coefficients.py.
detail::FunctionPtr make_callback(std::string name, std::vector<bool> reads, int outputs,
                                  const py::object& calling);

/// A Control that raises a pending KeyboardInterrupt and, unless it is None, calls `progress(work)`.
/// `progress` must outlive the run.
detail::Control make_control(int threads, py::handle progress);

/// Calls work(arguments..., control) without the GIL.
template <class Work, class... Arguments>
auto with_control(int threads, py::handle progress, const Work& work, const Arguments&... arguments) {
  const detail::Control control = make_control(threads, progress);
  return without_gil([&] { return std::invoke(work, arguments..., control); });
}

template <class T, int kFlags>
std::span<const T> view(const py::array_t<T, kFlags>& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}

/// Hands a vector over to NumPy without copying it.
template <class T>
py::array_t<T> to_array(std::vector<T> values) {
  auto owned = std::make_unique<std::vector<T>>(std::move(values));
  const py::capsule owner(owned.get(), [](void* p) { delete static_cast<std::vector<T>*>(p); });
  const auto* held = owned.release();
  return py::array_t<T>(static_cast<py::ssize_t>(held->size()), held->data(), owner);
}

/// Those of a `_core.Model`.
std::shared_ptr<const detail::Hedges> hedges_of(py::handle model);

void bind_functions(py::module_& module);
void bind_measures(py::module_& module);
void bind_forward(py::module_& module);
void bind_backward(py::module_& module);
void bind_derivatives(py::module_& module);

}  // namespace levyfbsde::bindings

/// A parameter of this type takes a `_core.Function`, or None for null.
template <>
class pybind11::detail::type_caster<levyfbsde::detail::FunctionPtr> {
  PYBIND11_TYPE_CASTER(levyfbsde::detail::FunctionPtr, const_name("Function | None"));

  bool load(handle source, bool /*convert*/) {
    using levyfbsde::bindings::FunctionHandle;
    if (!isinstance<FunctionHandle>(source)) return source.is_none();
    value = source.cast<const FunctionHandle&>().function;
    return true;
  }
};
