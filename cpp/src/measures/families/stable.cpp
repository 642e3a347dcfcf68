// Stable jumps, by LePage's series.
#include <algorithm>
#include <cmath>
#include <numbers>

#include "measures/mixture.hpp"
#include "measures/variates/terms.hpp"
#include "numerics/quadrature.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

/// The density e^(-1 - alpha) on e > 0, whose terms are (alpha r)^(-1 / alpha).
class LePageSeries final : public Representation {
 public:
  explicit LePageSeries(double alpha) : alpha_(alpha) {}

  [[nodiscard]] Traits traits() const override { return {.index = alpha_}; }
  [[nodiscard]] double log_gain(double r) const override { return 2 * log_size(r); }

  [[nodiscard]] double moment(double p, Part part, double n) const override {
    if (part == Part::kept && n == 0) return 0;
    if (part == Part::kept ? p >= alpha_ : p <= alpha_) return kUnbounded;
    return std::exp((p - alpha_) * log_size(n)) / std::abs(p - alpha_);
  }

  /// Up to alpha = 1 there is no mean to compensate, and this is the drift that gives the law of
  /// Samorodnitsky and Taqqu's parametrisation.
  [[nodiscard]] double signed_moment(double p, Part part, double n) const override {
    if (p != 1 || part == Part::discarded || alpha_ > 1 || n == 0) return moment(p, part, n);
    return alpha_ < 1 ? -moment(1, Part::discarded, n) : 1 - std::numbers::egamma - log_size(n);
  }

  void draw(Stream& stream, double n, double scale, std::size_t count, double* u,
            double* sizes) const override {
    stream.uniform(u, count);
    kernels<TermKernels>().stable({n, scale, alpha_}, u, sizes, count);
  }

  /// Panels in log e, which widen away from the cut. One node stands for the least jumps, where rho is mostly
  /// rounding error: it has their second moment, and their first if they have one.
  [[nodiscard]] Quadrature quadrature(Part part, double n, double scale, const Function* rho) const override {
    constexpr double kReach = 300;
    constexpr double kDepth = 16;
    if (n == 0) return {};
    const double cut = log_size(n);
    const auto size_at = [&](double t) { return scale * std::exp(t); };
    const bool kept = part == Part::kept;
    const bool deep = !kept && falls_like_a_root(rho, size_at(cut - kDepth));
    const double reach =
        kept ? kReach - std::abs(cut) : (deep ? cut - std::log(kDeepestSize / std::abs(scale)) : kDepth);
    std::vector<double> edges{cut};
    for (double from = 0; from < reach;) {
      from += std::max(0.5, (from - 8) / 4);
      edges.push_back(kept ? cut + from : cut - from);
    }
    std::ranges::sort(edges);
    const auto f = [&](std::span<const double> t, std::span<Values> out) {
      std::vector<double> sizes(t.size());
      std::ranges::transform(t, sizes.begin(), size_at);
      for (std::size_t i = 0; const double value : evaluate_at(*rho, sizes)) {
        const double term = value * std::exp(((kept ? 0 : 1) - alpha_) * t[i]);
        out[i++] = {std::isfinite(term) ? term : 0};
      }
    };
    std::vector<Panel> panels = panels_between(edges);
    if (rho != nullptr) panels = refine(panels, f, {.relative = 1e-8, .most_panels = 300});
    Quadrature rule;
    const auto add = [&](double t, double weight) {
      rule.sizes.push_back(size_at(t));
      rule.weights.push_back(scale * scale * weight);
    };
    const Rule& gauss = panel_rule();
    for (const Panel& panel : panels) {
      for (std::size_t i = 0; i < gauss.nodes.size(); ++i) {
        const double t = panel.at(gauss.nodes[i]);
        add(t, gauss.weights[i] * panel.half() * std::exp((2 - alpha_) * t));
      }
    }
    if (!kept)
      add(edges[0] + std::log(alpha_ < 1 ? (1 - alpha_) / (2 - alpha_) : 0.5),
          std::exp((2 - alpha_) * edges[0]) / (2 - alpha_));
    return rule;
  }

 private:
  [[nodiscard]] double log_size(double r) const { return -std::log(alpha_ * r) / alpha_; }

  double alpha_;
};

Measure stable_measure(const Stable::Parameters& p) {
  require(p.alpha > 0 && p.alpha < 2, "alpha must lie strictly between 0 and 2, got ", p.alpha,
          p.alpha == 2 ? ": that law is a Brownian motion, so use diffusion = √2 scale" : "");
  require(std::abs(p.beta) <= 1, "beta must lie between -1 and 1, got ", p.beta);
  require_positive("scale", p.scale);
  const double angle = std::numbers::pi * p.alpha / 2;
  const double weight =
      std::pow(p.scale, p.alpha) * std::tgamma(1 + p.alpha) * std::sin(angle) / std::numbers::pi;
  const auto source = std::make_shared<LePageSeries>(p.alpha);
  std::vector<Component> sides;
  for (const double sign : {1, -1}) {
    if (sign * p.beta > -1) sides.push_back({source, sign, weight * (1 + (sign * p.beta))});
  }
  const auto exponent = [p, angle](Complex u) {
    const double size = std::abs(u);
    if (size == 0) return Complex();
    if (u.imag() != 0) return -std::pow(Complex(0, -p.beta * p.scale) * u, p.alpha) / std::cos(angle);
    const double skew = p.alpha == 1 ? -2 * std::log(size) / std::numbers::pi : std::tan(angle);
    return -std::pow(p.scale * size, p.alpha) * Complex(1, -p.beta * skew * u.real() / size);
  };
  // Compensated jumps of one sign have exponential moments on the other side, as in Carr and Wu's model.
  const double reach = p.alpha > 1 ? kUnbounded : 0;
  return make_measure(
      std::move(sides),
      {{.exponent = exponent, .lowest = p.beta == -1 ? -reach : 0, .highest = p.beta == 1 ? reach : 0}}, 0);
}

}  // namespace
}  // namespace levyfbsde::detail

levyfbsde::Stable::Stable(const Parameters& parameters) : Measure(detail::stable_measure(parameters)) {}
