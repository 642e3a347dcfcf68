// A bound on each intensity over the rest of a step, at which the candidates for jumps come.
#pragma once

#include "forward/flows/discretisation.hpp"

namespace levyfbsde::detail {

/// How far a Brownian motion can go, in standard deviations. It spends 4e-6 of its time further out on one
/// side.
inline constexpr double kReachInDeviations = 4;

/// Gives each λ at a path's last node, and then a bound on each up to the end of the step. It takes the
/// node's t, the time from there to that end, the states before the clocks, how far a Brownian motion can
/// still go, and the Brownian increments since the node.
///
/// `scheme.flow` tells where the drift and the noise can take the state. A trace is bounded over all that
/// lies between, by interval arithmetic; a callback is read at those states alone.
FunctionPtr compile_outlook(const BlockScheme& scheme, const Block& block, const Level& level,
                            double horizon);

}  // namespace levyfbsde::detail
