// Brownian motions whose coarse shape comes from Sobol's points.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "noise/channel.hpp"
#include "noise/sobol.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// What gets the earliest coordinates: the sum of the motions over the `times`, or else their value at the
/// horizon, along each of the `directions`. Those are orthonormal, with an entry for each channel's `driving`
/// motions in turn.
struct Emphasis {
  std::vector<std::vector<double>> directions;
  std::vector<double> times;
};

/// Draws each motion at a few times of the grid, the knots: at the horizon first, and then by bisection.
/// Pseudo-random increments between the knots are then conditioned on those values.
class BrownianBridges {
 public:
  BrownianBridges(const std::vector<Channel>& channels, std::span<const double> grid,
                  const Emphasis& emphasis, std::size_t width);

  [[nodiscard]] std::size_t numbers() const { return rows_.size(); }
  /// For each normal number that a path takes, roughly its share in the variance of a mean over time.
  [[nodiscard]] std::vector<double> importance() const;
  /// Draws the knots of one strip, at its place in the tile. Each number comes from its coordinate.
  void start(const SobolPoints& points, std::span<const std::size_t> coordinates, std::size_t at,
             std::size_t n);

  /// Whether the knots alone give that motion's increment over a step.
  [[nodiscard]] bool settles(std::size_t channel, int motion, double start, double end) const;
  /// Conditions the round's increments, which are `rows`.
  void condition(std::size_t channel, const Round& round, double* const* rows);

 private:
  /// A knot, between two that were drawn before it. The first is the horizon, and its own `right`.
  struct Bisection {
    std::size_t left, middle, right;
    double share = 0;  // of the right one
    double deviation = 0;
  };

  void choose_knots(std::span<const double> grid, std::size_t count);
  /// Of the sum over those times in each bisection's normal number, scaled to length 1.
  [[nodiscard]] std::vector<double> slopes(std::span<const double> times) const;
  /// Between the knots before and after the start of a step.
  [[nodiscard]] std::size_t interval(double start) const;
  /// A motion at a knot after time 0. In the end it is what is left of the increment up to that knot.
  [[nodiscard]] double* row(std::size_t knot, std::size_t motion) const {
    return rows_[((knot - 1) * motions_) + motion];
  }

  std::vector<std::vector<int>> places_;  // by channel and motion: its number here, or -1
  std::size_t driving_ = 0;
  std::size_t motions_ = 0;
  std::vector<double> knots_;
  std::vector<Bisection> bisections_;
  // Householder's, which turn the first axes to the directions, and the first number to the sum over times.
  std::vector<std::vector<double>> reflections_;
  std::vector<std::vector<double>> in_time_;
  Rows rows_;
  Rows spare_;
};

}  // namespace levyfbsde::detail
