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
Value as_value(std::vector<double> entries, int count) {
  entries.resize(std::max<std::size_t>(entries.size(), count));
  if constexpr (std::is_same_v<Value, double>) {
    return entries.empty() ? 0 : entries[0];
  } else {
    return entries;
  }
}

}  // namespace

/// A solution's functions, one point at a time.
class Surfaces {
 public:
  Surfaces(const ModelPtr& model, double correction)
      : problem(*model->problem),
        refinement(model),
        y(model, correction, Quantity::y),
        z(model, correction, Quantity::z),
        gamma(model, correction, Quantity::gamma) {}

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
  Surface y, z, gamma;
};

struct Verbs {
  template <class Value>
  static BasicSolution<Value> solve(BackwardEquation equation, const SolveOptions& options) {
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

    BasicSolution<Value> solution;
    const Answer result = answer(estimate.means[0], estimate.covariances[0], estimate.reward);
    solution.y0 = result.y0;
    solution.standard_error = result.standard_error;
    solution.z0 = as_value<Value>(estimate.z, problem->brownians());
    solution.gamma0 = as_value<Value>(estimate.gamma, problem->measures());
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

template <class Value>
double BasicSolution<Value>::y(double t, const Value& x) const {
  return Surfaces::at(surfaces_.get(), &Surfaces::y, t, {x})[0];
}

template <class Value>
Value BasicSolution<Value>::z(double t, const Value& x) const {
  return detail::as_value<Value>(Surfaces::at(surfaces_.get(), &Surfaces::z, t, {x}), 0);
}

template <class Value>
Value BasicSolution<Value>::gamma(double t, const Value& x) const {
  std::vector<double> entries = Surfaces::at(surfaces_.get(), &Surfaces::gamma, t, {x});
  return detail::as_value<Value>(std::move(entries), surfaces_->problem.measures());
}

template class BasicSolution<double>;
template class BasicSolution<std::vector<double>>;

Solution solve(const FBSDE& problem, const SolveOptions& options) {
  return Verbs::solve<double>(detail::lower(problem), options);
}

VectorSolution solve(const VectorFBSDE& problem, const SolveOptions& options) {
  return Verbs::solve<std::vector<double>>(detail::lower(problem), options);
}

}  // namespace levyfbsde
