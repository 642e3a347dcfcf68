#include "measures/size_rule.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "measures/mixture.hpp"
#include "measures/vector_sizes.hpp"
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

/// ρ plus a function with a kink at each edge, across which no rule can then merge its nodes.
class Zigzag final : public PiecewiseFunction {
 public:
  Zigzag(std::vector<double> edges, const Function* rho)
      : PiecewiseFunction("jump", 1, 1), edges_(std::move(edges)), rho_(rho) {}

  [[nodiscard]] std::vector<double> breaks() const override { return edges_; }
  [[nodiscard]] const Function* essential() const override { return rho_; }

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    if (rho_ != nullptr) rho_->evaluate(in, out, n);
    for (std::size_t p = 0; p < n; ++p) {
      const double size = in[0][p];
      const auto after = std::ranges::upper_bound(edges_, size);
      const bool inner = after != edges_.begin() && after != edges_.end();
      const double share = inner ? (size - after[-1]) / (*after - after[-1]) : 0;
      const double own = rho_ != nullptr ? out[0][p] : 0;
      out[0][p] = own + (share * (1 - share) * std::abs(size));
    }
  }

 private:
  std::vector<double> edges_;
  const Function* rho_;
};

}  // namespace

Quadrature cell_rule(const Truncated& series, Part part, std::vector<double> edges) {
  const Zigzag zigzag(std::move(edges), nullptr);
  return series.quadrature(part, &zigzag);
}

SizeRule divided_rule(const Truncated& series, const SizeRule& rule, std::size_t cells, const Function* rho) {
  std::vector<std::pair<double, double>> nodes;
  double mass = 0;
  double variance = 0;
  for (std::size_t i = 0; i < rule.masses.size(); ++i) {
    const auto [size, own] = nodes.emplace_back(rule.sizes[0][i], rule.masses[i]);
    mass += own;
    variance += own * size * size;
  }
  std::ranges::sort(nodes);
  // A node's share of the cells is spread over the gaps beside it.
  const auto share = [&](std::size_t i) {
    const auto [size, own] = nodes[i];
    return static_cast<double>(cells) * own * ((1 / mass) + (size * size / variance)) / 4;
  };
  std::vector<double> edges;
  double next = 0.5;
  for (std::size_t i = 1; i < nodes.size() && std::isnormal(variance); ++i) {
    const double gap = share(i - 1) + share(i);
    while (next < gap) edges.push_back(std::lerp(nodes[i - 1].first, nodes[i].first, next++ / gap));
    next -= gap;
  }
  const Zigzag zigzag(std::move(edges), rho);
  return size_rule(series.quadrature(Part::kept, &zigzag));
}

SizeRule far_tails(const Measure& measure, std::span<const int> components) {
  SizeRule rule{Matrix(components.size()), {}};
  const auto add = [&](const QuantileTable* law, std::size_t place, double scale, double rate) {
    if (law == nullptr) return;
    const SizeRule own = law->far_tails();
    for (std::size_t i = 0; i < own.masses.size(); ++i) {
      rule.masses.push_back(rate * own.masses[i]);
      for (std::size_t c = 0; c < components.size(); ++c)
        rule.sizes[c].push_back(c == place ? scale * own.sizes[0][i] : 0);
    }
  };
  const VectorSizes* sizes = vector_sizes(measure);
  for (const auto& [source, scale, intensity] : measure.mixture()->components()) {
    for (std::size_t c = 0; c < components.size(); ++c)
      add(sizes != nullptr ? sizes->quantiles(components[c]) : source->quantiles(), c, scale, intensity);
  }
  return rule;
}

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
