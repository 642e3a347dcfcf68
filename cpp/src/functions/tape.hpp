// Compiles an expression graph to vector instructions.
#pragma once

#include <string>

#include "functions/graph.hpp"
#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

/// Compiles a graph's outputs to a tape of vector operations.
FunctionPtr compile(std::string name, Graph graph);

}  // namespace levyfbsde::detail
