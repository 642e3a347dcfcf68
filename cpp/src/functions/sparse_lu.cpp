#include "functions/sparse_lu.hpp"

#include <algorithm>
#include <ranges>
#include <set>
#include <utility>

namespace levyfbsde::detail {

SparseLU::SparseLU(Matrix matrix)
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

Expressions SparseLU::solve(Expressions values) const {
  for (const int k : order_) {
    for (const auto& [i, factor] : lower_[k]) values[i] += factor * values[k];
  }
  for (const int k : std::views::reverse(order_)) {
    for (const auto& [j, value] : upper_[k]) values[k] += -value * values[j];
    values[k] = values[k] * inverse_pivots_[k];
  }
  return values;
}

}  // namespace levyfbsde::detail
