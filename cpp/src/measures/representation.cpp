#include "measures/representation.hpp"

#include <algorithm>
#include <cmath>

#include "functions/kinks.hpp"
#include "levyfbsde/errors.hpp"
#include "numerics/quadrature.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

std::vector<double> breaks_of(const Function* rho) {
  const auto* piecewise = dynamic_cast<const PiecewiseFunction*>(rho);
  if (piecewise != nullptr) return piecewise->breaks();
  if (rho == nullptr || rho->graph() == nullptr) return {};
  // Refinement finds a lone kink, but a narrow band can lie between all nodes.
  constexpr double kNarrow = 2;  // the ratio of its edges
  const std::vector<double> kinks = find_kinks(*rho->graph());
  std::vector<double> edges = kinks;
  std::erase_if(edges, [&](double edge) {
    return std::ranges::none_of(kinks, [&](double other) {
      return other != edge && other / edge > 1 / kNarrow && other / edge < kNarrow;
    });
  });
  return edges;
}

const Function* essential_of(const Function* rho) {
  const auto* piecewise = dynamic_cast<const PiecewiseFunction*>(rho);
  return piecewise != nullptr ? piecewise->essential() : rho;
}

bool falls_like_a_root(const Function* rho, double size) {
  constexpr double kSteeper = 4;  // than rounding or curvature can make a slope
  if (rho == nullptr) return false;
  const std::vector<double> values = evaluate_at(*rho, {size, std::copysign(kDeepestSize, size)});
  return std::abs(values[1] / kDeepestSize) > kSteeper * std::abs(values[0] / size);
}

std::vector<double> rho_at(const Function* rho, const std::vector<double>& sizes) {
  if (rho == nullptr) return std::vector<double>(sizes.size());
  std::vector<double> values = evaluate_at(*rho, sizes);
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (!std::isfinite(values[i])) {
      throw NumericalError(text(rho->name(), " is ", values[i], " at e = ", sizes[i],
                                ": it must be finite at every jump size"));
    }
  }
  return values;
}

}  // namespace levyfbsde::detail
