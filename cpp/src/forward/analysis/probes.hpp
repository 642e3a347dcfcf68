// Points at which a block's coefficients are tried, to learn what they read and how fast they change.
#pragma once

#include <cstddef>
#include <vector>

#include "forward/analysis/dynamics.hpp"
#include "forward/level.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// How one output of a function depends on one component, over all probes.
struct Dependence {
  int component;
  double least = 0;  // of its slopes, and at most 0
  double greatest = 0;
};

/// The points cover the horizon, and lie as far from x0 as the noise can take a path. They only choose among
/// steps that are all consistent, so what they miss costs accuracy at a given step and nothing in the limit.
class Probes {
 public:
  Probes(const ForwardEquation& equation, const Block& block, const Level& level);

  /// A row for each output of a function of (t, x). NaN where it refuses.
  [[nodiscard]] Rows evaluate(const Function& function) const;
  /// For each output, the components that it reads. That is certain only for a trace. The slopes are in the
  /// logarithm of the components that are flagged.
  [[nodiscard]] std::vector<std::vector<Dependence>> dependence(const Function& function,
                                                                const std::vector<bool>& logarithmic) const;
  [[nodiscard]] std::size_t size() const { return n_; }
  /// Rows of t and x. The first two points have x0.
  [[nodiscard]] const double* const* points() const { return points_.from(); }
  /// A typical distance from x0.
  [[nodiscard]] double spread(int component) const { return spreads_[component]; }

 private:
  void add_spread(const JumpTerm& term, const Truncated& series, double horizon);

  const Block& block_;
  std::size_t n_;
  Rows points_;  // t and x, twice over
  std::vector<double> spreads_;
};

}  // namespace levyfbsde::detail
