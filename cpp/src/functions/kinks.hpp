// Finds the kinks and steps of a traced function of one number.
#pragma once

#include <vector>

#include "functions/graph.hpp"

namespace levyfbsde::detail {

/// The points other than 0 at which a comparison, a minimum, a maximum or an absolute value changes its side.
/// A band is found however narrow it is, since each of its edges is sought alone.
std::vector<double> find_kinks(const Graph& graph);

}  // namespace levyfbsde::detail
