// The functions that tell whether, when and where a Brownian bridge between two nodes leaves the domain.
#pragma once

#include <algorithm>

#include "forward/flows/vector_fields.hpp"

namespace levyfbsde::detail {

/// Each value g of the domain bounds a half-space, at the distance D in units of the noise across it. A
/// bridge of length h from D to D' reaches it if 2 D D' <= h E, for an exponential E.
struct Passage {
  int sides = 0;  // the values of the domain
  int brownians = 0;
  bool noisy = false;
  /// From (t, h, x, x', each E) to a number that is positive if the path stays inside.
  FunctionPtr margin;
  /// From (t, x) to each g, and then each D.
  FunctionPtr distances;
  /// From (t, x, a weight for each side, how far outside to aim, a direction for want of noise) to a Newton
  /// step toward that side, and the miss before the step as a multiple of the aim.
  FunctionPtr projection;
  /// Follows the noise across each side through finer substeps, so that a coarse level's E is a function of
  /// theirs. From (t, h, x, ΔW, each E, each sum, each least sum) to the new sums and least sums.
  FunctionPtr minima;
};

/// `fields` are in the state itself, and `step` is the longest.
Passage compile_passage(const ForwardEquation& equation, const Block& block, const VectorFields& fields,
                        double step);

/// When a step that starts at t reads a function at its end: just before any break there.
template <class Number>
Number just_before(const Number& t, const Number& length, double horizon) {
  using std::max;
  return t + max(length - (1e-11 * horizon), 0.0);
}

}  // namespace levyfbsde::detail
