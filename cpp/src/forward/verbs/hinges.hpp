// Outputs that each have one kink in one of a few numbers, as calls and puts at many strikes do. Their
// moments follow from power sums between the kinks, so a path costs the same however many there are.
#pragma once

#include <cstddef>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "forward/verbs/sample_moments.hpp"
#include "kernels/piecewise.hpp"
#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

struct Line {
  double slope = 0;
  double intercept = 0;

  bool operator==(const Line&) const = default;
  [[nodiscard]] double at(double s) const { return (slope * s) + intercept; }
};

/// A continuous function with at most one kink.
struct Hinge {
  Line left;
  Line right;
  double knot = 0;

  [[nodiscard]] bool straight() const { return left == right; }
};

class Hinges {
 public:
  /// Nothing unless the trace shows that form, for enough outputs to repay it.
  static std::optional<Hinges> of(const Function& function);

  /// The numbers in which the outputs have their kinks.
  [[nodiscard]] const FunctionPtr& arguments() const { return arguments_; }
  /// How many sums a level has.
  [[nodiscard]] std::size_t width() const { return width_; }
  /// Adds n paths to one level's sums. `origins` are typical arguments, the same for all paths.
  void add(const double* const* arguments, std::size_t n, std::span<const double> origins,
           double* sums) const;
  /// From the sums of all levels in turn, with no products of different levels. Nothing if a sum has
  /// overflowed, which the outputs need not.
  [[nodiscard]] std::optional<SampleMoments> moments(const double* sums, std::size_t levels,
                                                     std::span<const double> origins) const;

 private:
  /// The outputs that read one argument.
  struct Family {
    std::vector<std::pair<std::size_t, Hinge>> outputs;
    Axis axis;
    double spacing;     // of the kinks, if it is even
    std::size_t first;  // of its sums
  };

  FunctionPtr arguments_;
  std::vector<Family> families_;
  std::size_t outputs_ = 0;
  std::size_t width_ = 0;
};

}  // namespace levyfbsde::detail
