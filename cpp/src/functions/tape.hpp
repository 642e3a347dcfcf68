// Compiles an expression graph to vector instructions.
#pragma once

#include <string>

#include "functions/graph.hpp"
#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

/// Compiles a graph's outputs to a tape of vector operations. The first `uniform` inputs are the same at all
/// points of a call, so only their first value is read, and what follows from them alone is computed once.
FunctionPtr compile(std::string name, Graph graph, int uniform = 0);

}  // namespace levyfbsde::detail
