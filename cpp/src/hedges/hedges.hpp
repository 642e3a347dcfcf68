// Hedges: martingale increments times functions of the state, which serve as control variates.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "hedges/scalar_hedge.hpp"
#include "model/evaluator.hpp"
#include "runtime/lazy.hpp"

namespace levyfbsde::detail {

/// The order of a step's martingale increments, and of the functions of X_k that go with them:
///
///     ΔB                        Z
///     Σ s v^l, compensated      a hedge for each power and measure, or for each component of a vector size
///     Stepper::shocks           the gradient; where there are shocks, they are hedged in place of ΔB
///     Σ ρ, compensated          Γ
///                               E[Y_(k+1) | X_k], or in a centred model Y_k
///                               for an integrand, the multiple of e that stands for ρ(e)
///
/// A scalar model has one power, which sums the small jumps alone, and its hedge is a ScalarHedge.
struct IncrementLayout {
  explicit IncrementLayout(const Model& model);

  [[nodiscard]] std::size_t first_power(std::size_t measure) const { return starts[measure]; }
  [[nodiscard]] std::size_t first_shock() const { return starts.back(); }
  [[nodiscard]] std::size_t first_gamma() const { return first_shock() + shocks; }
  [[nodiscard]] std::size_t mean() const { return first_gamma() + gammas; }
  [[nodiscard]] std::size_t functions() const { return mean() + 1 + slopes; }

  std::size_t brownians;
  std::size_t measures;
  std::size_t powers;
  std::size_t shocks;
  std::size_t gammas;
  std::size_t slopes;
  std::vector<std::size_t> starts;
  std::size_t hedges = 0;  // the leading rows, that are used as such
};

/// The driver's derivatives in y, z and Γ at one step, along the fitted functions of a scalar state.
struct SlopeTable {
  Table slopes;
  double peak = 0;  // the driver's largest size at the nodes
};

/// The coefficients of the increments, as functions of the state, that follow from a model.
struct Hedges {
  explicit Hedges(ModelPtr model);
  /// The hedges of a model whose slices are all fitted.
  static std::shared_ptr<const Hedges> complete(ModelPtr model);

  /// In one dimension, tabulates the layout's functions of slice k. The evaluator has room for `table_width`
  /// points.
  void tabulate(std::size_t k, Evaluator& evaluator);
  /// The same for a scalar model's hedge. Calls go from the last slice to the first.
  void tabulate_hedge(std::size_t k, Evaluator& evaluator);
  /// Of all those tables.
  static double bytes(const Model& model);
  [[nodiscard]] std::size_t table_width() const { return cells + 1; }
  /// A regressed function is E[Y times its increment] / Δt, times this.
  [[nodiscard]] double weight(std::size_t row) const;
  /// Sets the layout's functions at the points that the evaluator visits. The mean is exact only if asked
  /// for.
  void evaluate(std::size_t k, Evaluator& evaluator, double* const* rows, std::size_t n,
                bool exact_mean) const;

  ModelPtr model;
  std::size_t function;  // of each slice, from which the others are derived
  IncrementLayout layout;
  std::vector<JumpRule> rules;
  int cells;
  std::vector<Table> tables;
  SizeGrid size_grid;
  std::vector<std::shared_ptr<const ScalarHedge>> scalar;
  Lazy<std::vector<SlopeTable>> slopes;  // filled by `slope_tables`

 private:
  void derive(Evaluator& evaluator, double* const* rows, bool strict) const;
};

using HedgesPtr = std::shared_ptr<const Hedges>;

}  // namespace levyfbsde::detail
