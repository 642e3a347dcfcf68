// Problems and their models, and all that takes a model: valuations, bounds and studies.
#include <algorithm>
#include <optional>
#include <tuple>

#include "bindings.hpp"
#include "fit/cost.hpp"
#include "fit/fit.hpp"
#include "hedges/hedges.hpp"
#include "results/actions.hpp"
#include "results/closed_loop.hpp"
#include "results/control_loss.hpp"
#include "results/diagnostics.hpp"
#include "results/exercise_loss.hpp"
#include "results/reach.hpp"
#include "results/refined_steps.hpp"
#include "results/start_values.hpp"
#include "runtime/lazy.hpp"
#include "study/study.hpp"
#include "valuation/dual.hpp"

namespace levyfbsde::bindings {
namespace {

using detail::DualityGap;
using detail::Fit;
using detail::FunctionPtr;
using detail::Problem;
using detail::ProblemPtr;
using detail::StartEstimate;
using detail::Study;
using detail::Valuation;

/// What Python holds as `_core.Model`. A model that was read gets its hedges on first use, since it may lack
/// the functions for them.
struct PathsHandle {
  detail::StoredPathsPtr stored;
};

struct ModelHandle {
  detail::ModelPtr model;
  detail::HedgesPtr hedges;
  std::shared_ptr<detail::Lazy<detail::HedgesPtr>> completed =
      std::make_shared<detail::Lazy<detail::HedgesPtr>>();

  std::shared_ptr<detail::Lazy<std::unique_ptr<detail::RefinedSteps>>> refinement =
      std::make_shared<detail::Lazy<std::unique_ptr<detail::RefinedSteps>>>();
  std::shared_ptr<detail::Reach> reach = std::make_shared<detail::Reach>(model);

  [[nodiscard]] const detail::RefinedSteps& steps() const {
    return *refinement->get([this] { return std::make_unique<detail::RefinedSteps>(model); });
  }
  [[nodiscard]] detail::HedgesPtr ready() const {
    return hedges ? hedges : completed->get([this] { return detail::Hedges::complete(model); });
  }
};

/// The same functions and hedges, for paths from one point.
ModelHandle model_at(const ModelHandle& self, const std::vector<double>& x0) {
  auto model = std::make_shared<detail::Model>(*self.model);
  model->problem = self.model->problem->at(x0);
  auto hedges = std::make_shared<detail::Hedges>(*self.ready());
  hedges->model = model;
  for (detail::Hedges& component : hedges->components) component.model = model;
  return {model, hedges};
}

/// `reading` has the drift, the diffusion, the jump, the intensity and the changes, where they take the
/// feedback.
ProblemPtr make_problem(detail::ForwardEquation forward, const FunctionPtr& terminal,
                        const FunctionPtr& driver, const std::vector<FunctionPtr>& rho,
                        const FunctionPtr& obstacle, const detail::Times& exercise,
                        const FunctionPtr& boundary, const std::vector<FunctionPtr>& integrand,
                        const FunctionPtr& ceiling, const std::vector<FunctionPtr>& reading,
                        const detail::ControlSet& controls) {
  std::vector places{&forward.drift, &forward.diffusion, &forward.jump, &forward.intensity};
  for (FunctionPtr& change : forward.changes) places.push_back(&change);
  for (std::size_t i = 0; i < reading.size(); ++i) {
    if (reading[i]) *places.at(i) = reading[i];
  }
  return std::make_shared<Problem>(detail::BackwardEquation{
      forward, terminal, driver, rho, obstacle, exercise, boundary, integrand, ceiling, controls});
}

Fit make_fit(const ProblemPtr& problem, const detail::ForwardSettings& forward, int scheme, int kind,
             int degree, int pieces, const FunctionPtr& features, double memory, std::size_t parts,
             const std::vector<double>& nodes, double effort, int richness, int threads,
             const std::optional<ModelHandle>& terms_from) {
  const detail::BasisChoice basis{static_cast<detail::BasisChoice::Kind>(kind), degree, pieces, features};
  const detail::ModelPtr terms = terms_from ? terms_from->model : nullptr;
  const detail::FitSettings settings{
      forward, static_cast<Scheme>(scheme), basis, memory, parts, nodes, effort, richness, terms};
  return with_control(threads, py::none(),
                      [&](const auto& control) { return Fit(problem, settings, control); });
}

py::tuple run_fit(Fit& self, int threads, py::handle progress, std::optional<detail::Survey> survey,
                  const PathsHandle* paths, const ModelHandle* settled) {
  detail::Inheritance inherited{std::move(survey), paths != nullptr ? paths->stored : nullptr,
                                settled != nullptr ? settled->ready() : nullptr};
  const auto hedges =
      with_control(threads, progress, [&](const auto& control) { return self.run(control, inherited); });
  return py::make_tuple(ModelHandle{hedges->model, hedges}, PathsHandle{inherited.paths});
}

Array evaluate(const ModelHandle& self, int quantity, const std::vector<double>& correction, bool projected,
               bool refined, const Array& t, const Array& x, int threads) {
  detail::require(x.size() == t.size() * self.model->problem->dimension(),
                  "x must have a point for each time");
  const detail::Surface surface(self.model, correction, static_cast<detail::Quantity>(quantity), projected);
  Array out({surface.rows(), static_cast<std::size_t>(t.size())});
  double* values = out.mutable_data();
  with_control(threads, py::none(), [&, times = view(t), states = x.data()](const auto& control) {
    if (!refined) return surface.evaluate(times, states, values, control);
    self.steps().evaluate(surface, times, states, values, control);
  });
  return out;
}

/// One of a solution's functions of (t, x), for another problem to call.
class SolutionFunction final : public detail::Function {
 public:
  SolutionFunction(ModelHandle handle, detail::Surface surface, bool refined)
      : Function("a solution's function", 1 + handle.model->problem->dimension(),
                 static_cast<int>(surface.rows())),
        handle_(std::move(handle)),
        surface_(std::move(surface)),
        refined_(refined) {}

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    constexpr double kBeyond = 1e-6;  // of the horizon, as far as a difference in t reaches
    if (n == 0) return;
    std::vector<double> rows((inputs() + outputs()) * n);
    for (int i = 0; i < inputs(); ++i) std::copy_n(in[i], n, &rows[i * n]);
    const std::span times(rows.data(), n);
    const double horizon = handle_.model->level.grid.back();
    for (double& t : times) t = t > horizon && t < (1 + kBeyond) * horizon ? horizon : t;
    double* values = &rows[inputs() * n];
    const detail::Control control{.threads = 1, .poll = {}};
    refined_ ? handle_.steps().evaluate(surface_, times, &rows[n], values, control)
             : surface_.evaluate(times, &rows[n], values, control);
    for (int i = 0; i < outputs(); ++i) std::copy_n(values + (i * n), n, out[i]);
  }

 private:
  ModelHandle handle_;
  detail::Surface surface_;
  bool refined_;
};

FunctionHandle as_function(const ModelHandle& self, int quantity, const std::vector<double>& correction,
                           bool projected, bool refined) {
  detail::Surface surface(self.model, correction, static_cast<detail::Quantity>(quantity), projected);
  return {std::make_shared<SolutionFunction>(self, std::move(surface), refined)};
}

std::optional<std::string> doubt(const ModelHandle& self, bool exact_end, const Array& t, const Array& x) {
  detail::require(x.size() == t.size() * self.model->problem->dimension(),
                  "x must have a point for each time");
  return with_control(1, py::none(), &detail::Reach::doubt, *self.reach, exact_end, view(t), x.data());
}

py::tuple diagnose_model(const ModelHandle& self, const StartEstimate& estimate, std::size_t paths,
                         std::uint64_t seed, int threads) {
  const auto [warnings, regression] = with_control(threads, py::none(), [&](const auto& control) {
    return detail::diagnose(*self.ready(), estimate, paths, seed, control);
  });
  return py::make_tuple(warnings, regression);
}

/// A mean and its standard error, for each component.
std::vector<std::pair<double, double>> exercise_loss_of(const ModelHandle& self, std::size_t paths,
                                                        std::uint64_t seed, int threads) {
  const auto losses = with_control(threads, py::none(), [&](const auto& control) {
    return detail::measure_exercise_loss(*self.ready(), paths, seed, control);
  });
  return detail::transformed(losses, [](const auto& one) { return std::pair(one.value, one.noise); });
}

double control_loss_of(const ModelHandle& self, const ModelHandle& judge, std::size_t paths,
                       std::uint64_t seed, int threads) {
  return with_control(threads, py::none(), [&](const auto& control) {
    return detail::control_loss(*self.ready(), *judge.model, paths, seed, control);
  });
}

/// `values` has a row for each component.
Array act_at_start(const ModelHandle& self, const Array& values) {
  const std::size_t count = self.model->problem->components();
  const std::size_t n = values.size() / count;
  const detail::Rows rows(count, n);
  for (std::size_t i = 0; i < count; ++i) std::copy_n(values.data() + (i * n), n, rows[i]);
  with_control(1, py::none(), [&](const auto&) { detail::act_at_start(*self.model, rows.from(), n); });
  Array out({count, n});
  for (std::size_t i = 0; i < count; ++i) std::copy_n(rows[i], n, out.mutable_data() + (i * n));
  return out;
}

py::array_t<int> actions_of(const ModelHandle& self, std::size_t k, bool before_events, bool projected,
                            const Array& x,
                            const py::array_t<int, py::array::c_style | py::array::forcecast>& components,
                            int threads) {
  const std::span<const int> followed(components.data(), components.size());
  const std::vector<int> next = with_control(threads, py::none(), detail::actions, *self.model, k,
                                             before_events, projected, view(x), followed);
  return py::array_t<int>(std::ssize(next), next.data());
}

/// For each level, the five strong errors and the weak one with their standard errors in turn, and then the
/// size of X. With `exact` the reference has no model.
Array run_study(const Study& self, const std::vector<ModelHandle>& models, const FunctionPtr& exact,
                int threads, py::handle progress) {
  return to_array(with_control(threads, progress, [&](const detail::Control& control) {
    std::vector<detail::SolutionFunctions> candidates;
    if (exact) candidates.emplace_back(models.at(0).model, exact);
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

Array value_starts(const std::vector<ModelHandle>& models, const Array& states, bool to_horizon,
                   std::uint64_t seed, int threads, py::handle progress) {
  std::vector<const detail::Hedges*> hedges(models.size());  // which the handles keep alive
  std::ranges::transform(models, hedges.begin(), [](const auto& one) { return one.ready().get(); });
  return to_array(
      with_control(threads, progress, detail::start_values, hedges, view(states), to_horizon, seed));
}

void bind_model(py::module_& module) {
  const py::class_<detail::Survey> survey(module, "Survey");
  const py::class_<PathsHandle> paths(module, "StoredPaths");
  py::class_<ModelHandle>(module, "Model")
      .def("at", &model_at)
      .def_static("read",
                  [](const ProblemPtr& problem, const FunctionPtr& features, const Array& record) {
                    return ModelHandle{detail::Model::read(problem, features, view(record)), nullptr};
                  })
      .def("write", [](const ModelHandle& self) { return to_array(self.model->write()); })
      .def("evaluate", &evaluate)
      .def("function", &as_function)
      .def("write_steps",
           [](const ModelHandle& self) {
             return to_array(with_control(0, py::none(), &detail::RefinedSteps::write, self.steps()));
           })
      .def("read_steps",
           [](const ModelHandle& self, const Array& record) { self.steps().read(view(record)); })
      .def("closed_loop", [](const ModelHandle& self) { return detail::closed_loop(self.model); })
      .def("act_at_start", &act_at_start)
      .def("actions", &actions_of)
      .def_property_readonly("exercise",
                             [](const ModelHandle& self) {
                               return std::pair(self.model->exercise_before, self.model->exercise);
                             })
      .def("doubt", &doubt)
      .def("diagnose", &diagnose_model)
      .def("exercise_loss", &exercise_loss_of)
      .def("control_loss", &control_loss_of)
      .def_property_readonly("basis", [](const ModelHandle& self) { return self.model->description; })
      .def_property_readonly("steered",
                             [](const ModelHandle& self) { return self.model->plan.record().steered; })
      .def_property_readonly("tilted",
                             [](const ModelHandle& self) { return !self.model->plan.record().tilt.empty(); })
      .def_property_readonly("corrects_first_step",
                             [](const ModelHandle& self) { return detail::corrects_first_step(*self.model); })
      .def_property_readonly("survey", [](const ModelHandle& self) { return self.model->plan.survey; })
      .def_property_readonly("order", [](const ModelHandle& self) { return self.model->level.order; })
      .def_property_readonly("cost", [](const ModelHandle& self) { return detail::path_cost(*self.model); })
      .def_property_readonly("grid", [](const ModelHandle& self) { return to_array(self.model->level.grid); })
      .def_property_readonly("truncations",
                             [](const ModelHandle& self) { return truncations_of(self.model->level); });
}

void bind_valuation(py::module_& module) {
  py::class_<StartEstimate>(module, "StartEstimate")
      .def_readonly("means", &StartEstimate::means)
      .def_readonly("covariances", &StartEstimate::covariances)
      .def_readonly("fitted", &StartEstimate::fitted)
      .def_readonly("kurtosis", &StartEstimate::kurtosis)
      .def_readonly("spread", &StartEstimate::spread)
      .def_readonly("weight_variance", &StartEstimate::weight_variance)
      .def_readonly("reward", &StartEstimate::reward)
      .def_readonly("correction", &StartEstimate::correction)
      .def_readonly("z", &StartEstimate::z)
      .def_readonly("gamma", &StartEstimate::gamma);
  py::class_<Valuation>(module, "Valuation")
      .def(py::init([](const std::vector<ModelHandle>& models, std::uint64_t seed, std::size_t points) {
        std::vector<detail::HedgesPtr> hedged_models;
        for (const ModelHandle& model : models) hedged_models.push_back(model.ready());
        return Valuation(std::move(hedged_models), seed, points);
      }))
      .def_property_readonly("group", &Valuation::group)
      .def("moments",
           [](const Valuation& self, std::size_t first, std::size_t last, int threads, py::handle progress) {
             return with_control(threads, progress, &Valuation::moments, self, first, last);
           })
      .def("estimate", &Valuation::estimate);
  module.def("answer", [](double value, double variance, double reward) {
    const auto [y0, standard_error] = detail::answer(value, variance, reward);
    return std::pair(y0, standard_error);
  });
  py::class_<DualityGap>(module, "DualityGap")
      .def(py::init(
          [](const ModelHandle& model, std::uint64_t seed) { return DualityGap(model.ready(), seed); }))
      .def_property_readonly("work", &DualityGap::work)
      .def("samples", [](const DualityGap& self, std::size_t paths, int threads, py::handle progress) {
        return to_array(with_control(threads, progress, &DualityGap::samples, self, paths));
      });
  module.def("start_values", &value_starts);
  module.def("start_gammas", [](const ModelHandle& model, std::size_t batches, std::size_t paths,
                                std::uint64_t seed, int threads, py::handle progress) {
    return to_array(
        with_control(threads, progress, detail::start_gammas, *model.ready(), batches, paths, seed));
  });
}

}  // namespace

detail::HedgesPtr hedges_of(py::handle model) { return model.cast<const ModelHandle&>().ready(); }

void bind_backward(py::module_& module) {
  py::register_local_exception<detail::TooFewPaths>(module, "TooFewPaths", PyExc_ValueError);
  py::class_<detail::ControlSet>(module, "ControlSet")
      .def(py::init<std::vector<double>, std::vector<double>, std::vector<std::vector<double>>, bool>());
  py::classh<Problem>(module, "Problem")
      .def(py::init(&make_problem))
      .def("scalar",
           [](const Problem& self, int scheme, int kind) {
             const bool local =
                 static_cast<detail::BasisChoice::Kind>(kind) == detail::BasisChoice::Kind::local;
             return detail::is_scalar(self, {static_cast<Scheme>(scheme), 1, local});
           })
      .def_property_readonly("reference",
                             [](const Problem& self) {
                               return self.feedback ? self.feedback->reference : std::vector<double>();
                             })
      .def_readonly("coupled", &Problem::coupled)
      .def_property_readonly("linear", &Problem::linear);
  module.def("breaks", [](const Problem& problem) { return problem.breaks; });
  bind_model(module);
  py::class_<Fit>(module, "Fit")
      .def(py::init(&make_fit))
      .def_property_readonly("work", &Fit::work)
      .def_property_readonly("cost", &Fit::cost)
      .def_property_readonly("steps", [](const Fit& self) { return self.model().steps(); })
      .def_property_readonly("paths", [](const Fit& self) { return self.model().paths; })
      .def("run", &run_fit);
  bind_valuation(module);
  py::class_<Study>(module, "Study")
      .def(py::init([](const detail::ForwardEquation& equation, const detail::ForwardSettings& settings,
                       const std::vector<detail::Resolution>& levels, const detail::Times& nodes, double p) {
        return without_gil([&] { return Study(equation, settings, levels, nodes, p); });
      }))
      .def_property_readonly("work", &Study::work)
      .def("run", &run_study);
}

}  // namespace levyfbsde::bindings
