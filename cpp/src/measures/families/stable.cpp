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

  /// Panels in log e, which widen away from the cut.
  [[nodiscard]] Quadrature quadrature(Part part, double n, double scale,
                                      const Function* /*rho*/) const override {
    constexpr double kReach = 300;
    Quadrature rule;
    const Rule& gauss = panel_rule();
    const double side = part == Part::kept ? 1 : -1;
    for (double from = 0; n > 0 && from + std::abs(log_size(n)) < kReach;) {
      const Panel panel{.lo = from, .hi = from + std::max(0.5, (from - 8) / 4)};
      for (std::size_t i = 0; i < gauss.nodes.size(); ++i) {
        const double t = log_size(n) + (side * panel.at(gauss.nodes[i]));
        rule.sizes.push_back(scale * std::exp(t));
        rule.weights.push_back(scale * scale * gauss.weights[i] * panel.half() * std::exp((2 - alpha_) * t));
      }
      from = panel.hi;
    }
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
    const double skew = p.alpha == 1 ? -2 * std::log(size) / std::numbers::pi : std::tan(angle);
    return -std::pow(p.scale * size, p.alpha) * Complex(1, -p.beta * skew * u.real() / size);
  };
  return make_measure(std::move(sides), {{.exponent = exponent, .lowest = 0, .highest = 0}}, 0);
}

}  // namespace
}  // namespace levyfbsde::detail

levyfbsde::Stable::Stable(const Parameters& parameters) : Measure(detail::stable_measure(parameters)) {}
