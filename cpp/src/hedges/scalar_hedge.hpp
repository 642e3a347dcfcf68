// The hedge of one step of a scalar state, in which each large jump meets its own change in y.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "hedges/size_grid.hpp"
#include "hedges/table.hpp"
#include "model/evaluator.hpp"

namespace levyfbsde::detail {

struct LargeJump {
  int path;
  float size;
  Between place;  // in the SizeGrid
};

/// A stand-in ξ for the state takes the step's large jumps in turn. Each is hedged by the change D(ξ, e) of
/// the fitted mean, less the compensator ∫ D(ξ, e) ν(de) for an equal share of the step at every ξ: given
/// their number, that is how long the waits between them are on average. The Brownian increment and the sum
/// of the small jumps are then hedged to second order at the last ξ.
///
/// The mean is 0 whatever the tables hold, and what is left of a smooth y falls like the step.
class ScalarHedge {
 public:
  static constexpr std::size_t kScratchRows = 9;

  /// From slice k, on the nodes of `table`, which the evaluator has room for. `rules` has at most one.
  ScalarHedge(const Model& model, std::size_t k, const std::vector<JumpRule>& rules, const SizeGrid& grid,
              Table table, Evaluator& evaluator);

  /// The first row of `scratch` holds x, and the last two hold zeros, as they will again. `increments` are
  /// ΔB, and then the small jumps' compensated sum over the rule's scale.
  void evaluate(const double* const* increments, std::span<const LargeJump> jumps, double step,
                const Rows& scratch, double* out, std::size_t n) const;

 private:
  /// Sets the jumps' tables, and returns the compensator at the nodes.
  std::vector<double> tabulate_jumps(const SizeGrid& grid, const double* const* landed, const double* value,
                                     const std::vector<double>& x, double step);

  Table table_;
  std::size_t sizes_ = 0;
  double small_variance_ = 0;   // in the rule's scale
  std::vector<float> changes_;  // by node, and then size
  std::vector<double> rates_;   // the compensator
  std::vector<double> loadings_;
};

}  // namespace levyfbsde::detail
