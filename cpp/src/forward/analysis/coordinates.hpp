// The variables in which a step moves the state, and the coefficients' values and slopes in them.
#pragma once

#include <map>
#include <utility>
#include <vector>

#include "forward/analysis/dynamics.hpp"
#include "forward/analysis/probes.hpp"

namespace levyfbsde::detail {

/// y is x, or for a flagged component the logarithm of its ratio to the start of the step.
class Coordinates {
 public:
  /// A move of some components, and the outputs whose derivatives along it are wanted. Any other that reads
  /// them is ignored. `length` times the move is a typical distance, from which differences take their step.
  struct Direction {
    std::vector<std::pair<int, Expression>> move;
    std::vector<int> outputs;
    Expression length = 1;
  };

  Coordinates(Composer& composer, const Block& block, Expressions start, std::vector<bool> logarithmic);

  [[nodiscard]] Expressions origin() const;
  [[nodiscard]] bool bounded(int i) const { return !logarithmic_[i] && bounds_[i].bounded(); }
  /// The bound that is nearer to y, and 1 if that lies below or -1 if above.
  [[nodiscard]] std::pair<Expression, Expression> nearest_bound(int i, const Expression& y) const;
  Expression clamp(int i, const Expression& y);
  /// x, within the bounds.
  Expressions state(const Expressions& y);

  Expressions evaluate(const FunctionPtr& function, const Expression& t, const Expressions& y);
  /// For each direction, the derivatives of its outputs. Directions that do not meet share one evaluation.
  std::vector<Expressions> differentiate(const FunctionPtr& function,
                                         const std::vector<std::vector<Dependence>>& reads,
                                         const Expression& t, const Expressions& y,
                                         const std::vector<Direction>& directions);

 private:
  Composer& composer_;
  Expressions start_;
  std::vector<bool> logarithmic_;
  std::vector<Interval> bounds_;
  Expressions lower_;
  Expressions upper_;
  std::vector<Expressions> inside_;  // values that need no clamping, by component
  std::map<const Function*, Graph> tangents_;
};

}  // namespace levyfbsde::detail
