// The fitted functions of a solution, and the record in which they are saved.
#pragma once

#include <cstddef>
#include <limits>
#include <memory>
#include <span>
#include <vector>

#include "forward/level.hpp"
#include "model/features.hpp"
#include "regression/monomials.hpp"
#include "regression/space.hpp"

namespace levyfbsde::detail {

/// The fitted functions at one time t_k.
struct Slice {
  static constexpr std::size_t kMean = 0;   // E[Y_(k+1) | X_k]
  static constexpr std::size_t kValue = 1;  // Y_k if the path goes on
  static constexpr std::size_t kZ = 2;      // the entries of Z, jump hedges and Γ, where they are regressed

  SpacePtr space;
  std::vector<Coefficients> functions;
  /// In one dimension, the scale of x and the range of its sample.
  Scale state;
  /// A bound that Y never falls below, so that stopping for no more than that gains nothing.
  double floor = -std::numeric_limits<double>::infinity();
};

/// What a fit leaves: all that is saved, or sent to another process.
struct Model {
  Model(ProblemPtr problem, Level level, Scheme scheme, Features features, MonomialsPtr monomials);
  /// `features` is the basis's own function, if it was not traced.
  static std::shared_ptr<Model> read(ProblemPtr problem, const FunctionPtr& features,
                                     std::span<const double> record);
  [[nodiscard]] std::vector<double> write() const;

  [[nodiscard]] std::size_t steps() const { return level.steps(); }
  [[nodiscard]] double step(std::size_t k) const { return level.grid[k + 1] - level.grid[k]; }
  /// Whether Z and Γ are regressed on weights, as in the paper, and not derived from the fitted function.
  /// A local basis has steps between its cells, so its slopes say little.
  [[nodiscard]] bool direct() const { return scheme != Scheme::multistep || local; }
  /// The hedges against jumps that are regressed in that way: one for each measure.
  [[nodiscard]] int regressed_hedges() const {
    return local && scheme == Scheme::multistep ? problem->measures() : 0;
  }
  [[nodiscard]] bool lone_spline() const { return !local && features.count() == 1 && monomials->size() == 1; }
  [[nodiscard]] std::size_t functions() const {
    return Slice::kZ + (direct() ? problem->brownians() + regressed_hedges() + problem->gammas() : 0);
  }

  ProblemPtr problem;
  Level level;
  Scheme scheme;
  Features features;
  MonomialsPtr monomials;
  bool local = false;
  std::size_t paths = 0;       // that it was fitted on
  std::vector<bool> exercise;  // for each grid time, whether the obstacle applies
  std::vector<Slice> slices;   // for each grid time; the last is the terminal function's projection
};

using ModelPtr = std::shared_ptr<const Model>;

}  // namespace levyfbsde::detail
