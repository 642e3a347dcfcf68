#include "measures/size_rule.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "numerics/linear_algebra.hpp"

namespace levyfbsde::detail {
namespace {

/// The square of the first entry of a tridiagonal matrix's unit eigenvector. The entries are found outward
/// from the largest (a twisted factorisation), since a recurrence toward small ones loses its digits.
double first_share(const std::vector<double>& diagonal, const std::vector<double>& beside,
                   double eigenvalue) {
  const std::size_t n = diagonal.size();
  std::vector<double> down(n);
  std::vector<double> up(n);
  const auto pivot = [&](std::size_t k, double coupling, double last) {
    const double value = diagonal[k] - eigenvalue - (coupling * coupling / last);
    return value != 0 || n == 1 ? value : 1e-30 * beside[0];
  };
  for (std::size_t k = 0; k < n; ++k)
    down[k] = k == 0 ? pivot(k, 0, 1) : pivot(k, beside[k - 1], down[k - 1]);
  for (std::size_t k = n; k-- > 0;) up[k] = k + 1 == n ? pivot(k, 0, 1) : pivot(k, beside[k], up[k + 1]);
  const auto residual = [&](std::size_t k) { return std::abs(down[k] + up[k] - (diagonal[k] - eigenvalue)); };
  std::size_t largest = 0;
  for (std::size_t k = 1; k < n; ++k) largest = residual(k) < residual(largest) ? k : largest;
  std::vector<double> entries(n, 1);
  for (std::size_t k = largest; k-- > 0;) entries[k] = -beside[k] / down[k] * entries[k + 1];
  for (std::size_t k = largest + 1; k < n; ++k) entries[k] = -beside[k - 1] / up[k] * entries[k - 1];
  return entries[0] * entries[0] / std::inner_product(entries.begin(), entries.end(), entries.begin(), 0.0);
}

}  // namespace

SizeRule size_rule(const Quadrature& quadrature) {
  SizeRule rule{{quadrature.sizes}, quadrature.weights};
  for (std::size_t i = 0; i < rule.masses.size(); ++i)
    rule.masses[i] = rule.masses[i] / rule.sizes[0][i] / rule.sizes[0][i];
  return rule;
}

// Lanczos's iteration, with each vector made orthogonal to all earlier ones, and Golub and Welsch's weights.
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
  for (const double root : result.sizes[0])
    result.masses.push_back(total * first_share(diagonal, beside, root));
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
