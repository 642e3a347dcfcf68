#include "bindings.hpp"

PYBIND11_MODULE(_core, module, pybind11::mod_gil_not_used()) {
  using namespace levyfbsde::bindings;
  bind_runtime(module);
  bind_functions(module);
  bind_measures(module);
  bind_forward(module);
  bind_backward(module);
  bind_study(module);
}
