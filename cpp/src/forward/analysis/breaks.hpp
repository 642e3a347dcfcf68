// Breaks: the times at which a function of (t, x, ...) steps. They belong on every grid.
#pragma once

#include <vector>

#include "forward/schedule.hpp"
#include "levyfbsde/detail/equations.hpp"

namespace levyfbsde::detail {

/// The breaks of the functions within [0, T), rising. Each function takes t, x and perhaps more; null ones
/// are skipped.
///
/// A trace gives every time at which a comparison or a rounding of t alone changes, or a table of it steps or
/// has a kink. A callback is scanned near x0, which finds the steps that are at least T / 16384 apart. A
/// function with more steps than that gives none.
std::vector<double> find_breaks(const std::vector<FunctionPtr>& functions, const ForwardEquation& equation);

/// The times at which a watched domain is not what it is just before and just after, as where(t == 0.4, ...),
/// and the dates of events at which it is not what it is just after.
std::vector<double> find_instants(const ForwardEquation& equation);

/// The function, read at a date itself wherever t is the grid's time for that date.
FunctionPtr read_at(const FunctionPtr& function, const std::vector<double>& dates, const Schedule& schedule,
                    const ForwardEquation& equation);

/// The breaks of the coefficients, the intensity and a watched domain. One that has any is replaced by itself
/// at t + 2e-12 T, so that a step which starts at a break reads the value after it, however the comparison is
/// written and the grid is rounded. The value before a break is that at t - 1e-11 T.
std::vector<double> settle_breaks(ForwardEquation& equation);

/// The same for the driver. The result also holds `forward_breaks`, and the breaks of an obstacle that
/// applies at all times. The times of exercise become those on the grid, and the obstacle and the boundary
/// are read at the dates as they were given.
std::vector<double> settle_breaks(BackwardEquation& equation, const std::vector<double>& forward_breaks);

}  // namespace levyfbsde::detail
