// Rough times of the forward work, in nanoseconds for each path on one core, by which a search plans.
#pragma once

#include "forward/analysis/dynamics.hpp"
#include "forward/level.hpp"

namespace levyfbsde::detail {

inline constexpr double kRowCost = 0.5;  // of an operation on a row

/// Of one call; 0 for null.
double function_cost(const FunctionPtr& function);
/// Of a whole path.
double forward_cost(const Dynamics& dynamics, const Level& level);
/// What a tilt adds to that.
double tilt_cost(const Level& level);

}  // namespace levyfbsde::detail
