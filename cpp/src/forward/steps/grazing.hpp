// The first zero of a side's value along a step without noise, however briefly it is below 0.
#pragma once

#include <optional>
#include <vector>

namespace levyfbsde::detail {

/// Halves [0, 1] wherever the function may dip to 0, from left to right, and closes in on a zero by regula
/// falsi. The caller evaluates the function, so that it can do so for many searches at once.
class ZeroSearch {
 public:
  void start(double first, double last);
  /// Takes the value at `trial`. Returns whether another is needed.
  bool take(double value);

  double trial = 0;
  std::optional<double> zero;  // at which the function is a rounding error below 0

 private:
  struct Point {
    double place;
    double value;
  };

  void halve(Point middle);
  void close_in(Point point);

  Point low_{};               // up to which the function is positive
  std::vector<Point> ahead_;  // the ends of the intervals that are left, the nearest last
  double aim_ = 0;
  int trials_ = 0;
  bool bracketed_ = false;
  bool moved_low_ = false;
};

}  // namespace levyfbsde::detail
