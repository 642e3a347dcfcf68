#include "study/study.hpp"

#include <algorithm>
#include <optional>
#include <tuple>

#include "backward.hpp"
#include "bindings.hpp"
#include "forward/verbs/simulation.hpp"
#include "forward/verbs/stability.hpp"
#include "valuation/dual.hpp"
#include "valuation/path_values.hpp"

namespace levyfbsde::bindings {
namespace {

using detail::Study;

Study make_study(const detail::ForwardEquation& equation, std::size_t steps, detail::Times extra,
                 const std::vector<std::tuple<std::size_t, double, bool>>& levels, std::size_t paths,
                 double p, int small_jumps, std::uint64_t seed, int order,
                 const std::optional<FunctionHandle>& observed) {
  detail::StudySettings settings{steps,
                                 std::move(extra),
                                 {},
                                 paths,
                                 p,
                                 static_cast<SmallJumps>(small_jumps),
                                 seed,
                                 order,
                                 observed ? observed->function : nullptr};
  for (const auto& [parts, truncation, adapted] : levels)
    settings.levels.push_back({parts, truncation, adapted});
  return without_gil([&] { return Study(equation, settings); });
}

/// For each level, the five strong errors and the weak one with their standard errors in turn, and then the
/// size of X. With `exact` the reference has no model.
Array run_study(const Study& self, const std::vector<ModelHandle>& models,
                const std::optional<FunctionHandle>& exact, int threads, py::handle progress) {
  const detail::Control control = make_control(threads, progress);
  return to_array(without_gil([&] {
    std::vector<detail::SolutionFunctions> candidates;
    if (exact) candidates.emplace_back(models.at(0).model, exact->function);
    for (const ModelHandle& model : models) candidates.emplace_back(model.model);
    std::vector<double> numbers;
    for (const auto& [x, y, z, gamma, total, size, weak] : self.run(candidates, control)) {
      for (const auto& [value, error] : {x, y, z, gamma, total, weak})
        numbers.insert(numbers.end(), {value, error});
      numbers.push_back(size);
    }
    return numbers;
  }));
}

/// The handles keep them alive.
std::vector<const detail::Hedges*> hedges_of(const std::vector<ModelHandle>& models) {
  std::vector<const detail::Hedges*> hedged_models(models.size());
  std::ranges::transform(models, hedged_models.begin(), [](const auto& one) { return one.ready().get(); });
  return hedged_models;
}

Array path_values(const ModelHandle& model, std::uint64_t seed, std::size_t paths, int threads,
                  py::handle progress) {
  const detail::HedgesPtr hedges = model.ready();
  const detail::Control control = make_control(threads, progress);
  return to_array(without_gil([&] { return detail::path_values(*hedges, seed, paths, control); }));
}

py::tuple differences(const std::vector<std::vector<ModelHandle>>& problems, std::vector<std::size_t> places,
                      std::vector<double> weights, std::vector<std::optional<double>> stopped,
                      std::uint64_t seed, std::size_t paths, int threads, py::handle progress) {
  detail::Differences run{{}, std::move(places), std::move(weights), std::move(stopped)};
  for (const auto& models : problems) run.problems.push_back(hedges_of(models));
  const detail::Control control = make_control(threads, progress);
  auto found = without_gil([&] { return run.sample(seed, paths, control); });
  return py::make_tuple(std::move(found.moments), to_array(std::move(found.values)));
}

}  // namespace

void bind_study(py::module_& module) {
  py::class_<Study>(module, "Study")
      .def(py::init(&make_study))
      .def_property_readonly("work", &Study::work)
      .def("run", &run_study);
  py::class_<detail::DualityGap>(module, "DualityGap")
      .def(py::init([](const ModelHandle& model, std::uint64_t seed) {
        return detail::DualityGap(model.ready(), seed);
      }))
      .def_property_readonly("work", &detail::DualityGap::work)
      .def("samples",
           [](const detail::DualityGap& self, std::size_t paths, int threads, py::handle progress) {
             const detail::Control control = make_control(threads, progress);
             return to_array(without_gil([&] { return self.samples(paths, control); }));
           });
  module.def("path_values", &path_values);
  module.def("differences", &differences);
  module.def("breaks", [](const ProblemHandle& handle) { return handle.problem->breaks; });
  module.def("instability",
             [](const detail::ForwardEquation& equation, const detail::ForwardSettings& settings) {
               return without_gil([&] {
                 const detail::Simulation simulation(equation, settings, detail::Times{equation.horizon});
                 return instability(detail::Dynamics(equation), simulation.level(), settings.paths);
               });
             });
}

}  // namespace levyfbsde::bindings
