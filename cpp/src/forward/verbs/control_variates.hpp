// Control variates for the outputs of a function.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

/// Functions of the same inputs, whose mean is 0. Each output has a multiple of each taken off.
struct ControlVariates {
  FunctionPtr function;
  std::vector<double> slopes;  // by output, and then by control

  [[nodiscard]] std::size_t count() const { return function ? function->outputs() : 0; }
  [[nodiscard]] std::span<const double> of(std::size_t output) const {
    return std::span(slopes).subspan(output * count(), count());
  }
};

}  // namespace levyfbsde::detail
