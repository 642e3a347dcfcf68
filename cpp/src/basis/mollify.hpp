// Smooths the steps in a feature.
#pragma once

#include <vector>

#include "basis/directions.hpp"
#include "functions/graph.hpp"

namespace levyfbsde::detail {

/// Whether the outputs of a graph hold a comparison, a sign or a rounding.
bool has_steps(const Graph& graph);

/// Replaces each step in the outputs of a graph of (t, x) by a ramp, as wide as the noise that is still to
/// come. A feature with a step can fit Y and yet have no slope, which would lose Z.
void mollify(Graph& graph, const Directions& directions, const Times& grid);

}  // namespace levyfbsde::detail
