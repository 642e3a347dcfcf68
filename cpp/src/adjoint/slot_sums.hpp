// Adds what a stage gives on each path to the slots.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "adjoint/stage.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

class SlotSums {
 public:
  explicit SlotSums(std::size_t width) : cells_(2, width), distances_(2, width) {}

  /// From all the stage's outputs on n paths.
  void add(const Stage& stage, const double* const* outputs, std::size_t n, double* slots);
  /// Adds each size times its slope to the slot of its cell.
  void add_cells(const Axis& axis, const double* sizes, const double* slopes, std::size_t n, double* slots);

 private:
  void add_table(const Piecewise& table, const double* const* rows, std::size_t n, double* slots);

  BasicRows<std::int32_t> cells_;
  Rows distances_;
  std::vector<double> products_;
};

}  // namespace levyfbsde::detail
