// The integral of a jump map over the kept jumps, as a function of (t, x).
#pragma once

#include "forward/analysis/probes.hpp"
#include "forward/level.hpp"

namespace levyfbsde::detail {

/// ∫ c(t, x, e) ν^n(de) for each component that the term moves.
///
/// Where c is a sum of products f(t, x) φ(e), each φ is integrated here, once. A φ that also reads one number
/// u(t, x) gets a table in u. Otherwise c is summed over the shortest Gauss rule that agrees with the
/// measure's own rule at the probes. A truncation beyond a finite measure's mass makes the rules for kinks
/// and steps finer.
FunctionPtr compensator(const JumpTerm& term, const Measure& measure, const TruncatedMeasure& cut,
                        const Probes& probes, double horizon);

/// The drift that the level's compensators and tabulated laws may be off by, over the horizon, as a share of
/// the state's deviation. At a kink or a step it is measured against a finer rule.
double quadrature_error(const Dynamics& dynamics, const Level& level);

}  // namespace levyfbsde::detail
