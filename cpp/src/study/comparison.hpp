// Compares coupled levels with the reference, path by path.
#pragma once

#include <cstddef>
#include <optional>
#include <vector>

#include "forward/steps/ensemble.hpp"
#include "study/error_sums.hpp"
#include "study/solution_reader.hpp"

namespace levyfbsde::detail {

/// The reference's times at which each step of a level is compared with it.
struct Sampling {
  struct Point {
    std::size_t offset;  // in steps of the reference, from the start of the level's step
    double weight;       // in the integrals over time, as a share of the level's step
  };

  Sampling(const Level& level, const Level& reference);
  /// How many there are in all, with the horizon.
  [[nodiscard]] std::size_t times() const { return (steps * points.size()) + 1; }

  std::size_t steps;
  std::size_t ratio;
  /// The first is the node. An offset of `ratio` is the limit from the left at the next node.
  std::vector<Point> points;
};

/// Runs the reference and the levels side by side on one tile after another.
class Comparison {
 public:
  /// The arguments are as in `Study`.
  Comparison(const Dynamics& dynamics, const std::vector<Level>& levels,
             const std::vector<SolutionFunctions>& candidates, const Tiling& tiling, double p,
             FunctionPtr observed);

  /// Adds the tile's errors to a sums for each candidate but the reference.
  void run(StreamKey key, Tile tile, std::vector<ErrorSums>& error_sums);

 private:
  /// The distances of two solutions in Z and Γ so far.
  struct ControlErrors {
    explicit ControlErrors(std::size_t width) : z(width), gamma(width) {}

    Distances z, gamma;
  };

  /// A level's backward solution.
  struct LevelSolution {
    LevelSolution(const Dynamics& dynamics, const Level& level, const Level& reference,
                  const SolutionFunctions& candidate, std::size_t width);

    Sampling sampling;
    LastNodes nodes;
    SolutionReader reader;
    std::optional<SolutionReader> twin;
    std::size_t taken = 0;  // points
  };

  void compare_forward(std::size_t j);
  void compare_backward(std::size_t j, bool from_left, std::vector<ErrorSums>& error_sums);
  void read_truth(std::size_t j, bool controls);
  const double* const* observe(std::size_t level);
  void compare_moments(std::size_t l, ErrorSums& sums);
  void conclude(std::size_t l, ErrorSums& sums);

  const std::vector<Level>& levels_;
  const Problem* problem_;  // null for X alone
  std::size_t dimension_;
  double p_;
  Ensemble ensemble_;
  std::vector<LevelSolution> solutions_;
  std::vector<ControlErrors> control_errors_;  // one for each sums
  std::optional<SolutionReader> truth_;
  std::optional<std::size_t> truth_at_;
  bool truth_has_controls_ = false;
  Rows largest_;  // error of X, by level
  Rows zero_;
  FunctionPtr observed_;
  Rows observations_;  // of the reference, and then of a level
  Rows moments_;
  Distances scratch_;
  std::size_t n_ = 0;
};

}  // namespace levyfbsde::detail
