// A level's steps as compiled functions: the flow between jumps, and the jumps themselves.
#pragma once

#include <optional>
#include <vector>

#include "forward/analysis/dynamics.hpp"
#include "forward/flows/passage.hpp"
#include "forward/level.hpp"

namespace levyfbsde::detail {

/// What a jump of one measure does to a block.
struct JumpMap {
  std::vector<int> moved;        // components
  FunctionPtr landing;           // from (t, x, the term, its mark) to their new values
  std::vector<double> loadings;  // if the block is `additive`, their changes over e
};

struct BlockScheme {
  /// From t, the step's length, the states and the Brownian increments, to the new states. Some of its last
  /// inputs are not read.
  FunctionPtr flow;
  /// The states are the components; at order 1, how far each bounded one is beyond its bound (full
  /// truncation); under an intensity, ∫ λ dt for each measure; and if the level asks for them, the summed
  /// shocks.
  int states = 0;
  int first_clock = 0;
  int first_shock = 0;
  int brownians = 0;     // auxiliary ones included
  bool uniform = false;  // whether all paths share t and the length, of which only the first value is read
  std::vector<JumpMap> jumps;  // by measure
  bool additive = true;        // whether jumps neither read the state nor can leave its bounds
  FunctionPtr intensities;     // from (t, x) to λ for each measure; null without an intensity
  FunctionPtr outlook;         // bounds them over a step; see outlook.hpp
};

struct Discretisation {
  std::vector<BlockScheme> blocks;
  std::optional<Passage> passage;  // if a domain is watched
};

/// Whether the level takes the paper's Euler steps as they stand, which need no compiling.
bool is_plain_euler(const Dynamics& dynamics, const Level& level);

/// It lives as long as `dynamics`.
const Discretisation& discretise(const Dynamics& dynamics, const Level& level);

}  // namespace levyfbsde::detail
