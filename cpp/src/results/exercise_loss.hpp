// Measures what a fitted exercise rule loses against the best one.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "results/misfit.hpp"

namespace levyfbsde::detail {

/// Let d be the fitted value of going on, less the reward. Where that value is off by e, the rule errs for d
/// between 0 and -e, and loses |e| / 2 on average. So at each exercise time it loses
///
///     ρ E[e² | d = 0] / 2,
///
/// where ρ is the density of d at 0, over the paths that are still running and with their discounts. Inner
/// paths from the states nearest to d = 0 sample e, so no basis enters. This takes about `paths` of each
/// kind.
///
/// Other actions lose in the same way wherever one gives way to another. There is a loss for each component,
/// which is 0 without an obstacle.
std::vector<SampleMean> measure_exercise_loss(const Hedges& hedges, std::size_t paths, std::uint64_t seed,
                                              const Control& control);

}  // namespace levyfbsde::detail
