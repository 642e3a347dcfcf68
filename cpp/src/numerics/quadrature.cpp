#include "numerics/quadrature.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "runtime/parallel.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

constexpr int kGaussPoints = 8;

/// P_n(x) and its derivative, for |x| < 1.
std::pair<double, double> legendre(int n, double x) {
  double before = 1;
  double value = x;
  for (int k = 2; k <= n; ++k)
    before = std::exchange(value, (((2 * k - 1) * x * value) - ((k - 1) * before)) / k);
  return {value, n * (before - (x * value)) / (1 - (x * x))};
}

/// Lobatto's rule of the same degree as the panels' own. Its error has the other sign, and it looks at the
/// ends of a panel, where a step would slip past any rule of Gauss's.
Rule lobatto() {
  constexpr double kEnd = 2.0 / (kGaussPoints * (kGaussPoints + 1));
  Rule rule{.nodes = {-1, 1}, .weights = {kEnd, kEnd}};
  for (int i = 1; i < kGaussPoints; ++i) {
    double x = -std::cos(std::numbers::pi * i / kGaussPoints);
    for (int pass = 0; pass < 12; ++pass) {
      const auto [value, slope] = legendre(kGaussPoints, x);
      x += (1 - (x * x)) * slope / (kGaussPoints * (kGaussPoints + 1) * value);
    }
    rule.nodes.push_back(x);
    rule.weights.push_back(kEnd / std::pow(legendre(kGaussPoints, x).first, 2));
  }
  return rule;
}

bool within(const Values& error, const Values& allowed) {
  return std::ranges::equal(error, allowed, std::not_fn(std::greater()));
}

}  // namespace

Rule gauss_legendre(int points) {
  Rule rule;
  for (int i = 0; i < points; ++i) {
    double x = -std::cos(std::numbers::pi * (i + 0.75) / (points + 0.5));
    for (int pass = 0; pass < 8; ++pass) {
      const auto [value, slope] = legendre(points, x);
      x -= value / slope;
    }
    rule.nodes.push_back(x);
    rule.weights.push_back(2 / ((1 - (x * x)) * std::pow(legendre(points, x).second, 2)));
  }
  return rule;
}

const Rule& panel_rule() {
  static const Rule rule = gauss_legendre(kGaussPoints);
  return rule;
}

std::vector<Panel> panels_between(std::span<const double> edges) {
  std::vector<Panel> panels;
  for (std::size_t i = 1; i < edges.size(); ++i) {
    if (edges[i] > edges[i - 1]) panels.push_back({.lo = edges[i - 1], .hi = edges[i]});
  }
  return panels;
}

void assess(std::span<Panel> panels, const Integrand& f) {
  static const Rule check = lobatto();
  const Rule& rule = panel_rule();
  std::vector<double> x;
  x.reserve(panels.size() * ((2 * kGaussPoints) + 1));
  for (const Panel& panel : panels) {
    for (const double node : rule.nodes) x.push_back(panel.at(node));
    // Just inside, since an edge is often where the integrand jumps.
    x.push_back(std::nextafter(panel.lo, panel.hi));
    x.push_back(std::nextafter(panel.hi, panel.lo));
    for (int i = 2; i <= kGaussPoints; ++i) x.push_back(panel.at(check.nodes[i]));
  }
  std::vector<Values> values(x.size());
  f(x, values);
  const Values* at = values.data();
  for (Panel& panel : panels) {
    for (std::size_t c = 0; c < panel.sum.size(); ++c) {
      double sum = 0;
      double size = 0;
      double other = 0;
      for (int i = 0; i < kGaussPoints; ++i) {
        sum += rule.weights[i] * at[i][c];
        size += rule.weights[i] * std::abs(at[i][c]);
      }
      for (int i = 0; i <= kGaussPoints; ++i) other += check.weights[i] * at[kGaussPoints + i][c];
      panel.sum[c] = panel.half() * sum;
      panel.size[c] = panel.half() * size;
      panel.error[c] = panel.half() * std::abs(sum - other) / 2;
    }
    at += (2 * kGaussPoints) + 1;
  }
}

std::vector<Panel> refine(std::vector<Panel> panels, const Integrand& f, const Tolerance& tolerance) {
  std::vector<Panel> fresh = std::exchange(panels, {});
  while (!fresh.empty()) {
    checkpoint();
    assess(fresh, f);
    panels.insert(panels.end(), fresh.begin(), fresh.end());
    fresh.clear();
    if (panels.size() > tolerance.most_panels) break;
    Values allowed = total(panels, &Panel::size);
    for (std::size_t c = 0; c < allowed.size(); ++c) {
      allowed[c] = std::max(allowed[c] * tolerance.relative, tolerance.absolute[c]);
    }
    std::erase_if(panels, [&](const Panel& panel) {
      const double middle = panel.at(0);
      if (within(panel.error, allowed) || panel.half() < (1e-15 * std::abs(middle)) + 1e-100) return false;
      fresh.push_back({.lo = panel.lo, .hi = middle});
      fresh.push_back({.lo = middle, .hi = panel.hi});
      return true;
    });
  }
  std::ranges::sort(panels, {}, &Panel::lo);
  return panels;
}

std::vector<Panel> coalesce(const std::vector<Panel>& panels, const Integrand& f, double relative) {
  Values allowed = total(panels, &Panel::size);
  for (double& value : allowed) value *= relative;
  std::vector<Panel> joined;
  for (const Panel& next : panels) {
    if (!joined.empty() && joined.back().hi == next.lo) {
      Panel both{.lo = joined.back().lo, .hi = next.hi};
      assess({&both, 1}, f);
      Values change{};
      for (std::size_t c = 0; c < change.size(); ++c) {
        change[c] = std::abs(both.sum[c] - joined.back().sum[c] - next.sum[c]);
      }
      if (within(change, allowed) && within(both.error, allowed)) {
        joined.back() = both;
        continue;
      }
    }
    joined.push_back(next);
  }
  return joined;
}

Values total(std::span<const Panel> panels, Values Panel::* field) {
  Values sum{};
  for (const Panel& panel : panels) {
    for (std::size_t c = 0; c < sum.size(); ++c) sum[c] += (panel.*field)[c];
  }
  return sum;
}

std::vector<double> evaluate_at(const Function& function, std::vector<double> points) {
  const std::size_t count = points.size();
  if (count == 0) return points;
  points.resize(padded(count), points.back());
  std::vector<double> values(points.size());
  const double* in = points.data();
  double* out = values.data();
  function.evaluate(&in, &out, count);
  values.resize(count);
  return values;
}

}  // namespace levyfbsde::detail
