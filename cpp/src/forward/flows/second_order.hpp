// The step of weak order 2 between jumps. docs/internals/forward.md has its formulas.
#pragma once

#include "forward/analysis/dynamics.hpp"
#include "forward/flows/noise_expansion.hpp"
#include "forward/level.hpp"

namespace levyfbsde::detail {

struct StepResult {
  Expressions states;
  Expressions shocks;  // for each component, the part of its change that has mean 0, to first order
};

/// One step from x.
StepResult second_order_step(Composer& composer, const ForwardEquation& equation, const Block& block,
                             const Level& level, const Expressions& x, const StepNoise& noise);

}  // namespace levyfbsde::detail
