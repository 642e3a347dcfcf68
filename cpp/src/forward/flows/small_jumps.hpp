// The mean and the Gaussian stand-in of the discarded jumps, under a map that is not smooth in the size.
#pragma once

#include "forward/flows/jump_fields.hpp"

namespace levyfbsde::detail {

/// The Brownian motions that a stand-in needs beyond those of the sizes themselves: the sum of the small |e|
/// is independent of that of the small e. They are the last columns of the measure's `root`, which are 0.
int stand_ins_for_kinks(const ForwardEquation& equation, int measure);

/// ∫ c over the discarded jumps as the drift, and a root of ∫ c cᵀ, of which the last `more` columns are
/// independent of the sizes.
///
/// Both are sums over c at a few sizes. Those come from empirical interpolation (Barrault, Maday, Nguyen and
/// Patera 2004) of c at the probes, so they are exact if c is a short sum of products f(t, x) φ(e).
JumpFields small_jumps(Composer& composer, const JumpTerm& term, const Measure& measure,
                       const TruncatedMeasure& cut, const Probes& probes, int more);

}  // namespace levyfbsde::detail
