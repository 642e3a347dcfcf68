// A function at shifted arguments, without evaluating all of it again.
#pragma once

#include <vector>

#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

/// A function's values after each of several moves, where a move adds an amount to each of a few inputs.
struct Moved {
  /// Takes the original inputs, and then the amounts of all moves in turn.
  FunctionPtr function;
  /// For each move, the original outputs that it changes. The new outputs are those, move after move.
  std::vector<std::vector<int>> changed;
};

/// In a traced function a sum is updated by the change in its terms, so a move costs only what it touches.
Moved after_moves(const FunctionPtr& function, const std::vector<std::vector<int>>& moves);

}  // namespace levyfbsde::detail
