#include "bindings.hpp"
#include "forward/simulation.hpp"

namespace levyfbsde::bindings {
namespace {

using detail::ForwardEquation;
using detail::ForwardSettings;
using detail::Simulation;

ForwardEquation make_equation(std::vector<double> x0, double horizon, const FunctionHandle& drift,
                              const FunctionHandle& diffusion, const FunctionHandle& jump,
                              std::vector<Measure> levy, int brownians, bool diagonal_diffusion,
                              bool diagonal_jump, std::vector<double> lower, std::vector<double> upper) {
  ForwardEquation equation{std::move(x0), horizon,          drift.function,  diffusion.function,
                           jump.function, std::move(levy),  brownians,       diagonal_diffusion,
                           diagonal_jump, std::move(lower), std::move(upper)};
  equation.validate();
  return equation;
}

ForwardSettings make_settings(std::size_t steps, std::size_t paths, std::vector<double> truncations,
                              int small_jumps, int grid, std::uint64_t seed, int order) {
  return {steps, paths, std::move(truncations), static_cast<SmallJumps>(small_jumps), static_cast<Grid>(grid),
          seed,  order};
}

Simulation make_simulation(const ForwardEquation& equation, const ForwardSettings& settings,
                           const std::optional<Array>& save_at,
                           const std::optional<py::array_t<double, py::array::c_style>>& start) {
  std::optional<detail::Times> times;
  if (save_at) times.emplace(save_at->data(), save_at->data() + save_at->size());
  return without_gil([&] {
    return Simulation(equation, settings, times, start ? view(*start) : std::span<const double>());
  });
}

Array make_output(const Simulation& self, std::size_t paths) {
  return Array({static_cast<std::size_t>(self.dimension()), self.times().size(), paths});
}

Array write(const Simulation& self, std::size_t first, std::size_t last, int threads, py::handle progress) {
  Array out = make_output(self, last - first);
  const detail::Control control = make_control(threads, progress);
  without_gil([&, data = out.mutable_data()] { self.write(first, last, data, control); });
  return out;
}

Array write_floor(const Simulation& self, int threads) {
  self.require_room(self.paths());
  Array out = make_output(self, self.paths());
  const detail::Control control = make_control(threads, py::none());
  without_gil([&, data = out.mutable_data()] { self.write_floor(data, control); });
  return out;
}

py::tuple trajectories(const Simulation& self, int threads, py::handle progress) {
  const detail::Control control = make_control(threads, progress);
  auto [offsets, t, x, x_before] = without_gil([&] { return self.trajectories(control); });
  return py::make_tuple(to_array(std::move(offsets)), to_array(std::move(t)), to_array(std::move(x)),
                        to_array(std::move(x_before)));
}

std::vector<double> truncations(const Simulation& self) {
  std::vector<double> result;
  for (const detail::TruncatedMeasure& measure : self.measures()) result.push_back(measure.truncation);
  return result;
}

}  // namespace

void bind_forward(py::module_& module) {
  using namespace py::literals;
  py::class_<ForwardEquation>(module, "ForwardEquation")
      .def(py::init(&make_equation), "x0"_a, "horizon"_a, "drift"_a, "diffusion"_a, "jump"_a, "levy"_a,
           "brownians"_a, "diagonal_diffusion"_a, "diagonal_jump"_a, "lower"_a, "upper"_a)
      .def_property_readonly("bounded",
                             [](const ForwardEquation& self) { return detail::Dynamics(self).bounded(); })
      .def_property_readonly("constant",
                             [](const ForwardEquation& self) { return detail::Dynamics(self).constant(); });
  py::class_<ForwardSettings>(module, "ForwardSettings")
      .def(py::init(&make_settings), "steps"_a, "paths"_a, "truncations"_a, "small_jumps"_a, "grid"_a,
           "seed"_a, "order"_a)
      .def_readonly("steps", &ForwardSettings::steps)
      .def_readonly("paths", &ForwardSettings::paths)
      .def_readonly("truncations", &ForwardSettings::truncations)
      .def_readonly("seed", &ForwardSettings::seed);
  py::class_<Simulation>(module, "Simulation")
      .def(py::init(&make_simulation), "equation"_a, "settings"_a, "save_at"_a,
           "start"_a.noconvert() = py::none(), py::keep_alive<1, 5>())
      .def("require_room", &Simulation::require_room)
      .def("write", &write)
      .def("write_floor", &write_floor)
      .def("trajectories", &trajectories)
      .def_property_readonly("times", [](const Simulation& self) { return to_array(self.times()); })
      .def_property_readonly("steps", &Simulation::steps)
      .def_property_readonly("strip", &Simulation::strip)
      .def_property_readonly("truncations", &truncations)
      .def_property_readonly(
          "warnings", [](const Simulation& self) { return without_gil([&] { return self.warnings(); }); });
}

}  // namespace levyfbsde::bindings
