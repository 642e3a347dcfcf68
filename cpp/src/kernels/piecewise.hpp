// Piecewise polynomials of one or two arguments, which is the form that every table takes.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "runtime/lazy.hpp"

namespace levyfbsde::detail {

class Piecewise;
using PiecewisePtr = std::shared_ptr<const Piecewise>;

/// n knots cut an axis into n + 1 cells, each closed on the left. Within a cell the function is a polynomial
/// in the distance from the cell's first knot, and in the two outer cells it is constant.
class Axis {
 public:
  static constexpr int kHighestOrder = 4;

  /// `order` is the number of coefficients: 1 for steps, 2 for lines, 4 for cubics.
  Axis(std::span<const double> knots, int order);

  [[nodiscard]] int order() const { return order_; }
  [[nodiscard]] std::size_t cells() const { return edges_.size() - 1; }
  [[nodiscard]] std::span<const double> knots() const { return std::span(edges_).subspan(1, cells() - 1); }
  [[nodiscard]] double origin(std::size_t cell) const { return edges_[cell]; }

  struct Place {
    std::size_t cell;
    double distance;  // from the cell's origin; NaN for NaN
  };
  [[nodiscard]] Place locate(double x) const;
  void locate(const double* x, std::size_t n, std::int32_t* cells, double* distances) const;

 private:
  int order_;
  std::vector<double> edges_;         // the first knot twice, the others, and a NaN
  double density_ = 0;                // of the equal buckets that narrow a search down
  std::vector<std::int32_t> before_;  // the number of knots in the buckets before each
};

/// A function of (a, b). With one argument, the axis of a has no knots.
class Piecewise : public std::enable_shared_from_this<Piecewise> {
 public:
  /// `coefficients` runs over the cells of a, the powers of a, the cells of b and the powers of b.
  Piecewise(Axis a, Axis b, std::vector<double> coefficients);

  /// From the start of numbers that `write` made. They may come from a file, so they are checked.
  static PiecewisePtr read(std::span<const double> numbers);
  /// Appends the number of knots and the order of each axis, the knots of each, and the coefficients.
  void write(std::vector<double>& numbers) const;

  /// The constant that stands for this function in an expression, and back. It is valid while the function
  /// lives, which every graph that uses it ensures.
  [[nodiscard]] double handle() const;
  static const Piecewise& at(double handle);

  bool operator==(const Piecewise& other) const;
  double operator()(double a, double b) const;

  [[nodiscard]] const Axis& axis(int i) const { return axes_[i]; }
  /// The coefficients of the powers of b, for one power of a.
  [[nodiscard]] const double* polynomial(std::size_t cell_a, int power_a, std::size_t cell_b) const {
    return &coefficients_[((((cell_a * axes_[0].order()) + power_a) * axes_[1].cells()) + cell_b) *
                          axes_[1].order()];
  }

  /// Null where it is 0 throughout.
  [[nodiscard]] const PiecewisePtr& derivative(int axis) const;
  [[nodiscard]] bool has_steps() const { return !corners(0).steps.empty() || !corners(1).steps.empty(); }

  /// The knots of one axis at which the function steps, and those at which only its slope does. Among many
  /// kinks, those that merely follow a smooth curve are left out.
  struct Corners {
    std::vector<double> steps;
    std::vector<double> kinks;
  };
  [[nodiscard]] const Corners& corners(int axis) const;

 private:
  std::array<Axis, 2> axes_;
  std::vector<double> coefficients_;
  std::array<Lazy<PiecewisePtr>, 2> derivatives_;
  std::array<Lazy<Corners>, 2> corners_;
};

}  // namespace levyfbsde::detail
