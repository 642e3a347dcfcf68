// Derivatives of users' functions.
#pragma once

#include <optional>

#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

// Both differentiate a traced function exactly, at a few times its own cost, and any other by forward
// differences. A derivative that is not finite comes out as 0.

/// For one output: that output, then its derivatives in the inputs from `first` on, or in `count` of them.
FunctionPtr with_gradient(const FunctionPtr& function, int first, std::optional<int> count = {});

/// Takes the function's inputs and then a weight for each of its outputs. Gives the derivatives of the
/// weighted sum in the inputs from `first` on.
FunctionPtr pullback(const FunctionPtr& function, int first);

/// Takes the graph's inputs and then a direction. Gives each output's derivative along it.
Graph pushforward(const Graph& source);

}  // namespace levyfbsde::detail
