// Time grids.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

namespace levyfbsde::detail {

/// The times that all paths share, from 0 to the horizon.
using Times = std::vector<double>;

/// `steps` equal steps and the `extra` times. Each step of that grid is then cut into `parts` equal ones, so
/// that grids nest exactly when their parts divide one another.
Times make_grid(double horizon, std::size_t steps, std::span<const double> extra = {}, std::size_t parts = 1);

/// The place of the grid time that is nearest to t.
std::size_t nearest(const Times& grid, double t);

}  // namespace levyfbsde::detail
