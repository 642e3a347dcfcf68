// Outputs that each have one kink in the same number, as calls and puts at many strikes do. Their moments
// follow from power sums between the kinks, so a path costs the same however many there are.
#pragma once

#include <cstddef>
#include <optional>
#include <span>
#include <vector>

#include "forward/verbs/sample_moments.hpp"
#include "kernels/piecewise.hpp"
#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

/// Functions of the same inputs, whose mean is 0. Each output has a multiple of each taken off.
struct ControlVariates {
  FunctionPtr function;
  std::vector<double> slopes;  // by output, and then by control

  [[nodiscard]] std::size_t count() const { return function ? function->outputs() : 0; }
  [[nodiscard]] std::span<const double> of(std::size_t output) const {
    return std::span(slopes).subspan(output * count(), count());
  }
};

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

  /// The number in which the outputs have their kinks.
  [[nodiscard]] const FunctionPtr& argument() const { return argument_; }
  /// How many sums there are, for so many levels, with so many controls on each.
  [[nodiscard]] std::size_t width(std::size_t levels, std::size_t controls) const;
  /// Adds n paths, with a row of arguments for each level, and each level's rows of controls in turn.
  /// `origin` is a typical argument, the same for all.
  void add(std::span<double* const> arguments, std::span<double* const> controls, std::size_t n,
           double origin, double* sums) const;
  /// Nothing if a sum has overflowed, which the outputs need not. Controls leave the kurtosis as it was.
  [[nodiscard]] std::optional<SampleMoments> moments(std::span<const double> sums, std::size_t levels,
                                                     double origin, const ControlVariates& controls) const;

 private:
  Hinges(FunctionPtr argument, std::vector<Hinge> outputs, std::span<const double> knots);

  /// Where the sums of a pair of levels begin. They are kept by the cell of the lesser argument if i < j, and
  /// by that of the greater if i > j.
  [[nodiscard]] std::size_t table(std::size_t i, std::size_t j, std::size_t levels) const;
  /// The same for level j's controls, and their products with level i's argument, by the cell of that. The
  /// products of all controls with each other follow the last table.
  [[nodiscard]] std::size_t control_table(std::size_t i, std::size_t j, std::size_t levels,
                                          std::size_t controls) const;
  void subtract_controls(std::span<const double> sums, double origin, const ControlVariates& controls,
                         SampleMoments& moments) const;

  FunctionPtr argument_;
  std::vector<Hinge> outputs_;
  Axis axis_;
  double spacing_;  // of the kinks, if it is even
};

}  // namespace levyfbsde::detail
