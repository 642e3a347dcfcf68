#include "measures/series/cubature.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "levyfbsde/errors.hpp"
#include "measures/representation.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kLatticePoints = 1U << 15U;
constexpr std::size_t kProbePoints = 1024;
constexpr double kRimStart = 19.2;  // a mark of 1e-13
constexpr double kMarkEnd = 21.4;   // 2e-16

struct Mark {
  double u;
  double slope;
};

/// A mark lies (1 - |x| / 32)^32 / 2 from 0 or 1. Like exp(-|x|), and at far less cost, that flattens the
/// singularities of -log u and u^a.
Mark mark_at(double x) {
  const double y = 1 - (std::abs(x) / 32);
  double slope = y / 2;
  double power = y;
  for (int k = 0; k < 4; ++k) slope *= power *= power;
  return {.u = x < 0 ? slope * y : 1 - (slope * y), .slope = slope};
}

/// The first panels of a mark: `parts` equal ones on each side of 1/2, so that a band in which H differs
/// cannot lie between the nodes unless it is narrow, and more toward 0 and 1.
std::vector<double> mark_edges(int parts) {
  std::vector<double> edges{-kMarkEnd, -kRimStart, -6};
  for (int k = 1; k <= parts; ++k)
    edges.push_back(32 * (std::pow(static_cast<double>(k) / parts, 1.0 / 32) - 1));
  for (std::size_t i = edges.size() - 1; i-- > 0;) edges.push_back(-edges[i]);
  return edges;
}

/// The sum of an inner rule. Where its terms cancel, as for jumps of either sign, what is left may be the
/// rule's own error, which the outer rule is told not to chase.
Values inner_total(const std::vector<Panel>& panels, double weight, Tolerance& outer) {
  const Values sum = total(panels);
  const Values size = total(panels, &Panel::size);
  for (std::size_t c = 0; c < sum.size(); ++c) {
    outer.absolute[c] = std::max(outer.absolute[c], outer.relative * weight * (size[c] - std::abs(sum[c])));
  }
  return sum;
}

/// Korobov's lattice, in an order whose first 2^m points are a lattice too. Each coordinate takes the
/// midpoint of every cell once.
Rows lattice(std::size_t marks, std::size_t count) {
  constexpr std::size_t kMultiplier = 17797;
  Rows rows(marks + 1, count);
  for (std::size_t i = 0; i < count; ++i) {
    std::size_t cell = 0;
    for (std::size_t bit = 1; bit < count; bit *= 2) cell = (2 * cell) + ((i & bit) != 0 ? 1 : 0);
    rows[marks][i] = 1 / static_cast<double>(count);
    for (std::size_t k = 0; k < marks; ++k) {
      const double x = (static_cast<double>(cell) + 0.5) / static_cast<double>(count);
      // The same change of variable for a few marks; for many, its weights would vary too much.
      rows[k][i] = marks > 4 ? x : x * x * (3 - (2 * x));
      rows[marks][i] *= marks > 4 ? 1 : 6 * x * (1 - x);
      cell = ((cell * kMultiplier) + (2 * k * k) + 1 + (count / 3)) % count;
    }
  }
  double sum = 0;
  for (std::size_t i = 0; i < count; ++i) sum += rows[marks][i];
  for (std::size_t i = 0; i < count; ++i) rows[marks][i] /= sum;
  return rows;
}

}  // namespace

void require_finite_terms(const Function& H, const double* const* arguments, const double* terms,
                          std::size_t count) {
  const double* bad = std::find_if(terms, terms + count, [](double term) { return !std::isfinite(term); });
  if (bad == terms + count) return;
  std::string point = text("r = ", arguments[0][bad - terms]);
  for (int k = 1; k < H.inputs(); ++k) point += text(", u", k, " = ", arguments[k][bad - terms]);
  throw NumericalError(text("H is ", *bad, " at ", point, ": it must be finite for every r > 0"));
}

Cubature::Cubature(FunctionPtr H)
    : H_(std::move(H)),
      marks_(H_->inputs() - 1),
      // Two nested rules make too many short calls for a function that runs in Python.
      nested_(marks_ <= (H_->wants_wide_tiles() ? 1 : 2)),
      tolerance_(marks_ <= 1 ? 1e-10 : (nested_ ? 1e-6 : 1e-5)),
      lattice_(lattice(marks_, nested_ ? kProbePoints : kLatticePoints)) {}

std::vector<double> Cubature::terms(double r, std::size_t count) const {
  const std::vector<double> rs(padded(count), r);
  std::vector<const double*> in{rs.data()};
  for (std::size_t k = 0; k < marks_; ++k) in.push_back(lattice_[k]);
  std::vector<double> values(padded(count));
  double* out = values.data();
  H_->evaluate(in.data(), &out, count);
  require_finite_terms(*H_, in.data(), out, count);
  values.resize(count);
  return values;
}

std::vector<double> Cubature::along_last_mark(const Point& point, std::span<const double> u) const {
  const std::size_t stride = padded(u.size());
  std::vector<double> rows((marks_ + 1) * stride, 0.5);
  std::array<const double*, 3> in{};
  for (std::size_t k = 0; k <= marks_; ++k) in.at(k) = &rows[k * stride];
  for (std::size_t k = 0; k < marks_; ++k) std::fill_n(&rows[k * stride], stride, point[k]);
  std::ranges::copy(u, &rows[marks_ * stride]);
  std::vector<double> values(stride);
  double* out = values.data();
  H_->evaluate(in.data(), &out, u.size());
  require_finite_terms(*H_, in.data(), out, u.size());
  values.resize(u.size());
  return values;
}

std::vector<Panel> Cubature::over_mark(const Point& point, const TermFunction& f) const {
  const bool last = point.size() == marks_;
  Tolerance allowed{.relative = marks_ == 1 ? tolerance_ / 10 : tolerance_ / (last ? 4 : 2),
                    .absolute = {1e-290, 1e-290, 1e-290, kUnbounded},
                    .most_panels = marks_ == 1 ? 300U : 80U};
  const auto integrand = [&](std::span<const double> x, std::span<Values> out) {
    std::vector<double> u(x.size());
    std::ranges::transform(x, u.begin(), [](double at) { return mark_at(at).u; });
    if (last) f(along_last_mark(point, u), out);
    for (std::size_t i = 0; i < x.size(); ++i) {
      const double slope = mark_at(x[i]).slope;
      if (!last) out[i] = inner_total(over_mark({point[0], u[i]}, f), slope, allowed);
      if (std::abs(x[i]) > kRimStart) out[i][kRim] = out[i][2];
      for (double& value : out[i]) value *= slope;
    }
  };
  static const std::vector<double> fine = mark_edges(8);
  static const std::vector<double> coarse = mark_edges(2);
  return refine(panels_between(marks_ == 1 ? fine : coarse), integrand, allowed);
}

Values Cubature::average(double r, const TermFunction& f) const {
  if (nested_ && marks_ > 0) return total(over_mark({r}, f));
  checkpoint();
  const std::vector<double> all = terms(r, marks_ == 0 ? 1 : kLatticePoints);
  Values sum{};
  constexpr std::size_t kBlock = 4096;
  for (std::size_t start = 0; start < all.size(); start += kBlock) {
    std::vector<Values> values(std::min(kBlock, all.size()));
    f(std::span(all).subspan(start, values.size()), values);
    for (std::size_t i = 0; i < values.size(); ++i) {
      const double weight = marks_ == 0 ? 1 : lattice_[marks_][start + i];
      for (std::size_t c = 0; c < sum.size(); ++c) sum[c] += weight * values[i][c];
    }
  }
  return sum;
}

std::vector<Panel> Cubature::integrate(std::span<const double> edges, const TermFunction& f,
                                       const Values& absolute) const {
  Tolerance allowed{
      .relative = tolerance_, .absolute = absolute, .most_panels = edges.size() + (marks_ <= 1 ? 200 : 24)};
  for (double& value : allowed.absolute) value = std::max(value, 1e-270);
  allowed.absolute[kRim] = kUnbounded;
  const auto integrand = [&](std::span<const double> s, std::span<Values> out) {
    for (std::size_t i = 0; i < s.size(); ++i) {
      const double r = std::exp(s[i]);
      out[i] = nested_ && marks_ > 0 ? inner_total(over_mark({r}, f), r, allowed) : average(r, f);
      for (double& value : out[i]) value *= r;
    }
  };
  return refine(panels_between(edges), integrand, allowed);
}

void Cubature::visit_marks(const Point& point, double weight, const TermFunction& f,
                           const Visitor& visitor) const {
  if (marks_ == 0) {
    visitor(terms(point[0], 1)[0], weight);
  } else if (!nested_) {
    const std::vector<double> all = terms(point[0], kLatticePoints);
    for (std::size_t i = 0; i < all.size(); ++i) visitor(all[i], weight * lattice_[marks_][i]);
  } else {
    const Rule& rule = panel_rule();
    std::vector<double> u;
    std::vector<double> weights;
    for (const Panel& panel : over_mark(point, f)) {
      for (std::size_t i = 0; i < rule.nodes.size(); ++i) {
        const Mark mark = mark_at(panel.at(rule.nodes[i]));
        u.push_back(mark.u);
        weights.push_back(weight * rule.weights[i] * panel.half() * mark.slope);
      }
    }
    if (point.size() < marks_) {
      for (std::size_t i = 0; i < u.size(); ++i) visit_marks({point[0], u[i]}, weights[i], f, visitor);
      return;
    }
    const std::vector<double> all = along_last_mark(point, u);
    for (std::size_t i = 0; i < all.size(); ++i) visitor(all[i], weights[i]);
  }
}

void Cubature::visit(std::span<const double> edges, const TermFunction& f, const Visitor& visitor) const {
  const Rule& rule = panel_rule();
  const std::vector<Panel> panels = integrate(edges, f);
  const Values all = total(panels, &Panel::size);
  for (const Panel& panel : panels) {
    const auto matters = [&](std::size_t c) { return panel.size[c] > 1e-3 * tolerance_ * all[c]; };
    if (!matters(0) && !matters(1) && !matters(2)) continue;
    for (std::size_t i = 0; i < rule.nodes.size(); ++i) {
      const double r = std::exp(panel.at(rule.nodes[i]));
      visit_marks({r}, r * rule.weights[i] * panel.half(), f, visitor);
    }
  }
}

}  // namespace levyfbsde::detail
