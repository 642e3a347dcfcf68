// Gaussian elimination on a sparse matrix of expressions, so that each path solves its own linear system.
#pragma once

#include <algorithm>
#include <map>
#include <ranges>
#include <set>
#include <utility>
#include <vector>

#include "functions/expression.hpp"

namespace levyfbsde::detail {

class SparseLU {
 public:
  /// For each row, its entries by column, the diagonal among them.
  using Matrix = std::vector<std::map<int, Expression>>;

  /// It does not pivot, which suits a matrix near the identity or with a dominant diagonal. It gives up where
  /// the factors fill in beyond what a tape can hold.
  explicit SparseLU(Matrix matrix)
      : lower_(matrix.size()), upper_(std::move(matrix)), inverse_pivots_(upper_.size()) {
    constexpr std::size_t kMostProducts = 1'000'000;  // a dense matrix of 140 rows
    std::vector<std::set<int>> columns(upper_.size());
    for (int i = 0; i < std::ssize(upper_); ++i) {
      for (const auto& entry : upper_[i]) columns[entry.first].insert(i);
    }
    // Markowitz's order, fixed at the start.
    std::vector<int> order = iota(static_cast<int>(upper_.size()));
    std::ranges::stable_sort(order, {},
                             [&](int i) { return (upper_[i].size() - 1) * (columns[i].size() - 1); });
    std::size_t products = 0;
    for (const int k : order) {
      inverse_pivots_[k] = 1.0 / upper_[k].extract(k).mapped();
      columns[k].erase(k);
      products += columns[k].size() * upper_[k].size();
      if (products > kMostProducts) return;
      for (const auto& entry : upper_[k]) columns[entry.first].erase(k);
      for (const int i : columns[k]) {
        const Expression factor = lower_[k][i] = -upper_[i].extract(k).mapped() * inverse_pivots_[k];
        for (const auto& [j, value] : upper_[k]) {
          upper_[i][j] += factor * value;
          columns[j].insert(i);
        }
      }
      order_.push_back(k);
    }
  }

  [[nodiscard]] bool complete() const { return order_.size() == upper_.size(); }
  [[nodiscard]] Expressions solve(Expressions values) const {
    for (const int k : order_) {
      for (const auto& [i, factor] : lower_[k]) values[i] += factor * values[k];
    }
    for (const int k : std::views::reverse(order_)) {
      for (const auto& [j, value] : upper_[k]) values[k] += -value * values[j];
      values[k] = values[k] * inverse_pivots_[k];
    }
    return values;
  }

 private:
  std::vector<int> order_;  // of elimination
  Matrix lower_;            // by column
  Matrix upper_;
  Expressions inverse_pivots_;
};

}  // namespace levyfbsde::detail
