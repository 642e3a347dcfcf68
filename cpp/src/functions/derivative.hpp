// How users' functions change with their inputs: derivatives, and values after finite moves.
#pragma once

#include <cstddef>
#include <optional>
#include <utility>
#include <vector>

#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

// Both differentiate a traced function exactly, at a few times its own cost, and any other by forward
// differences. A derivative that is not finite comes out as 0.

/// For one output: that output, then its derivatives in the inputs from `first` on, or in `count` of them.
FunctionPtr with_gradient(const FunctionPtr& function, int first, std::optional<int> count = {});

/// Takes the function's inputs and then a weight for each of its outputs. Gives the derivatives of the
/// weighted sum in the inputs from `first` on.
FunctionPtr pullback(const FunctionPtr& function, int first);

/// The derivatives of a function's outputs that may not be 0.
struct Jacobian {
  FunctionPtr function;  // gives the outputs, and then those derivatives
  /// Of each, in rising order: the output, and the input as counted from the first that is differentiated.
  std::vector<std::pair<std::size_t, std::size_t>> places;
};

Jacobian jacobian(const FunctionPtr& function, int first);

/// Appends to a graph the derivatives in some of its inputs of a sum of nodes, whose `weights` count as
/// fixed.
std::vector<int> gradient(Graph& graph, const std::vector<int>& nodes, const std::vector<int>& weights,
                          const std::vector<int>& inputs);

/// Takes the graph's inputs and then a direction. Gives each output's derivative along it.
Graph pushforward(const Graph& source);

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
