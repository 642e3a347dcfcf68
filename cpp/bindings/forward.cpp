#include <tuple>

#include "bindings.hpp"
#include "forward/analysis/support.hpp"
#include "forward/flows/compensator.hpp"
#include "forward/verbs/expectation.hpp"
#include "forward/verbs/simulation.hpp"
#include "forward/verbs/stability.hpp"
#include "noise/sobol.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::bindings {
namespace {

using detail::Expectation;
using detail::ForwardEquation;
using detail::ForwardSettings;
using detail::FunctionPtr;
using detail::SampleMoments;
using detail::Simulation;

ForwardEquation make_equation(const std::vector<double>& x0, double horizon, const FunctionPtr& drift,
                              const FunctionPtr& diffusion, const FunctionPtr& jump,
                              const std::vector<Measure>& levy, int brownians, bool diagonal_diffusion,
                              bool diagonal_jump, const std::vector<double>& lower,
                              const std::vector<double>& upper, const FunctionPtr& domain,
                              const detail::Times& monitor,
                              const std::vector<std::pair<detail::Times, FunctionPtr>>& events,
                              const std::vector<FunctionPtr>& changes, const FunctionPtr& intensity,
                              bool compensated, std::vector<std::vector<double>> starts) {
  ForwardEquation equation{
      x0,    horizon, drift,  diffusion, jump, levy,    brownians, diagonal_diffusion, diagonal_jump,
      lower, upper,   domain, monitor,   {},   changes, intensity, compensated};
  for (const auto& [times, event] : events) equation.events.push_back({times, event});
  if (!changes.empty()) equation.jump = nullptr;
  equation.starts = std::move(starts);
  equation.validate();
  return equation;
}

/// The least and the greatest value of each component, between jumps.
std::vector<std::pair<double, double>> reach(const ForwardEquation& equation) {
  const detail::Dynamics dynamics(equation);
  std::vector<std::pair<double, double>> ranges;
  for (std::size_t i = 0; i < equation.x0.size(); ++i) {
    auto& [lower, upper] = ranges.emplace_back(dynamics.bounds[i].lower, dynamics.bounds[i].upper);
    if (dynamics.proportional[i] && equation.x0[i] > 0) lower = std::max(lower, 0.0);
    if (dynamics.proportional[i] && equation.x0[i] < 0) upper = std::min(upper, 0.0);
  }
  return ranges;
}

ForwardSettings make_settings(std::size_t steps, std::size_t paths, std::vector<double> truncations,
                              int small_jumps, int grid, std::uint64_t seed, int order, int sampling) {
  return {steps,
          paths,
          std::move(truncations),
          static_cast<SmallJumps>(small_jumps),
          static_cast<Grid>(grid),
          seed,
          order,
          static_cast<Sampling>(sampling)};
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

Array write(const Simulation& self, std::size_t first, std::size_t last, int threads, py::handle progress,
            std::optional<py::array_t<double, py::array::c_style>> exit_times) {
  Array out = make_output(self, last - first);
  std::vector<double> unwanted(self.stops() && !exit_times ? last - first : 0);
  detail::require(!exit_times || std::cmp_equal(exit_times->size(), last - first),
                  "exit_times must have an entry for each path");
  double* exits = exit_times ? exit_times->mutable_data() : unwanted.data();
  with_control(threads, progress, &Simulation::write, self, first, last, out.mutable_data(), exits);
  return out;
}

Array write_floor(const Simulation& self, int threads) {
  self.require_room(self.paths());
  Array out = make_output(self, self.paths());
  with_control(threads, py::none(), &Simulation::write_floor, self, out.mutable_data());
  return out;
}

py::tuple trajectories(const Simulation& self, int threads, py::handle progress) {
  auto [offsets, t, x, x_before, exit_times] =
      with_control(threads, progress, &Simulation::trajectories, self);
  return py::make_tuple(to_array(std::move(offsets)), to_array(std::move(t)), to_array(std::move(x)),
                        to_array(std::move(x_before)), to_array(std::move(exit_times)));
}

Expectation make_expectation(const ForwardEquation& equation, const FunctionPtr& function,
                             const detail::Times& at, const ForwardSettings& settings,
                             const std::vector<std::pair<std::size_t, std::vector<double>>>& levels,
                             const detail::Times& nodes, const FunctionPtr& controls,
                             const std::vector<double>& slopes, const detail::Times& times,
                             const std::vector<double>& tilt, const std::vector<double>& origins,
                             std::size_t points) {
  const detail::VarianceReduction reduction{
      times,   controls, slopes, tilt.empty() ? std::nullopt : std::optional(detail::Tilt::read(tilt)),
      origins, points};
  std::vector<detail::Refinement> refinements;
  refinements.reserve(levels.size());
  for (const auto& [parts, cuts] : levels) refinements.push_back({parts, cuts});
  return without_gil(
      [&] { return Expectation(equation, function, at, settings, refinements, nodes, reduction); });
}

std::vector<SampleMoments> sample_moments(const Expectation& self, std::size_t first, std::size_t last,
                                          std::size_t unit, int threads, py::handle progress) {
  return with_control(threads, progress, &Expectation::moments, self, first, last, unit);
}

std::vector<double> tilt_toward(const Expectation& self, const std::vector<int>& outputs,
                                const std::vector<double>& usual, const std::vector<double>& floors,
                                int threads) {
  const auto tilt =
      with_control(threads, py::none(), &Expectation::tilt_toward, self, outputs, usual, floors);
  return tilt ? tilt->write() : std::vector<double>();
}

py::array coupled_states(const Expectation& self, std::size_t paths, int threads, py::handle progress) {
  Array rows = to_array(with_control(threads, progress, &Expectation::states, self, paths));
  return rows.reshape({self.levels().size(), rows.size() / self.levels().size() / paths, paths});
}

/// Its arrays are by output, and then by level. Pickles go only to an executor's workers and back.
void bind_moments(py::module_& module) {
  using Numbers = std::vector<double>;
  using State = std::tuple<double, std::size_t, bool, Numbers, Numbers, Numbers, Numbers, double, Numbers>;
  py::class_<SampleMoments>(module, "Moments")
      .def(py::init([](const std::vector<const SampleMoments*>& parts) {
        SampleMoments total;
        for (const SampleMoments* part : parts) total.add(*part);
        return total;
      }))
      .def_property_readonly("paths",
                             [](const SampleMoments& self) { return static_cast<std::size_t>(self.paths); })
      .def_property_readonly("means",
                             [](const SampleMoments& self) {
                               return to_array(self.means).reshape({self.outputs, self.levels()});
                             })
      .def_property_readonly(
          "covariances",
          [](const SampleMoments& self) {
            Numbers values = self.replicates > 0 ? self.between : self.products;
            for (double& value : values)
              value /= self.paths * ((self.replicates > 0 ? self.replicates : self.paths) - 1);
            return to_array(std::move(values)).reshape({self.outputs, self.levels(), self.levels()});
          })
      .def_readonly("replicates", &SampleMoments::replicates)
      .def_property_readonly("standard_errors",
                             [](const SampleMoments& self) {
                               Numbers values(self.outputs);
                               for (std::size_t q = 0; q < values.size(); ++q)
                                 values[q] = self.standard_error(q);
                               return to_array(std::move(values));
                             })
      .def_property_readonly("spreads",
                             [](const SampleMoments& self) {
                               Numbers values(self.outputs);
                               for (std::size_t q = 0; q < values.size(); ++q)
                                 values[q] = std::sqrt(std::abs(self.product(q, 0, 0)) / self.paths);
                               return to_array(std::move(values));
                             })
      .def_property_readonly("kurtosis",
                             [](const SampleMoments& self) {
                               Numbers values(self.outputs);
                               for (std::size_t q = 0; q < values.size(); ++q) values[q] = self.kurtosis(q);
                               return to_array(std::move(values));
                             })
      .def(py::pickle(
          [](const SampleMoments& m) {
            return State{m.paths,  m.outputs, m.controlled, m.means,  m.products,
                         m.thirds, m.fourths, m.replicates, m.between};
          },
          [](State state) {
            SampleMoments m;
            std::tie(m.paths, m.outputs, m.controlled, m.means, m.products, m.thirds, m.fourths, m.replicates,
                     m.between) = std::move(state);
            return m;
          }));
}

void bind_expectation(py::module_& module) {
  using namespace py::literals;
  const std::vector<double> none;
  module.def("scrambling_size", &detail::scrambling_size);
  py::class_<Expectation>(module, "Expectation")
      .def(py::init(&make_expectation), "equation"_a, "function"_a, "at"_a, "settings"_a, "levels"_a,
           "nodes"_a, "controls"_a, "slopes"_a, "times"_a = none, "tilt"_a = none, "origins"_a = none,
           "points"_a = 0)
      .def("moments", &sample_moments)
      .def("states", &coupled_states)
      .def("tilt_toward", &tilt_toward)
      .def_property_readonly("grain", &Expectation::grain)
      .def_property_readonly("replicated", &Expectation::replicated)
      .def_property_readonly("cost", &Expectation::cost)
      .def_property_readonly("steps", [](const Expectation& self) { return self.levels()[0].steps(); })
      .def_property_readonly("truncations",
                             [](const Expectation& self) { return truncations_of(self.levels()[0]); })
      .def_property_readonly("exact",
                             [](const Expectation& self) {
                               return std::ranges::all_of(self.levels()[0].measures,
                                                          [](const auto& cut) { return cut.discarded == 0; });
                             })
      .def_property_readonly(
          "warnings", [](const Expectation& self) { return without_gil([&] { return self.warnings(); }); });
}

}  // namespace

void bind_forward(py::module_& module) {
  using namespace py::literals;
  bind_moments(module);
  bind_expectation(module);
  py::class_<ForwardEquation>(module, "ForwardEquation")
      .def(py::init(&make_equation), "x0"_a, "horizon"_a, "drift"_a, "diffusion"_a, "jump"_a, "levy"_a,
           "brownians"_a, "diagonal_diffusion"_a, "diagonal_jump"_a, "lower"_a, "upper"_a, "domain"_a,
           "monitor"_a, "events"_a, "changes"_a, "intensity"_a, "compensated"_a, "starts"_a)
      .def_readwrite("common_numbers", &ForwardEquation::common_numbers)
      .def_property_readonly("bounded",
                             [](const ForwardEquation& self) { return detail::Dynamics(self).bounded(); })
      .def_property_readonly("reach", &reach)
      .def_property_readonly("breaks",
                             [](const ForwardEquation& self) { return detail::Dynamics(self).breaks; })
      .def_property_readonly(
          "constant_rates",
          [](const ForwardEquation& self) { return has_constant_rates(detail::Dynamics(self)); })
      .def_property_readonly("constant",
                             [](const ForwardEquation& self) { return detail::Dynamics(self).constant(); });
  py::class_<ForwardSettings>(module, "ForwardSettings")
      .def(py::init(&make_settings), "steps"_a, "paths"_a, "truncations"_a, "small_jumps"_a, "grid"_a,
           "seed"_a, "order"_a, "sampling"_a)
      .def_readonly("steps", &ForwardSettings::steps)
      .def_readonly("paths", &ForwardSettings::paths)
      .def_readonly("truncations", &ForwardSettings::truncations)
      .def_readonly("seed", &ForwardSettings::seed);
  py::class_<Simulation>(module, "Simulation")
      .def(py::init(&make_simulation), "equation"_a, "settings"_a, "save_at"_a,
           "start"_a.noconvert() = py::none(), py::keep_alive<1, 5>())
      .def("require_room", &Simulation::require_room)
      .def("write", &write, "first"_a, "last"_a, "threads"_a, "progress"_a,
           "exit_times"_a.noconvert() = py::none())
      .def("write_floor", &write_floor)
      .def("trajectories", &trajectories)
      .def_property_readonly("times", [](const Simulation& self) { return to_array(self.times()); })
      .def_property_readonly("steps", &Simulation::steps)
      .def_property_readonly("strip", &Simulation::strip)
      .def_property_readonly("truncations",
                             [](const Simulation& self) { return truncations_of(self.level()); })
      .def_property_readonly(
          "warnings", [](const Simulation& self) { return without_gil([&] { return self.warnings(); }); });
  module.def("quadrature_error", [](const ForwardEquation& equation, const ForwardSettings& settings) {
    return without_gil([&] {
      const Simulation simulation(equation, settings, detail::Times{equation.horizon});
      return quadrature_error(detail::Dynamics(equation), simulation.level());
    });
  });
  module.def("instability", [](const ForwardEquation& equation, const ForwardSettings& settings) {
    return without_gil([&] {
      const Simulation simulation(equation, settings, detail::Times{equation.horizon});
      return instability(detail::Dynamics(equation), simulation.level(), settings.paths);
    });
  });
}

}  // namespace levyfbsde::bindings
