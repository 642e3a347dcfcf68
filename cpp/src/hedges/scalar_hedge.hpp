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
  /// What the step has taken before it: ∫ λ dt under an intensity, and otherwise its Brownian increment.
  float before;
  Between place;  // in the SizeGrid
};

/// What the noise of a step comes to.
struct StepIncrements {
  const double* const* rows;           // as an IncrementLayout orders them
  std::span<const LargeJump> large{};  // of a scalar model, in the order of time on each path
  const double* exposure = nullptr;    // its ∫ λ dt, under an intensity
  /// If the hedge reads them, for each measure: Σ s² over the jumps, and the stand-in's part of Σ s, where
  /// the shocks keep that out of the first power's row.
  const double* const* squares = nullptr;
  const double* const* stand_ins = nullptr;
};

/// A stand-in ξ for the state takes the step's large jumps in turn. Each is hedged by the change D(ξ, e) of
/// the fitted mean, less the compensator ∫ D(ξ, e) ν(de) for the time spent at each ξ. At a fixed rate that
/// is replaced by its mean given the number of jumps, an equal share of the step. The Brownian increment and
/// the sum of the small jumps are then hedged to second order at the last ξ. Where a or the jump reads
/// x, Brownian noise that came before a jump has another effect, and their commutator makes up for that.
///
/// At a fixed rate the mean is 0 whatever the tables hold. Under an intensity it is of the third order in the
/// step. What is left of a smooth y falls like the step.
class ScalarHedge {
 public:
  static constexpr std::size_t kScratchRows = 11;

  /// From slice k, on the nodes of `table`, which the evaluator has room for. `rules` has at most one.
  ScalarHedge(const Model& model, std::size_t k, const std::vector<JumpRule>& rules, const SizeGrid& grid,
              StateTable table, Evaluator& evaluator);

  /// The first row of `scratch` holds x, and the last two hold zeros, as they will again.
  void evaluate(const StepIncrements& increments, double step, const Rows& scratch, double* out,
                std::size_t n) const;
  /// After that, as for a Hedge. Jumps move the ξ at which ΔB is hedged.
  bool brownian_term(const StepIncrements& increments, const Rows& scratch, double* out, std::size_t n) const;

 private:
  /// What a jump does to the fitted mean, and to the state.
  struct Effect {
    float change;
    float move;
    float commutator;  // what it adds to the coefficient of the Brownian noise before it
  };

  /// `moves` has a row for each size. Sets `out` to ∫ of the changes of `values` at the large jumps.
  void generator(const SizeGrid& grid, const double* x, const Rows& moves, const double* values,
                 double* out) const;
  void tabulate_jumps(const SizeGrid& grid, const Evaluator& evaluator, const Rows& moves,
                      const double* times);
  void tabulate_commutators(const double* x, const double* slope, const double* a, const Rows& moves);
  void find_inside(const Model& model, Evaluator& evaluator, const std::vector<double>& x);
  void take_jumps(const StepIncrements& increments, const Rows& scratch, double* out) const;
  void compensate(const StepIncrements& increments, double step, const Rows& scratch, std::size_t n) const;

  StateTable table_;
  std::size_t nodes_;
  std::size_t sizes_ = 0;
  bool shocked_;  // whether the stepper's shock takes the place of a ΔB
  bool commutators_;
  Interval inside_;            // a watched domain, as far as it is near the nodes
  double small_variance_ = 0;  // in the rule's scale
  double stand_in_variance_ = 0;
  std::vector<Effect> effects_;  // by node, and then size
  std::vector<double> rates_;    // the compensator
};

}  // namespace levyfbsde::detail
