#include "adjoint/slot_sums.hpp"

#include <algorithm>
#include <span>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

void SlotSums::add(const Stage& stage, const double* const* outputs, std::size_t n, double* slots) {
  constexpr std::size_t kBlock = 12;  // of left factors, a multiple of the kernels' own blocks
  const double* const* rows = outputs + stage.states + stage.values + stage.extras;
  for (const auto& [first, pieces] : stage.tables)
    add_table(*pieces, std::exchange(rows, rows + 3), n, slots + first);
  const double* const* right = rows + stage.lefts;
  for (auto begin = stage.products.begin(); begin != stage.products.end();) {
    const std::size_t top = begin->left;
    const std::size_t height = std::min(kBlock, stage.lefts - top);
    const auto end =
        std::ranges::lower_bound(begin, stage.products.end(), top + height, {}, &Stage::Product::left);
    const std::span block(std::exchange(begin, end), end);
    const auto [least, most] = std::ranges::minmax(block, {}, &Stage::Product::right);
    const std::size_t width = most.right + 1 - least.right;
    const bool dense = block.size() > kBlock && 3 * block.size() > height * width;
    products_.assign(dense ? height * width : 0, 0);
    if (dense)
      arithmetic().add_products(rows + top, height, right + least.right, width, false, products_.data(),
                                width, n);
    for (const auto [slot, i, j] : block)
      slots[slot] +=
          dense ? products_[((i - top) * width) + j - least.right] : arithmetic().dot(rows[i], right[j], n);
  }
}

/// `rows` are the derivative in the reading, and its two arguments.
void SlotSums::add_table(const Piecewise& table, const double* const* rows, std::size_t n, double* slots) {
  const auto [least, most] = extremes(rows[1], n);
  const bool uniform = least == most;  // as t is
  const std::size_t first_order = table.axis(0).order();
  const std::size_t order = table.axis(1).order();
  const std::size_t stride = table.axis(1).cells() * order;
  table.axis(0).locate(rows[1], uniform ? 1 : n, cells_[0], distances_[0]);
  table.axis(1).locate(rows[2], n, cells_[1], distances_[1]);
  const auto add = [&](double* sums, double term, std::size_t p) {
    sums += cells_[1][p] * order;
    for (std::size_t power = 0; power < order; ++power, term *= distances_[1][p]) sums[power] += term;
  };
  products_.assign(uniform ? stride : 0, 0);
  for (std::size_t p = 0; uniform && p < n; ++p) add(products_.data(), rows[0][p], p);
  for (std::size_t p = 0; p < (uniform ? 1 : n); ++p) {
    double* sums = slots + (cells_[0][p] * first_order * stride);
    double factor = 1;
    for (std::size_t power = 0; power < first_order; ++power, factor *= distances_[0][p], sums += stride) {
      if (!uniform) add(sums, factor * rows[0][p], p);
      for (std::size_t i = 0; uniform && i < stride; ++i) sums[i] += factor * products_[i];
    }
  }
}

void SlotSums::add_cells(const Axis& axis, const double* sizes, const double* slopes, std::size_t n,
                         double* slots) {
  axis.locate(sizes, n, cells_[0], distances_[0]);
  for (std::size_t p = 0; p < n; ++p) slots[cells_[0][p]] += sizes[p] * slopes[p];
}

}  // namespace levyfbsde::detail
