// Adaptive Gauss-Legendre quadrature of a few integrands at once.
#pragma once

#include <array>
#include <cstddef>
#include <functional>
#include <span>
#include <vector>

#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

/// Nodes and weights on [-1, 1].
struct Rule {
  std::vector<double> nodes;
  std::vector<double> weights;
};

Rule gauss_legendre(int points);
/// The rule whose sums the panels hold.
const Rule& panel_rule();

using Values = std::array<double, 4>;
using Integrand = std::function<void(std::span<const double> x, std::span<Values> out)>;

struct Panel {
  double lo = 0;
  double hi = 0;
  Values sum{};
  Values size{};  // the sum of absolute values
  Values error{};

  [[nodiscard]] double half() const { return (hi - lo) / 2; }
  [[nodiscard]] double at(double x) const { return lo + (half() * (1 + x)); }
};

std::vector<Panel> panels_between(std::span<const double> edges);

/// Fills in the sums and errors.
void assess(std::span<Panel> panels, const Integrand& f);

struct Tolerance {
  /// Of each panel's error, against the integral of |f| over all panels.
  double relative = 0;
  Values absolute{};
  std::size_t most_panels = 20000;
};

/// Halves panels until each is within tolerance, and returns them in order.
std::vector<Panel> refine(std::vector<Panel> panels, const Integrand& f, const Tolerance& tolerance);

/// Joins neighbours wherever one panel does as well, as it does on each side of a step once that is found.
std::vector<Panel> coalesce(const std::vector<Panel>& panels, const Integrand& f, double relative);

Values total(std::span<const Panel> panels, Values Panel::* field = &Panel::sum);

/// A function with one input and one output, at any number of points.
std::vector<double> evaluate_at(const Function& function, std::vector<double> points);

}  // namespace levyfbsde::detail
