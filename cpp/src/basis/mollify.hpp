// Smooths the steps and the maxima in a feature, as the noise that is still to come does.
#pragma once

#include <array>
#include <vector>

#include "basis/directions.hpp"
#include "basis/structure.hpp"

namespace levyfbsde::detail {

/// For a maximum or minimum: w log Σ exp(rival / w), which is close to its mean after noise of a width near
/// w, and how that changes when w is halved and doubled. The last two are node 0 if the rivals have no noise.
std::array<int, 3> soft_extremes(Graph& graph, const Index& index, const Directions& directions,
                                 const std::vector<double>& x0, const Times& grid);

/// Whether the outputs of a graph hold a comparison, a sign or a rounding.
bool has_steps(const Graph& graph);

/// Replaces each step in the outputs of a graph of (t, x) by a ramp, as wide as the noise that is still to
/// come. A feature with a step can fit Y and yet have no slope, which would lose Z.
void mollify(Graph& graph, const Directions& directions, const Times& grid);

}  // namespace levyfbsde::detail
