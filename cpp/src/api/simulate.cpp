// `simulate` for C++ programs.
#include "levyfbsde/simulate.hpp"

#include "api/lowering.hpp"
#include "api/run.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde {
namespace detail {

struct ForwardVerbs {
  static Paths simulate(const ForwardEquation& equation, const SimulateOptions& options) {
    Meter meter(options.threads, options.progress);
    const Simulation simulation(equation, forward_settings(equation, options),
                                options.save_at.empty() ? std::nullopt : std::optional(options.save_at),
                                options.start);
    simulation.require_room(options.paths);
    Paths paths;
    paths.t = simulation.times();
    paths.truncation = truncations_of(simulation.level());
    paths.warnings = simulation.warnings();
    paths.dimension_ = equation.dimension();
    paths.times_ = paths.t.size();
    paths.paths_ = options.paths;
    auto states = allocate(sizeof(double) * paths.dimension_ * paths.times_ * paths.paths_);
    paths.exit_time.resize(simulation.stops() ? options.paths : 0);
    meter.total = static_cast<double>(options.paths) * static_cast<double>(simulation.steps());
    simulation.write(0, options.paths, static_cast<double*>(states.get()), paths.exit_time.data(),
                     meter.control);
    paths.states_ = std::move(states);
    meter.finish();
    return paths;
  }
};

}  // namespace detail

std::span<const double> Paths::x(std::size_t time, std::size_t component) const& {
  detail::require(states_ && time < times_, "time must be below the number of times, ", times_, ", got ",
                  time);
  detail::require(component < dimension_, "component must be below the dimension, ", dimension_, ", got ",
                  component);
  return {static_cast<const double*>(states_.get()) + (((component * times_) + time) * paths_), paths_};
}

Paths simulate(const SDE& sde, const SimulateOptions& options) {
  return detail::ForwardVerbs::simulate(detail::lower(sde), options);
}

Paths simulate(const VectorSDE& sde, const SimulateOptions& options) {
  return detail::ForwardVerbs::simulate(detail::lower(sde), options);
}

}  // namespace levyfbsde
