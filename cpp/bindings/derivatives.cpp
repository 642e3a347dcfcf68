// What `sensitivities` needs: sums over batches of paths, of values and of their derivatives.
#include <optional>
#include <tuple>

#include "adjoint/sweep.hpp"
#include "bindings.hpp"
#include "forward/verbs/expectation.hpp"
#include "measures/size_rule.hpp"
#include "valuation/path_values.hpp"

namespace levyfbsde::bindings {

namespace {

using detail::AdjointSweep;
using detail::Lifted;
using detail::LiftedProblem;

using Indices = py::array_t<std::size_t, py::array::c_style | py::array::forcecast>;

template <class Numbers>
auto copied(const Numbers& array) {
  return std::vector(array.data(), array.data() + array.size());
}

Lifted make_lifted(const detail::FunctionPtr& function, std::size_t first, const Array& constants,
                   const std::vector<Array>& tables, std::vector<double> widths, bool controlled) {
  return {function,
          first,
          copied(constants),
          detail::transformed(tables, [](const Array& one) { return detail::Piecewise::read(view(one)); }),
          std::move(widths),
          controlled};
}

/// `functions` are those of a LiftedProblem, in its order.
LiftedProblem make_lifted_problem(
    const std::array<std::optional<Lifted>, 9>& functions, const std::vector<Lifted>& events,
    const std::vector<Lifted>& changes,
    const std::vector<std::optional<std::tuple<std::size_t, Array, int, double>>>& measures,
    const std::vector<bool>& logarithmic, const std::vector<bool>& roots, std::size_t slots) {
  const auto& [drift, diffusion, jump, domain, payoff, driver, boundary, obstacle, ceiling] = functions;
  LiftedProblem problem{drift,   diffusion, jump,    domain, payoff,      driver, boundary, obstacle,
                        ceiling, events,    changes, {},     logarithmic, roots,  slots};
  for (const auto& one : measures) {
    std::optional<detail::MeasureSlots>& own = problem.measures.emplace_back();
    if (one) own = detail::MeasureSlots{get<0>(*one), copied(get<1>(*one)), get<2>(*one), get<3>(*one)};
  }
  return problem;
}

/// A level has the three arrays of its slopes, its rules, its smoothing, whether it extrapolates, and a model
/// or None.
std::unique_ptr<AdjointSweep> make_sweep(
    const detail::Expectation& paths, const LiftedProblem& problem,
    const std::vector<std::tuple<Indices, Indices, Array, Array, double, bool, py::object>>& levels,
    const detail::FunctionPtr& controls, const detail::Times& times) {
  std::vector<AdjointSweep::Setting> settings;
  settings.reserve(levels.size());
  for (const auto& [starts, places, values, rules, smoothing, extrapolates, model] : levels)
    settings.push_back({{copied(starts), copied(places), copied(values)},
                        copied(rules),
                        smoothing,
                        extrapolates,
                        model.is_none() ? nullptr : hedges_of(model)});
  return with_control(1, py::none(), [&](const auto&) {
    return std::make_unique<AdjointSweep>(paths, problem, settings, AdjointSweep::Controls{controls, times});
  });
}

void bind_adjoint(py::module_& module) {
  py::class_<LiftedProblem>(module, "LiftedProblem").def(py::init(&make_lifted_problem));
  module.def("gauss_rule", [](const Array& sizes, const Array& masses, std::size_t nodes) {
    auto rule = detail::gauss_rule({{copied(sizes)}, copied(masses)}, nodes);
    return py::make_tuple(to_array(std::move(rule.sizes[0])), to_array(std::move(rule.masses)));
  });
  py::class_<Lifted>(module, "Lifted").def(py::init(&make_lifted));
  py::class_<AdjointSweep>(module, "AdjointSweep")
      .def(py::init(&make_sweep))
      .def("sums", [](const AdjointSweep& self, std::uint64_t seed, std::size_t points,
                      detail::Batches batches, int threads, py::handle progress) {
        return to_array(with_control(threads, progress, &AdjointSweep::sums, self, seed, points, batches));
      });
  module.def("proportional",
             [](const detail::ForwardEquation& equation) { return detail::Dynamics(equation).proportional; });
  module.def("cell_rule", [](const detail::Truncated& series, bool kept, const Array& edges) {
    auto rule = without_gil([&, own = copied(edges)] {
      return cell_rule(series, kept ? detail::Part::kept : detail::Part::discarded, own);
    });
    return py::make_tuple(to_array(std::move(rule.sizes)), to_array(std::move(rule.weights)));
  });
}

}  // namespace

void bind_derivatives(py::module_& module) {
  using detail::Batches;
  py::class_<Batches>(module, "Batches").def(py::init<std::size_t, std::size_t, std::size_t>());
  module.def("path_values", [](const std::vector<py::object>& models, std::uint64_t seed, std::size_t points,
                               Batches batches, int threads, py::handle progress) {
    std::vector<const detail::Hedges*> hedges(models.size());  // which the handles keep alive
    std::ranges::transform(models, hedges.begin(), [](py::handle one) { return hedges_of(one).get(); });
    return to_array(with_control(threads, progress, detail::path_values, hedges, seed, points, batches));
  });
  module.def("output_sums",
             [](const detail::Expectation& run, Batches batches, int threads, py::handle progress) {
               return to_array(with_control(threads, progress, &detail::Expectation::sums, run, batches));
             });
  bind_adjoint(module);
}

}  // namespace levyfbsde::bindings
