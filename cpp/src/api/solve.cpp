// `solve` for C++ programs.
#include <algorithm>
#include <cmath>
#include <utility>

#include "api/lowering.hpp"
#include "api/run.hpp"
#include "fit/fit.hpp"
#include "levyfbsde/simulate.hpp"
#include "levyfbsde/solve.hpp"
#include "results/diagnostics.hpp"
#include "results/refined_steps.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde {
namespace detail {
namespace {

BasisChoice choose_basis(const Basis& basis, const std::vector<double>& x0) {
  using Kind = BasisChoice::Kind;
  if (const auto* polynomial = std::get_if<Polynomial>(&basis)) {
    return {Kind::polynomial, polynomial->degree, 0, lower_features(polynomial->features, x0)};
  }
  if (const auto* spline = std::get_if<Spline>(&basis)) {
    return {Kind::spline, 3, spline->intervals, lower_features(spline->features, x0)};
  }
  if (const auto* local = std::get_if<Local>(&basis)) {
    return {Kind::local, local->degree, local->cells, lower_features(local->features, x0)};
  }
  return {};
}

/// `count` entries, or a scalar problem's one. Those that do not exist are 0.
template <class Value>
Value as_value(std::vector<double> entries, std::size_t count) {
  entries.resize(std::max<std::size_t>(entries.size(), count));
  if constexpr (std::is_same_v<Value, double>) {
    return entries.empty() ? 0 : entries[0];
  } else {
    return entries;
  }
}

/// Y at time 0 and its standard error, which is the most by which that of one value of going on moves it.
std::pair<std::vector<double>, std::vector<double>> after_action(const Model& model,
                                                                 const StartEstimate& estimate) {
  const std::size_t count = model.problem->components();
  const std::size_t n = 1 + (2 * count);
  const Rows rows(count, n);
  for (std::size_t i = 0; i < count; ++i) {
    const auto [value, error] = answer(estimate.means[i], estimate.covariances[i], estimate.reward);
    if (model.problem->obstacles->stops) return {{value}, {error}};
    std::fill_n(rows[i], n, value);
    rows[i][1 + i] += error;
    rows[i][1 + count + i] -= error;
  }
  act_at_start(model, rows.from(), n);
  std::pair<std::vector<double>, std::vector<double>> found;
  for (const double* row : std::span(rows.from(), count)) {
    const auto [least, greatest] = std::ranges::minmax(std::span(row, n));
    found.first.push_back(row[0]);
    found.second.push_back(std::max(greatest - row[0], row[0] - least));
  }
  return found;
}

}  // namespace

/// A solution's functions, one point at a time.
class Surfaces {
 public:
  Surfaces(const ModelPtr& model, const std::vector<double>& correction)
      : problem(*model->problem),
        refinement(model),
        y(model, correction, Quantity::y),
        z(model, correction, Quantity::z),
        gamma(model, correction, Quantity::gamma),
        continuation(model, correction, Quantity::continuation),
        control(model, correction, Quantity::control) {}

  static std::vector<double> at(const Surfaces* self, const Surface Surfaces::* which, double t,
                                const std::vector<double>& x) {
    require(self != nullptr, "the solution is empty: take one from solve");
    require(std::ssize(x) == self->problem.dimension(), "x must have ", self->problem.dimension(),
            " components, got ", x.size());
    for (const double entry : x) require(std::isfinite(entry), "x must be finite, got ", entry);
    const Surface& surface = self->*which;
    std::vector<double> values(surface.rows());
    self->refinement.evaluate(surface, {&t, 1}, x.data(), values.data(), {.threads = 1, .poll = {}});
    return values;
  }

  const Problem& problem;
  RefinedSteps refinement;
  Surface y, z, gamma, continuation, control;
};

struct Verbs {
  template <class Value, class Y = double>
  static BasicSolution<Value, Y> solve(BackwardEquation equation, const SolveOptions& options) {
    Meter meter(options.threads, options.progress);
    const auto problem = std::make_shared<const Problem>(std::move(equation));
    const ForwardEquation& forward = problem->equation.forward;
    Fit fit(problem,
            {.forward = forward_settings(forward, options),
             .scheme = options.scheme,
             .basis = choose_basis(options.basis, forward.x0),
             .memory = static_cast<double>(options.memory)},
            meter.control);
    meter.total =
        fit.work() + (static_cast<double>(options.paths) * static_cast<double>(fit.model().steps()));
    Inheritance inherited;
    const HedgesPtr hedges = fit.run(meter.control, inherited);
    inherited = {};
    const Valuation valuation({hedges}, options.seed, sobol_points(options));
    const StartEstimate estimate = valuation.estimate(valuation.run(options.paths, meter.control));

    BasicSolution<Value, Y> solution;
    const auto [y0, standard_error] = after_action(*hedges->model, estimate);
    solution.y0 = as_value<Y>(y0, 0);
    solution.standard_error = as_value<Y>(standard_error, 0);
    solution.z0 = as_value<Value>(estimate.z, 0);
    solution.gamma0 = as_value<Value>(estimate.gamma, problem->components() * problem->measures());
    solution.truncation = truncations_of(hedges->model->level);
    solution.warnings = diagnose(*hedges, estimate, options.paths, options.seed, meter.control).warnings;
    solution.surfaces_ = std::make_shared<Surfaces>(hedges->model, estimate.correction);
    meter.finish();
    return solution;
  }
};

}  // namespace detail

using detail::Surfaces;
using detail::Verbs;

template <class Value, class Y>
Y BasicSolution<Value, Y>::y(double t, const Value& x) const {
  return detail::as_value<Y>(Surfaces::at(surfaces_.get(), &Surfaces::y, t, {x}), 0);
}

template <class Value, class Y>
Y BasicSolution<Value, Y>::continuation(double t, const Value& x) const {
  return detail::as_value<Y>(Surfaces::at(surfaces_.get(), &Surfaces::continuation, t, {x}), 0);
}

template <class Value, class Y>
Value BasicSolution<Value, Y>::z(double t, const Value& x) const {
  return detail::as_value<Value>(Surfaces::at(surfaces_.get(), &Surfaces::z, t, {x}), 0);
}

template <class Value, class Y>
Value BasicSolution<Value, Y>::gamma(double t, const Value& x) const {
  std::vector<double> entries = Surfaces::at(surfaces_.get(), &Surfaces::gamma, t, {x});
  const detail::Problem& problem = surfaces_->problem;
  return detail::as_value<Value>(std::move(entries), problem.components() * problem.measures());
}

template <class Value, class Y>
std::vector<double> BasicSolution<Value, Y>::control(double t, const Value& x) const {
  std::vector<double> entries = Surfaces::at(surfaces_.get(), &Surfaces::control, t, {x});
  detail::require(!entries.empty(), "the problem has no controls; give it a Box or some choices");
  return entries;
}

template class BasicSolution<double>;
template class BasicSolution<std::vector<double>>;
template class BasicSolution<std::vector<double>, std::vector<double>>;

Solution solve(const FBSDE& problem, const SolveOptions& options) {
  return Verbs::solve<double>(detail::lower(problem), options);
}

VectorSolution solve(const VectorFBSDE& problem, const SolveOptions& options) {
  return Verbs::solve<std::vector<double>>(detail::lower(problem), options);
}

SystemSolution solve(const SystemFBSDE& problem, const SolveOptions& options) {
  return Verbs::solve<std::vector<double>, std::vector<double>>(detail::lower(problem), options);
}

}  // namespace levyfbsde
