// Gaussian elimination on a sparse matrix of expressions, so that each path solves its own linear system.
#pragma once

#include <map>
#include <vector>

#include "functions/expression.hpp"

namespace levyfbsde::detail {

class SparseLU {
 public:
  /// For each row, its entries by column, the diagonal among them.
  using Matrix = std::vector<std::map<int, Expression>>;

  /// It does not pivot, which suits a matrix near the identity or with a dominant diagonal. It gives up where
  /// the factors fill in beyond what a tape can hold.
  explicit SparseLU(Matrix matrix);

  [[nodiscard]] bool complete() const { return order_.size() == upper_.size(); }
  [[nodiscard]] Expressions solve(Expressions values) const;

 private:
  std::vector<int> order_;  // of elimination
  Matrix lower_;            // by column
  Matrix upper_;
  Expressions inverse_pivots_;
};

}  // namespace levyfbsde::detail
