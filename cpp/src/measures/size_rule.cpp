#include "measures/size_rule.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "numerics/linear_algebra.hpp"

namespace levyfbsde::detail {

SizeRule size_rule(const Quadrature& quadrature) {
  SizeRule rule{{quadrature.sizes}, quadrature.weights};
  for (std::size_t i = 0; i < rule.masses.size(); ++i)
    rule.masses[i] = rule.masses[i] / rule.sizes[0][i] / rule.sizes[0][i];
  return rule;
}

// Lanczos's iteration, with each vector made orthogonal to all earlier ones, and Christoffel's weights.
SizeRule gauss_rule(const SizeRule& rule, std::size_t nodes) {
  const std::vector<double>& sizes = rule.sizes[0];
  if (sizes.size() <= nodes) return rule;
  const auto dot = [](const std::vector<double>& a, const std::vector<double>& b) {
    return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
  };
  const double total = std::reduce(rule.masses.begin(), rule.masses.end());
  std::vector<std::vector<double>> basis{rule.masses};
  for (double& value : basis[0]) value = std::sqrt(value / total);
  std::vector<double> diagonal;
  std::vector<double> beside;
  while (true) {
    std::vector<double> next = basis.back();
    for (std::size_t i = 0; i < next.size(); ++i) next[i] *= sizes[i];
    diagonal.push_back(dot(next, basis.back()));
    const double before = dot(next, next);
    for (auto earlier = basis.rbegin(); earlier != basis.rend(); ++earlier) {
      const double overlap = dot(next, *earlier);
      for (std::size_t i = 0; i < next.size(); ++i) next[i] -= overlap * (*earlier)[i];
    }
    const double square = dot(next, next);
    if (diagonal.size() == nodes || !(square > 1e-20 * before)) break;  // a few atoms have no more nodes
    beside.push_back(std::sqrt(square));
    for (double& value : next) value /= beside.back();
    basis.push_back(std::move(next));
  }
  SizeRule result{{tridiagonal_eigenvalues(diagonal, beside)}, {}};
  for (const double root : result.sizes[0]) {
    std::vector<double> values{1};
    for (std::size_t l = 0; l < beside.size(); ++l) {
      values.push_back((((root - diagonal[l]) * values[l]) - (l > 0 ? beside[l - 1] * values[l - 1] : 0)) /
                       beside[l]);
    }
    result.masses.push_back(total / dot(values, values));
  }
  return result;
}

SizeRule product_rule(const SizeRule& a, const SizeRule& b) {
  SizeRule rule{std::vector<std::vector<double>>(a.sizes.size() + b.sizes.size()), {}};
  for (std::size_t i = 0; i < a.masses.size(); ++i) {
    for (std::size_t j = 0; j < b.masses.size(); ++j) {
      rule.masses.push_back(a.masses[i] * b.masses[j]);
      for (std::size_t c = 0; c < rule.sizes.size(); ++c)
        rule.sizes[c].push_back(c < a.sizes.size() ? a.sizes[c][i] : b.sizes[c - a.sizes.size()][j]);
    }
  }
  return rule;
}

}  // namespace levyfbsde::detail
