// Training points of a scalar state beyond those that the training paths reach.
#pragma once

#include <span>

#include "model/problem.hpp"

namespace levyfbsde::detail {

/// Fresh paths are far more than training paths, and the few that leave the fitted range would carry most of
/// the variance. So one in `period` of the states at time t is moved, to cover a wider range evenly. A side
/// stays as it is if one of the problem's functions is not defined well beyond it.
void spread_outward(const Problem& problem, double t, std::span<double> states, std::size_t period);

}  // namespace levyfbsde::detail
