// The duality gap of a fitted rule of action (Andersen and Broadie 2004; Bender, Schoenmakers and Zhang
// 2015).
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "hedges/hedges.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// Samples whose mean, added to the rule's value of going on at time 0, bounds the best rule's from above.
///
/// Let D be the decision at an exercise time, C the fitted values of going on, and w the discount from the
/// exercise time before. If a samples the error of C, a path's gap follows the recursion
///
///     g = w (D(C + a + g) - D(C) - D'(C) a).
///
/// That is a bound wherever D is convex and rising. For a reward for stopping, a is the mean of hedged inner
/// paths to the horizon. For other actions they go to the next exercise time, and the outer path's w D' a
/// stands for the rest. The inner paths' noise can only raise the bound.
class DualityGap {
 public:
  /// Throws std::invalid_argument if the traces show that Y is not the largest of the rules' means.
  DualityGap(HedgesPtr hedges, std::uint64_t seed);

  /// The most path steps that a sample reports.
  [[nodiscard]] double work() const { return static_cast<double>(inner_ * steps_ahead_); }
  /// Throws std::invalid_argument if the driver turns out not to be affine in y alone, or the obstacle
  /// to fall with y. There is a row for each component.
  [[nodiscard]] std::vector<double> samples(std::size_t paths, const Control& control) const;

 private:
  /// Where the outer paths are at an exercise time.
  struct Date {
    std::size_t k;
    Rows after;      // t and x
    Rows before;     // the same before the events
    Rows values;     // C
    Rows errors;     // as inner paths see them
    Rows discounts;  // w, and 0 for a path that has left
  };

  /// Sets a date's errors on the listed paths, from inner paths up to time `last`.
  void sample_errors(const Date& date, std::size_t last, const std::vector<std::size_t>& listed,
                     std::uint64_t seed, const Control& control) const;
  [[nodiscard]] std::vector<Date> follow(Tile tile, const Control& control) const;
  void sample_tile(Tile tile, const Rows& gaps, const Control& control) const;

  HedgesPtr hedges_;
  const Model& model_;
  std::uint64_t seed_;
  bool to_horizon_;
  std::vector<std::size_t> dates_;
  std::size_t steps_ahead_ = 0;  // of the inner paths, summed over the exercise times
  std::size_t inner_ = 0;
};

}  // namespace levyfbsde::detail
