#include "backward.hpp"

#include "bindings.hpp"
#include "fit/cost.hpp"
#include "fit/fit.hpp"
#include "results/diagnostics.hpp"
#include "results/surface.hpp"

namespace levyfbsde::bindings {
namespace {

using detail::Estimate;
using detail::Fit;
using detail::FitSettings;
using detail::Valuation;
using Optional = std::optional<FunctionHandle>;

detail::FunctionPtr unwrap(const Optional& handle) { return handle ? handle->function : nullptr; }

ProblemHandle make_problem(const detail::ForwardEquation& forward, const FunctionHandle& terminal,
                           const Optional& driver, const std::vector<FunctionHandle>& rho,
                           const Optional& obstacle, std::vector<double> exercise, const Optional& boundary,
                           const std::vector<FunctionHandle>& integrand) {
  detail::BackwardEquation equation{forward, terminal.function, unwrap(driver),
                                    {},      unwrap(obstacle),  std::move(exercise)};
  for (const FunctionHandle& weight : rho) equation.rho.push_back(weight.function);
  equation.boundary = unwrap(boundary);
  for (const FunctionHandle& function : integrand) equation.integrand.push_back(function.function);
  return {std::make_shared<detail::Problem>(std::move(equation))};
}

Fit make_fit(const ProblemHandle& problem, const detail::ForwardSettings& forward, int scheme, int kind,
             int degree, int pieces, const Optional& features, double memory, std::size_t parts,
             const std::vector<double>& nodes, double effort, int richness, int threads,
             const std::optional<ModelHandle>& terms_from) {
  const FitSettings settings{forward,
                             static_cast<Scheme>(scheme),
                             {static_cast<detail::BasisChoice::Kind>(kind), degree, pieces, unwrap(features)},
                             memory,
                             parts,
                             nodes,
                             effort,
                             richness,
                             terms_from ? terms_from->model : nullptr};
  const detail::Control control = make_control(threads, Py_None);
  return without_gil([&] { return Fit(problem.problem, settings, control); });
}

ModelHandle run_fit(Fit& self, int threads, py::handle progress, const detail::Survey* survey) {
  const detail::Control control = make_control(threads, progress);
  detail::HedgesPtr hedges = without_gil([&] { return self.run(control, survey); });
  return {hedges->model, hedges};
}

Array evaluate(const ModelHandle& self, int quantity, double correction, bool projected, const Array& t,
               const Array& x, int threads) {
  detail::require(x.size() == t.size() * self.model->problem->dimension(),
                  "x must have a point for each time");
  const detail::Surface surface(self.model, correction, static_cast<detail::Quantity>(quantity), projected);
  Array out({surface.rows(), static_cast<std::size_t>(t.size())});
  const detail::Control control = make_control(threads, Py_None);
  without_gil([&, data = out.mutable_data()] { surface.evaluate(view(t), x.data(), data, control); });
  return out;
}

template <class Member>
auto of_measures(Member member) {
  return [member](const ModelHandle& self) {
    py::list values;
    for (const detail::TruncatedMeasure& measure : self.model->level.measures) values.append(measure.*member);
    return values;
  };
}

void bind_model(py::module_& module) {
  const py::class_<detail::Survey> opaque(module, "Survey");
  py::class_<ModelHandle>(module, "Model")
      .def_static("read",
                  [](const ProblemHandle& problem, const Optional& features, const Array& record) {
                    return ModelHandle{detail::Model::read(problem.problem, unwrap(features), view(record)),
                                       nullptr};
                  })
      .def("write", [](const ModelHandle& self) { return to_array(self.model->write()); })
      .def("evaluate", &evaluate)
      .def("diagnose",
           [](const ModelHandle& self, const Estimate& estimate, std::size_t paths, std::uint64_t seed,
              int threads) {
             const detail::Control control = make_control(threads, Py_None);
             auto [warnings, regression, curvature] =
                 without_gil([&] { return detail::diagnose(*self.ready(), estimate, paths, seed, control); });
             return std::tuple(warnings, regression, curvature);
           })
      .def_property_readonly("basis", [](const ModelHandle& self) { return self.model->description; })
      .def_property_readonly("steered",
                             [](const ModelHandle& self) { return self.model->plan.record().steered; })
      .def_property_readonly("survey", [](const ModelHandle& self) { return self.model->plan.survey; })
      .def_property_readonly("order", [](const ModelHandle& self) { return self.model->level.order; })
      .def_property_readonly("cost", [](const ModelHandle& self) { return detail::path_cost(*self.model); })
      .def_property_readonly("grid", [](const ModelHandle& self) { return to_array(self.model->level.grid); })
      .def_property_readonly("truncations", of_measures(&detail::TruncatedMeasure::truncation))
      .def_property_readonly("gaussian", of_measures(&detail::TruncatedMeasure::gaussian));
}

void bind_valuation(py::module_& module) {
  py::class_<Estimate>(module, "Estimate")
      .def_readonly("means", &Estimate::means)
      .def_readonly("covariances", &Estimate::covariances)
      .def_readonly("fitted", &Estimate::fitted)
      .def_readonly("kurtosis", &Estimate::kurtosis)
      .def_readonly("reward", &Estimate::reward)
      .def_readonly("correction", &Estimate::correction)
      .def_readonly("z", &Estimate::z)
      .def_readonly("gamma", &Estimate::gamma);
  py::class_<Valuation>(module, "Valuation")
      .def(py::init([](const std::vector<ModelHandle>& models, std::uint64_t seed) {
        std::vector<detail::HedgesPtr> hedged_models;
        for (const ModelHandle& model : models) hedged_models.push_back(model.ready());
        return Valuation(std::move(hedged_models), seed);
      }))
      .def_property_readonly("group", &Valuation::group)
      .def("moments",
           [](const Valuation& self, std::size_t first, std::size_t last, int threads, py::handle progress) {
             const detail::Control control = make_control(threads, progress);
             return without_gil([&] { return self.moments(first, last, control); });
           })
      .def("estimate", &Valuation::estimate);
  module.def("answer", [](double value, double variance, double reward) {
    const auto [y0, standard_error] = detail::answer(value, variance, reward);
    return std::pair(y0, standard_error);
  });
}

}  // namespace

void bind_backward(py::module_& module) {
  py::register_local_exception<detail::TooFewPaths>(module, "TooFewPaths", PyExc_ValueError);
  py::class_<ProblemHandle>(module, "Problem")
      .def(py::init(&make_problem))
      .def("scalar",
           [](const ProblemHandle& self, int scheme, int kind) {
             const bool local =
                 static_cast<detail::BasisChoice::Kind>(kind) == detail::BasisChoice::Kind::local;
             return detail::is_scalar(*self.problem, {static_cast<Scheme>(scheme), 1, local});
           })
      .def_property_readonly("linear", [](const ProblemHandle& self) { return self.problem->linear(); });
  bind_model(module);
  py::class_<Fit>(module, "Fit")
      .def(py::init(&make_fit))
      .def_property_readonly("work", &Fit::work)
      .def_property_readonly("cost", &Fit::cost)
      .def_property_readonly("steps", [](const Fit& self) { return self.model().steps(); })
      .def_property_readonly("paths", [](const Fit& self) { return self.model().paths; })
      .def("run", &run_fit);
  bind_valuation(module);
}

}  // namespace levyfbsde::bindings
