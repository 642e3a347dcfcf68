// `simulate` and `solve` for C++ programs.
#include <algorithm>
#include <cmath>
#include <utility>

#include "api/lowering.hpp"
#include "fit/fit.hpp"
#include "levyfbsde/simulate.hpp"
#include "levyfbsde/solve.hpp"
#include "results/diagnostics.hpp"
#include "results/surface.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde {
namespace detail {
namespace {

template <class Options>
ForwardSettings forward_settings(const ForwardEquation& equation, const Options& options) {
  require(options.paths > 0, "paths must be at least 1, got 0");
  std::vector<double> truncations = options.truncation;
  if (truncations.size() == 1) truncations.assign(equation.levy.size(), options.truncation[0]);
  return {options.steps,       options.paths, std::move(truncations),
          options.small_jumps, options.grid,  options.seed};
}

/// Runs under the user's `threads`, and tells `progress` how much of `total` is done.
class Meter {
 public:
  Meter(int threads, const std::function<void(double)>& progress) : progress_(progress) {
    require(threads >= 0, "threads must be at least 1, or 0 to follow OpenMP, got ", threads);
    // Fixed now, so that a change of OpenMP's setting during the run cannot outgrow per-thread buffers.
    control.threads = thread_count({.threads = threads, .poll = {}});
    if (!progress) return;
    control.poll = [this](double work) {
      done_ += work;
      progress_(total > 0 ? std::min(done_ / total, 1.0) : 0);
    };
  }
  Meter(const Meter&) = delete;

  void finish() const {
    if (progress_) progress_(1);
  }

  Control control;
  double total = 0;

 private:
  const std::function<void(double)>& progress_;
  double done_ = 0;
};

std::vector<double> truncations_of(const Level& level) {
  std::vector<double> truncations;
  for (const TruncatedMeasure& measure : level.measures) truncations.push_back(measure.truncation);
  return truncations;
}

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
  Surfaces(const ModelPtr& model, double lift)
      : problem(*model->problem),
        y(model, lift, Quantity::y),
        z(model, lift, Quantity::z),
        gamma(model, lift, Quantity::gamma) {}

  static std::vector<double> at(const Surfaces* self, const Surface Surfaces::* which, double t,
                                const std::vector<double>& x) {
    require(self != nullptr, "the solution is empty: take one from solve");
    require(std::ssize(x) == self->problem.dimension(), "x must have ", self->problem.dimension(),
            " components, got ", x.size());
    for (const double entry : x) require(std::isfinite(entry), "x must be finite, got ", entry);
    const Surface& surface = self->*which;
    std::vector<double> values(surface.rows());
    surface.evaluate({&t, 1}, x.data(), values.data(), {.threads = 1, .poll = {}});
    return values;
  }

  const Problem& problem;
  Surface y, z, gamma;
};

struct Verbs {
  static Paths simulate(const ForwardEquation& equation, const SimulateOptions& options) {
    Meter meter(options.threads, options.progress);
    const Simulation simulation(equation, forward_settings(equation, options),
                                options.save_at.empty() ? std::nullopt : std::optional(options.save_at));
    simulation.require_room(options.paths);
    Paths paths;
    paths.t = simulation.times();
    paths.truncation = truncations_of(simulation.level());
    if (auto warning = simulation.warning()) paths.warnings.push_back(std::move(*warning));
    paths.dimension_ = equation.dimension();
    paths.times_ = paths.t.size();
    paths.paths_ = options.paths;
    auto states = allocate(sizeof(double) * paths.dimension_ * paths.times_ * paths.paths_);
    meter.total = static_cast<double>(options.paths) * static_cast<double>(simulation.level().steps());
    simulation.write(0, options.paths, static_cast<double*>(states.get()), meter.control);
    paths.states_ = std::move(states);
    meter.finish();
    return paths;
  }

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
    const HedgesPtr hedges = fit.run(meter.control);
    const Valuation valuation({hedges}, options.seed);
    std::vector<double> total(valuation.width());
    valuation.run(0, options.paths, total, meter.control);
    const Estimate estimate = valuation.estimate(total);

    BasicSolution<Value> solution;
    const Answer result = answer(estimate.values[0], estimate.covariance[0], estimate.reward);
    solution.y0 = result.y0;
    solution.standard_error = result.standard_error;
    solution.z0 = as_value<Value>(estimate.z, problem->brownians());
    solution.gamma0 = as_value<Value>(estimate.gamma, problem->measures());
    solution.truncation = truncations_of(hedges->model->level);
    solution.warnings = diagnose(*hedges, estimate, options.paths, options.seed, meter.control).warnings;
    solution.surfaces_ = std::make_shared<Surfaces>(hedges->model, estimate.lift);
    meter.finish();
    return solution;
  }
};

}  // namespace detail

using detail::Surfaces;
using detail::Verbs;

std::span<const double> Paths::x(std::size_t time, std::size_t component) const& {
  detail::require(states_ && time < times_, "time must be below the number of times, ", times_, ", got ",
                  time);
  detail::require(component < dimension_, "component must be below the dimension, ", dimension_, ", got ",
                  component);
  return {static_cast<const double*>(states_.get()) + (((component * times_) + time) * paths_), paths_};
}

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

Paths simulate(const SDE& sde, const SimulateOptions& options) {
  return Verbs::simulate(detail::lower(sde), options);
}

Paths simulate(const VectorSDE& sde, const SimulateOptions& options) {
  return Verbs::simulate(detail::lower(sde), options);
}

Solution solve(const FBSDE& problem, const SolveOptions& options) {
  return Verbs::solve<double>(detail::lower(problem), options);
}

VectorSolution solve(const VectorFBSDE& problem, const SolveOptions& options) {
  return Verbs::solve<std::vector<double>>(detail::lower(problem), options);
}

}  // namespace levyfbsde
