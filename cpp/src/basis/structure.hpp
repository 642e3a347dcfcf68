// How the terminal function, the obstacle, the driver and the coefficients read a large state, as their
// traces show.
#pragma once

#include <string>
#include <vector>

#include "functions/graph.hpp"
#include "model/problem.hpp"

namespace levyfbsde::detail {

/// A combination of the components, such as a sum, a norm or a maximum, or one component.
struct Index {
  int node;
  bool linear = false;
  std::vector<int> rivals{};  // of a maximum or minimum, the nodes that it is taken over
  bool additive = false;      // whether the terminal function is a sum of atoms, which then come first
};

/// Expressions of one shape in a few components each, such as the terms of a sum.
struct Pattern {
  std::vector<std::vector<int>> axes;  // nodes, by argument and then expression
  std::vector<double> weights;
  std::string name;  // of its arguments

  void add(const std::vector<int>& arguments, double weight = 1) {
    for (std::size_t a = 0; a < axes.size(); ++a) axes[a].push_back(arguments[a]);
    weights.push_back(weight);
  }
};

struct Structure {
  Graph graph;                    // of (t, x)
  std::vector<Index> indices;     // a few
  std::vector<Pattern> patterns;  // the likeliest first
  std::vector<bool> read;         // for each component, whether any of the first three may depend on it
  bool complete = true;           // whether those read x through linear indices alone
  /// Whether Y will depend on many components together in a way that those do not tell.
  bool dense = false;
  bool turns = false;  // whether the drift turns a linear index
};

Structure find_structure(const Problem& problem);

}  // namespace levyfbsde::detail
