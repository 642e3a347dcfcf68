#include "forward/grid.hpp"

#include <algorithm>
#include <cmath>

#include "runtime/limits.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

TimeGrid::TimeGrid(double horizon, std::size_t steps, std::span<const double> extra)
    : horizon_(horizon), regular_(steps) {
  require(steps > 0, "steps must be at least 1, got 0");
  const double rounding = kTimeResolution * horizon;
  Times sorted(extra.begin(), extra.end());
  std::ranges::sort(sorted);
  for (const double t : sorted) {
    if (t >= horizon) break;
    const auto k = static_cast<std::size_t>(std::llround(t / horizon * static_cast<double>(steps)));
    if (std::abs(regular(k) - t) <= rounding || (!added_.empty() && t - added_.back() <= rounding)) continue;
    places_.push_back(added_.size() + k + (regular(k) < t ? 1 : 0));
    added_.push_back(t);
  }
}

double TimeGrid::regular(std::size_t k) const {
  return k >= regular_ ? horizon_ : horizon_ * static_cast<double>(k) / static_cast<double>(regular_);
}

double TimeGrid::operator[](std::size_t k) const {
  const auto before = static_cast<std::size_t>(std::ranges::lower_bound(places_, k) - places_.begin());
  return before < places_.size() && places_[before] == k ? added_[before] : regular(k - before);
}

std::size_t TimeGrid::place(double t) const {
  std::size_t below = 0;
  std::size_t above = steps();
  while (above - below > 1) {
    const std::size_t middle = below + ((above - below) / 2);
    ((*this)[middle] < t ? below : above) = middle;
  }
  return t - (*this)[below] < (*this)[above] - t ? below : above;
}

Times make_grid(double horizon, std::size_t steps, std::span<const double> extra, std::size_t parts) {
  require(parts > 0, "steps must be at least 1, got 0");
  require_memory(16 * static_cast<double>(steps) * static_cast<double>(parts),
                 text("a grid of ", steps, " steps"), "use fewer steps");
  const TimeGrid whole(horizon, steps, extra);
  Times grid(whole.steps() + 1);
  for (std::size_t k = 0; k < grid.size(); ++k) grid[k] = whole[k];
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
