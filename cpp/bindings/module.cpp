// The extension module, and what it says about the machine.
#include "bindings.hpp"
#include "kernels/dispatch.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/limits.hpp"

namespace levyfbsde::bindings {

namespace {

/// What each poll of this thread's runs calls, or null. See _support/deadline.py, which keeps it alive.
thread_local PyObject* watch = nullptr;

}  // namespace

detail::Control make_control(int threads, py::handle progress) {
  // Fixed now, so that a change of OpenMP's setting during the run cannot outgrow per-thread buffers.
  return {.threads = detail::thread_count({.threads = threads, .poll = {}}), .poll = [progress](double work) {
            const Gil gil;
            if (PyErr_CheckSignals() != 0) throw py::error_already_set();
            if (watch != nullptr) call_python(watch, py::tuple());
            if (!progress.is_none()) call_python(progress, py::make_tuple(work));
          }};
}

PYBIND11_MODULE(_core, module, py::mod_gil_not_used()) {
  const auto& numerical =
      py::register_exception<NumericalError>(module, "NumericalError", PyExc_ArithmeticError);
  numerical.attr("__module__") = "levyfbsde";
  numerical.attr("__doc__") = "A run went non-finite or did not converge.";
  py::register_local_exception_translator([](std::exception_ptr error) {
    try {
      std::rethrow_exception(std::move(error));
    } catch (const MemoryError& e) {
      py::set_error(PyExc_MemoryError, e.what());
    }
  });
  detail::set_serial_poll([] {
    if (watch == nullptr) return;
    const Gil gil;
    call_python(watch, py::tuple());
  });
  module.def("watch", [] { return py::reinterpret_borrow<py::object>(watch != nullptr ? watch : Py_None); });
  module.def("set_watch", [](py::handle function) { watch = function.is_none() ? nullptr : function.ptr(); });
  module.def("active_isa", [] { return detail::isa_name(detail::active_isa()); });
  module.def("supported_isas", &detail::supported_isas);
  module.def("has_openmp", &detail::has_openmp);
  module.def("default_threads", [] { return detail::thread_count({}); });
  module.def("require_memory", &detail::require_memory);
  module.attr("version") = LEVYFBSDE_VERSION;
#ifdef __clang__
  module.attr("compiler") = "Clang " __clang_version__;
#elif defined(__GNUC__)
  module.attr("compiler") = "GCC " __VERSION__;
#elif defined(_MSC_VER)
  module.attr("compiler") = "MSVC " + std::to_string(_MSC_VER);
#else
  module.attr("compiler") = "unknown";
#endif
  bind_functions(module);
  bind_measures(module);
  bind_forward(module);
  bind_backward(module);
  bind_derivatives(module);
}

}  // namespace levyfbsde::bindings
