// The drift that a model gives the Brownian motions, so that paths go where its value is.
#pragma once

#include <algorithm>
#include <cstddef>

#include "backward/backward_step.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

/// A row for each Brownian motion, which holds during one step: the model's tilt, or the driver's slope in z.
class Shift {
 public:
  Shift(const Model& model, std::size_t width)
      : rows_(model.shifted || !model.tilt.empty() ? model.problem->brownians() : 0, width) {
    for (std::size_t i = 0; i < model.tilt.size(); ++i) fill(rows_[i], width, model.tilt[i]);
  }

  /// Takes the slopes that `backward` has just found.
  void follow(const BackwardStep& backward, std::size_t n) {
    for (std::size_t i = 0; i < rows_.size(); ++i) std::copy_n(backward.driver()[2 + i], n, rows_[i]);
  }
  /// Null if there is no shift.
  [[nodiscard]] const double* const* rows() const { return rows_.size() > 0 ? rows_.from() : nullptr; }

 private:
  Rows rows_;
};

}  // namespace levyfbsde::detail
