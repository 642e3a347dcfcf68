// Finds the few combinations of the components, such as a sum, a norm or a maximum, through which the
// terminal function, the obstacle and the driver read a large state.
#pragma once

#include <vector>

#include "functions/graph.hpp"
#include "model/problem.hpp"

namespace levyfbsde::detail {

struct Indices {
  Graph graph;               // of (t, x)
  std::vector<int> leading;  // nodes that get a spline each
  std::vector<int> minor;    // the runners-up of a maximum or minimum
  std::vector<bool> linear;  // for each leading node
  std::vector<bool> read;    // for each component, whether any of the three functions may depend on it
  bool complete = true;      // whether the three read x through linear leading nodes alone
};

Indices find_indices(const Problem& problem);

}  // namespace levyfbsde::detail
