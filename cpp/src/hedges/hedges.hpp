// Hedges: martingale increments times functions of the state, which serve as control variates.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

#include "hedges/hedge.hpp"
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
///                               the plan's function: E[Y_(k+1) | X_k], or Y_k
///                               for an integrand, the multiple of e that stands for ρ(e)
///                               for a curved one, whether the step resolves it (Evaluator::saturate)
///                               under feedback, the multipliers and then the feedback itself
///
/// Under a ScalarHedge there is one power, which sums the small jumps alone.
struct IncrementLayout {
  explicit IncrementLayout(const Model& model);

  [[nodiscard]] std::size_t first_power(std::size_t measure) const { return starts[measure]; }
  [[nodiscard]] std::size_t first_shock() const { return starts.back(); }
  [[nodiscard]] std::size_t first_gamma() const { return first_shock() + shocks; }
  /// The row of the driver's argument i, among the entries of Z and then of Γ.
  [[nodiscard]] std::size_t argument(std::size_t i) const {
    return i < brownians ? i : first_gamma() + i - brownians;
  }
  [[nodiscard]] std::size_t mean() const { return first_gamma() + gammas; }
  [[nodiscard]] std::size_t resolved() const { return mean() + 1 + slopes; }
  [[nodiscard]] std::size_t first_multiplier() const { return resolved() + (curved ? 1 : 0); }
  [[nodiscard]] std::size_t first_held() const { return first_multiplier() + coupled; }
  [[nodiscard]] std::size_t first_control() const { return first_held() + coupled; }
  [[nodiscard]] std::size_t functions() const { return first_control() + controlled; }

  std::size_t brownians;
  std::size_t measures;
  std::size_t powers;
  std::size_t shocks;
  std::size_t gammas;
  std::size_t slopes;
  bool curved;
  std::size_t coupled;  // entries of the feedback
  std::size_t controlled;
  std::vector<std::size_t> starts;
  std::size_t hedges = 0;  // the leading rows, that are used as such
};

/// The driver's derivatives in y, z and Γ at one step, along the fitted functions of a scalar state.
struct SlopeTable {
  StateTable slopes;
  double peak = 0;  // the driver's largest size at the nodes
};

/// How much of a layout is evaluated.
enum class Detail : std::uint8_t {
  driver,  // what the driver reads
  hedges,  // all, and the plan's function only as well as a table has it
  exact
};

/// The coefficients of the increments, as functions of the state, that follow from a model.
struct Hedges {
  explicit Hedges(ModelPtr model);
  /// The hedges of a model whose slices are all fitted.
  static std::shared_ptr<const Hedges> complete(ModelPtr model);

  /// Those of one component of Y. A system has tables for its components alone.
  [[nodiscard]] const Hedges& of(std::size_t i) const {
    return i < components.size() ? components[i] : *this;
  }
  Hedges& of(std::size_t i) { return i < components.size() ? components[i] : *this; }
  [[nodiscard]] const Problem& problem() const { return model->problem->component(component); }
  /// Makes all the tables of slice k, for each component.
  void finish(std::size_t k, Evaluator& evaluator);

  /// In one dimension, tabulates the layout's functions of slice k. The evaluator has room for `table_width`
  /// points.
  void tabulate(std::size_t k, Evaluator& evaluator);
  /// The same for `scalar[k]`, once the later ones are set. Null if the plan has no such hedge.
  [[nodiscard]] std::shared_ptr<const ScalarHedge> tabulate_hedge(std::size_t k, Evaluator& evaluator) const;
  /// Of all those tables, and the nanoseconds that their grid of sizes takes.
  static double bytes(const Model& model);
  static double cost(const Model& model);
  [[nodiscard]] std::size_t table_width() const { return cells + 1; }

  [[nodiscard]] std::unique_ptr<Hedge> make(const Modes& modes, std::size_t width) const;
  /// Sets the layout's functions at the points that the evaluator visits. Unless it `derives` them, the
  /// exact `value` may be left to the caller.
  void evaluate(std::size_t k, Evaluator& evaluator, double* const* rows, std::size_t n, Detail detail,
                bool value = true) const;
  [[nodiscard]] bool derives(Detail detail) const { return tables.empty() && needs_slopes(detail); }
  /// A table has 0 where an integrand is not finite, since no path need go there. This reports those that do.
  void require_defined(std::size_t k, const double* x, std::size_t n) const;
  /// Whether a row of Z or Γ is E[hedge times that row's increment] / Δt, as far as the valuation can tell.
  [[nodiscard]] bool implies(std::size_t row) const { return row < layout.hedges || implies_gamma_; }
  /// Adds the terms of that mean, given the layout's functions.
  void add_implied(std::size_t row, const double* const* functions, std::vector<Term>& terms) const;

  ModelPtr model;
  std::size_t component = kMixture;
  std::vector<Hedges> components;  // none for a scalar
  IncrementLayout layout;
  std::vector<JumpRule> rules;
  int cells;
  std::vector<StateTable> tables;
  SizeGrid size_grid;
  std::vector<std::shared_ptr<const ScalarHedge>> scalar;
  /// Filled by `slope_tables`.
  std::shared_ptr<Lazy<std::vector<SlopeTable>>> slopes = std::make_shared<Lazy<std::vector<SlopeTable>>>();
  /// Whether a controlled state keeps to a few points, between which neither a table nor smoothness means
  /// anything.
  bool on_lattice = false;

 private:
  [[nodiscard]] bool needs_slopes(Detail detail) const;
  void derive(Evaluator& evaluator, double* const* rows, bool strict, bool jumps) const;

  void find_doubtful(std::size_t k, const std::vector<double>& nodes, const double* const* gamma);

  bool implies_gamma_;
  std::vector<std::vector<Interval>>
      doubtful_;  // by slice, the states at which an integrand may not be finite
};

using HedgesPtr = std::shared_ptr<const Hedges>;

}  // namespace levyfbsde::detail
