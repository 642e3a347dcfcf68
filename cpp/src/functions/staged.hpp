// Compiles a graph in which some values come from functions that were not traced.
#pragma once

#include <string>
#include <vector>

#include "functions/graph.hpp"
#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

/// A function applied to nodes of a graph. Its results are external nodes of that graph.
struct ExternalCall {
  FunctionPtr function;
  std::vector<int> arguments;
  std::vector<int> results;
};

/// Tapes, and between them the calls that the outputs need, in their order. If they need none it is one tape,
/// whose first `uniform` inputs are as `compile` takes them.
FunctionPtr compile_staged(std::string name, const Graph& graph, const std::vector<ExternalCall>& calls,
                           int uniform);

}  // namespace levyfbsde::detail
