#include "forward/grid.hpp"

#include <algorithm>
#include <cmath>

#include "runtime/limits.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

Times make_grid(double horizon, std::size_t steps, std::span<const double> extra, std::size_t parts) {
  require(steps > 0 && parts > 0, "steps must be at least 1, got 0");
  const auto count = static_cast<double>(steps);
  require_memory(16 * count * static_cast<double>(parts), text("a grid of ", steps, " steps"),
                 "use fewer steps");
  Times grid(steps + 1, horizon);
  for (std::size_t k = 0; k < steps; ++k) grid[k] = horizon * static_cast<double>(k) / count;
  const double rounding = 1e-12 * horizon;  // a time this close to another is that time
  Times added;
  for (const double t : extra) {
    if (std::abs(grid[nearest(grid, t)] - t) > rounding) added.push_back(t);
  }
  if (!added.empty()) {
    grid.insert(grid.end(), added.begin(), added.end());
    std::ranges::sort(grid);
    grid.erase(std::unique(grid.begin(), grid.end(), [&](double a, double b) { return b - a <= rounding; }),
               grid.end());
  }
  if (parts == 1) return grid;
  Times fine;
  for (std::size_t k = 0; k + 1 < grid.size(); ++k) {
    for (std::size_t j = 0; j < parts; ++j) {
      fine.push_back(grid[k] +
                     ((grid[k + 1] - grid[k]) * (static_cast<double>(j) / static_cast<double>(parts))));
    }
  }
  fine.push_back(horizon);
  return fine;
}

std::size_t nearest(const Times& grid, double t) {
  const auto above = std::lower_bound(grid.begin() + 1, grid.end() - 1, t);
  return (above - grid.begin()) - (t - above[-1] < *above - t ? 1 : 0);
}

}  // namespace levyfbsde::detail
