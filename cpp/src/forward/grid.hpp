// Time grids.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

namespace levyfbsde::detail {

/// The times that all paths share, from 0 to the horizon.
using Times = std::vector<double>;

/// The share of the horizon within which a grid takes two times for one. It covers the rounding of a running
/// sum of many thousand doubles.
inline constexpr double kTimeResolution = 1e-12;

/// `steps` equal steps and the `extra` times, in memory that does not grow with the steps.
class TimeGrid {
 public:
  TimeGrid(double horizon, std::size_t steps, std::span<const double> extra = {});

  [[nodiscard]] std::size_t steps() const { return regular_ + added_.size(); }
  double operator[](std::size_t k) const;
  /// The place of the time that is nearest to t.
  [[nodiscard]] std::size_t place(double t) const;

 private:
  [[nodiscard]] double regular(std::size_t k) const;

  double horizon_;
  std::size_t regular_;
  Times added_;
  std::vector<std::size_t> places_;  // of those
};

/// The times of a TimeGrid. Each of its steps is then cut into `parts` equal ones, so
/// that grids nest exactly when their parts divide one another.
Times make_grid(double horizon, std::size_t steps, std::span<const double> extra = {}, std::size_t parts = 1);

/// The place of the grid time that is nearest to t.
std::size_t nearest(const Times& grid, double t);

}  // namespace levyfbsde::detail
