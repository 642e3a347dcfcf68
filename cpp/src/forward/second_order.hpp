// The step of weak order 2 between jumps. docs/steps.md has its formulas.
#pragma once

#include "forward/dynamics.hpp"
#include "forward/level.hpp"
#include "forward/noise_expansion.hpp"

namespace levyfbsde::detail {

/// The state at the end of a step from x.
Expressions second_order_step(Composer& composer, const ForwardEquation& equation, const Block& block,
                              const Level& level, const Expressions& x, const StepNoise& noise);

}  // namespace levyfbsde::detail
