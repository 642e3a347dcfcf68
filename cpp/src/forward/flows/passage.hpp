// The functions that tell whether, when and where a Brownian bridge between two nodes leaves the domain.
#pragma once

#include <algorithm>
#include <vector>

#include "forward/flows/vector_fields.hpp"

namespace levyfbsde::detail {

/// A side whose 2 D D' / h is larger is reached with a chance below 1e-7, so its tie to the others is
/// ignored.
inline constexpr double kOutOfReach = 16;

/// What `admit_start` adds to the clearance at time 0.
inline constexpr double kOnBoundary = 1e-300;

/// How far a function may lie below the least of its values at the ends and the middle of an interval, in
/// their second differences. A convex one needs 1.
inline constexpr double kDeepestDip = 2;

/// Each value g of the domain bounds a half-space, at the distance D in units of the noise across it. A
/// bridge of length h from D to D' reaches it if 2 D D' <= h E, for an exponential E.
struct Passage {
  int sides = 0;      // the values of the domain
  int brownians = 0;  // without the auxiliary ones
  bool noisy = false;
  /// The sides with little or no noise across them, which the drift may cross and cross back within a step.
  std::vector<int> grazed;
  /// From (t, h, x, x', each E) to a number that is positive if the path stays inside and at most one side is
  /// within reach. Then come each D, each D', and for each grazed side a lower bound of g, g and g'.
  FunctionPtr margin;
  /// From (t, x, a weight for each side, x' - x) to a Newton step toward a point a rounding error beyond that
  /// side, and the miss before the step as a multiple of that error.
  FunctionPtr projection;
  /// Follows the noise across each side through finer substeps, so that a coarse level's E is a function of
  /// theirs. From (t, h, x, ΔW, each E, each sum, each least sum) to the new sums and least sums.
  FunctionPtr minima;
  /// From (t, x) to the loadings of each D in turn on its `columns` of W. Null if nothing needs them.
  FunctionPtr normals;
  std::vector<std::vector<int>> columns;
  /// The flow over a part of a step: from (t, its length, the states before the shocks, ΔW) to those states,
  /// and then each grazed g. Null where a straight line to the side gives the same.
  FunctionPtr partial;
};

struct BlockScheme;

Passage compile_passage(const ForwardEquation& equation, const Block& block, const Level& level,
                        const BlockScheme& scheme);

/// From (t, x) to a number that is positive inside, and on the boundary where the drift points inward and no
/// noise of infinite variation lies across it. A path that starts there goes on.
const Function& entry_test(const Dynamics& dynamics);

/// If x0 is such a point of the boundary, before or after the events at time 0, makes the `clearance`
/// positive there, for those who tell the inside by it alone.
void admit_start(Dynamics& dynamics);

/// When a step that starts at t reads a function at its end: just before any break there.
template <class Number>
Number just_before(const Number& t, const Number& length, double horizon) {
  using std::max;
  return t + max(length - (1e-11 * horizon), 0.0);
}

}  // namespace levyfbsde::detail
