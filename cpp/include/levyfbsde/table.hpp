// Curves and surfaces from market data.
#pragma once

#include <memory>
#include <string_view>
#include <vector>

#include "levyfbsde/symbol.hpp"

namespace levyfbsde {

/// Interpolates values at rising knots, and is flat beyond the ends. It takes numbers or symbols, so a
/// generic lambda may call it, and its steps and kinks in t then reach the time grid. Copies share their
/// data.
///
/// `kind` is "linear", "cubic" (a spline with not-a-knot ends) or "step" (the value at the last knot that is
/// not after the argument). Bad knots or values throw std::invalid_argument.
class Table {
 public:
  Table(const std::vector<double>& x, const std::vector<double>& values, std::string_view kind = "linear");
  /// A surface, with a row of `values` for each of `times`.
  Table(const std::vector<double>& times, const std::vector<double>& strikes,
        const std::vector<std::vector<double>>& values, std::string_view kind = "linear");

  double operator()(double x) const;
  double operator()(double time, double strike) const;
  Symbol operator()(const Symbol& x) const;
  Symbol operator()(const Symbol& time, const Symbol& strike) const;

 private:
  [[nodiscard]] Symbol at(int arguments, const Symbol& a, const Symbol& b) const;

  std::shared_ptr<const detail::Piecewise> pieces_;
};

}  // namespace levyfbsde
