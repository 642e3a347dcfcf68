#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

#include "backward/evaluator.hpp"
#include "backward/slopes.hpp"
#include "backward/table.hpp"
#include "runtime/lazy.hpp"

namespace levyfbsde::detail {

/// The order of a step's martingale increments, and of the functions of X_k that go with them:
///
///     ΔB                        Z
///     Σ s v^l, compensated      a hedge for each power and measure
///     iterated integrals        hedges of second order, for a scalar equation
///     Σ ρ, compensated          Γ
///                               E[Y_(k+1) | X_k]
struct Layout {
  enum class Second : std::uint8_t { brownian, mixed, jump };

  explicit Layout(const Model& model);

  [[nodiscard]] std::size_t first_power(std::size_t driver) const { return brownians + (driver * powers); }
  [[nodiscard]] std::size_t first_second() const { return first_power(drivers); }
  [[nodiscard]] std::size_t first_gamma() const { return first_second() + seconds.size(); }
  [[nodiscard]] std::size_t mean() const { return first_gamma() + gammas; }

  std::size_t brownians;
  std::size_t drivers;
  std::size_t powers;
  std::size_t gammas;
  std::vector<Second> seconds;
  std::size_t hedges = 0;  // the leading rows, that are used as such
};

/// A model, made ready to accompany paths.
struct Guide {
  explicit Guide(ModelPtr model);
  /// The guide of a model whose slices are all fitted.
  static std::shared_ptr<const Guide> complete(ModelPtr model);

  /// For a scalar state, tabulates slice k. The evaluator has room for `table_width` points.
  void tabulate(std::size_t k, Evaluator& evaluator);
  [[nodiscard]] std::size_t table_width() const { return cells + 1; }
  /// A regressed function is E[Y times its increment] / Δt, times this.
  [[nodiscard]] double weight(std::size_t row) const;
  /// Sets the layout's functions at the points that the evaluator visits. The mean is exact only if asked
  /// for.
  void evaluate(std::size_t k, Evaluator& evaluator, double* const* rows, std::size_t n,
                bool exact_mean) const;
  /// The driver's slopes at each step, where tables will do. They are made by the first call.
  [[nodiscard]] const std::vector<SlopeTable>& slopes() const;

  ModelPtr model;
  Layout layout;
  std::vector<JumpRule> rules;
  int cells;
  std::vector<Table> tables;

 private:
  void derive(Evaluator& evaluator, double* const* rows, bool strict) const;

  Lazy<std::vector<SlopeTable>> slopes_;
};

using GuidePtr = std::shared_ptr<const Guide>;

}  // namespace levyfbsde::detail
