// What takes the paths of one level from node to node.
#pragma once

#include <cstddef>
#include <functional>
#include <vector>

#include "forward/analysis/dynamics.hpp"
#include "noise/noise.hpp"

namespace levyfbsde::detail {

/// The scheme of one level, on one tile. The noise may be finer than the level: then it is thinned by r and
/// its substeps are merged.
class Stepper : public Listener {
 public:
  /// Puts n paths at x0.
  virtual void start(std::size_t n) = 0;
  /// Takes the states as those at time 0, where events may move them and the domain may stop them.
  virtual void begin() {}
  /// Ends one of the level's own steps for one block.
  virtual void finish_step(std::size_t block) = 0;

  /// A row for each component. The rows move with every step.
  [[nodiscard]] double* const* x() const { return x_.data(); }
  /// The states just before the events at the last node of the grid, or null if it had none.
  [[nodiscard]] const double* const* before_events() const { return before_events_; }
  /// Infinite for a path that still runs. Null without a domain.
  [[nodiscard]] virtual const double* exit_times() const { return nullptr; }
  /// Whether a path that has left reached the boundary between its jumps.
  [[nodiscard]] virtual bool touched(std::size_t /*path*/) const { return false; }
  /// ∫ λ dt for a measure, from the start up to each path's last node or its exit. Null without an intensity.
  [[nodiscard]] virtual const double* integrated_intensity(int /*measure*/) const { return nullptr; }

  /// If the level asks for them, and is no plain Euler scheme: for each component, the parts of its Brownian
  /// moves that have mean 0, summed from the start.
  [[nodiscard]] virtual const double* shocks(int /*component*/) const { return nullptr; }
  /// The rows besides x that a path carries from one step to the next.
  [[nodiscard]] virtual std::vector<double*> carried() const { return {}; }

  /// The level's own step, in which the noise to come lies.
  double step_start = 0;
  double step_end = 0;
  /// If set, it sees the state of a path at point p of some rows, just before and again just after a jump. On
  /// a regular grid it sees the state before the last jumps of each step, as at its end.
  std::function<void(std::size_t path, double t, const double* const* x, std::size_t p)> observer;
  /// Told of each path that stops.
  std::function<void(std::size_t path)> on_stop;
  /// They hear, by `on_jumps`, of the jumps that this level takes. Under an intensity or a domain those are
  /// fewer than the noise offers. Only levels that are not plain Euler steps tell them.
  std::vector<Listener*> followers;

 protected:
  /// Throws NumericalError for a step of `block` at time t, from point p of the rows `start`, which is that
  /// `path`.
  [[noreturn]] void report(const Dynamics& dynamics, const Block& block, double t, const double* const* start,
                           std::size_t p, std::size_t path) const;

  std::vector<double*> x_;
  const double* const* before_events_ = nullptr;
};

}  // namespace levyfbsde::detail
