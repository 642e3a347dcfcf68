// What takes the paths of one level from node to node.
#pragma once

#include <cstddef>
#include <functional>
#include <vector>

#include "forward/dynamics.hpp"
#include "noise/noise.hpp"

namespace levyfbsde::detail {

/// The scheme of one level, on one tile. The noise may be finer than the level: then it is thinned by r and
/// its substeps are merged.
class Stepper : public Listener {
 public:
  /// Puts n paths at x0.
  virtual void start(std::size_t n) = 0;
  /// Ends one of the level's own steps, at time t.
  virtual void finish_step(double t) = 0;

  /// A row for each component. The rows move with every step.
  [[nodiscard]] double* const* x() const { return x_.data(); }

  /// The middle of the level's own step, in which the noise to come lies.
  double middle = 0;
  /// If set, it sees the states before and after the jump at the end of each substep of the noise's own
  /// level.
  std::function<void(const Round&, const double* const* before, const double* const* after)> observer;

 protected:
  /// Throws NumericalError for a step of `block` at time t, from point p of the rows `start`, which is that
  /// `path`.
  [[noreturn]] void report(const Dynamics& dynamics, const Block& block, double t, const double* const* start,
                           std::size_t p, std::size_t path) const;

  std::vector<double*> x_;
};

}  // namespace levyfbsde::detail
