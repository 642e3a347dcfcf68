// What a jump map does to small sizes: whether it is smooth there, and whether its changes have a sum.
#pragma once

#include <cstddef>

#include "forward/analysis/jump_term.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// How many operations may give `change`, a function of (t, x, e), a kink, a step or a root in e. A callback
/// may have one in each component of e.
int kinks_in_size(const Function& change, int sizes);

inline constexpr std::size_t kTrialPoints = 3;
/// Rows of (t, x) at which a jump map is tried before any path is known: x0, and a state on each side of it.
Rows trial_points(const ForwardEquation& equation);

/// Infinitely many jumps have a sum only if the small ones change little.
void require_summable_changes(const ForwardEquation& equation, const JumpTerm& term, const Measure& measure);

}  // namespace levyfbsde::detail
