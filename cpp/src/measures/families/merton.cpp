#include <algorithm>
#include <cmath>
#include <numbers>

#include "measures/families/compound_poisson.hpp"
#include "measures/mixture.hpp"
#include "measures/variates/terms.hpp"
#include "numerics/quadrature.hpp"
#include "numerics/special_functions.hpp"
#include "runtime/require.hpp"

namespace levyfbsde {
namespace detail {
namespace {

/// One normal jump per unit time.
class NormalJumps final : public Representation {
 public:
  NormalJumps(double mean, double deviation) : mean_(mean), deviation_(deviation) {}

  [[nodiscard]] Traits traits() const override {
    return {.length = 1,
            .whole = true,
            .index = -1,
            .rises = deviation_ > 0 || mean_ > 0,
            .falls = deviation_ > 0 || mean_ < 0};
  }
  [[nodiscard]] double log_gain(double /*r*/) const override { return 0; }

  [[nodiscard]] double moment(double p, Part part, double /*n*/) const override {
    if (part == Part::discarded) return 0;
    if (p == 0) return 1;
    return p == 2 ? (mean_ * mean_) + (deviation_ * deviation_) : powers(p)[0];
  }

  [[nodiscard]] double signed_moment(double p, Part part, double /*n*/) const override {
    if (part == Part::discarded) return 0;
    return p == 1 ? mean_ : powers(p)[1];
  }

  void draw(Stream& stream, double /*n*/, double scale, std::size_t count, double* u,
            double* sizes) const override {
    std::fill_n(u, count, 0.0);
    stream.normal(sizes, count);
    kernels<TermKernels>().affine(scale * mean_, scale * deviation_, sizes, count);
  }

  [[nodiscard]] Quadrature quadrature(Part part, double /*n*/, double scale,
                                      const Function* rho) const override {
    if (part == Part::discarded) return {};
    if (deviation_ == 0) return {.sizes = {scale * mean_}, .weights = {std::pow(scale * mean_, 2)}};
    const auto size_at = [&](double z) { return scale * (mean_ + (deviation_ * z)); };
    const auto f = [&](std::span<const double> z, std::span<Values> out) {
      std::vector<double> sizes(z.size());
      std::ranges::transform(z, sizes.begin(), size_at);
      const std::vector<double> rhos = rho_at(rho, sizes);
      for (std::size_t i = 0; i < z.size(); ++i) {
        const double weight = density(z[i]);
        out[i] = {weight, weight * std::abs(sizes[i]), weight * sizes[i] * sizes[i], weight * rhos[i]};
      }
    };
    constexpr double kTolerance = 2e-11;
    Quadrature rule;
    const Rule& gauss = panel_rule();
    std::vector<double> breaks = breaks_of(rho);
    for (double& e : breaks) e = ((e / scale) - mean_) / deviation_;
    for (const Panel& panel : coalesce(
             refine(panels(7.5, breaks), f, {.relative = kTolerance, .most_panels = 4000}), f, kTolerance)) {
      for (std::size_t i = 0; i < gauss.nodes.size(); ++i) {
        const double z = panel.at(gauss.nodes[i]);
        const double e = size_at(z);
        if (e == 0) continue;
        rule.sizes.push_back(e);
        rule.weights.push_back(gauss.weights[i] * panel.half() * density(z) * e * e);
      }
    }
    return rule;
  }

 private:
  static double density(double z) {
    return std::exp(-z * z / 2) * std::numbers::inv_sqrtpi / std::numbers::sqrt2;
  }

  /// Of the standard normal variable, with these edges and one where the jump changes sign.
  [[nodiscard]] std::vector<Panel> panels(double reach, std::vector<double> edges = {}) const {
    edges.push_back(deviation_ > 0 ? -mean_ / deviation_ : 0);
    for (double& z : edges) z = std::clamp(z, -reach, reach);
    for (int k = -4; k <= 4; ++k) edges.push_back(reach * k / 4);
    std::ranges::sort(edges);
    return panels_between(edges);
  }

  /// E |e|^p, without and with the sign of e.
  [[nodiscard]] Values powers(double p) const {
    const auto f = [&](std::span<const double> z, std::span<Values> out) {
      for (std::size_t i = 0; i < z.size(); ++i) {
        const double e = mean_ + (deviation_ * z[i]);
        const double value = density(z[i]) * std::pow(std::abs(e), p);
        out[i] = {value, std::copysign(value, e)};
      }
    };
    return total(refine(panels(9 + std::sqrt(p)), f, {.relative = 1e-14}));
  }

  double mean_;
  double deviation_;
};

Measure build(const Merton::Parameters& p) {
  require_finite("intensity", p.intensity);
  require(p.intensity >= 0, "intensity cannot be negative, got ", p.intensity);
  require_finite("mean", p.mean);
  require_finite("std", p.std);
  require(p.std >= 0, "std cannot be negative, got ", p.std);
  const double scale = std::hypot(p.mean, p.std);
  if (p.intensity == 0 || scale == 0)
    return compound_poisson(p.intensity,
                            std::make_shared<QuantileTable>(QuantileTable::of_atoms(std::vector{0.0})));
  const auto exponent = [p](Complex u) {
    const Complex spread = -0.5 * (p.std * u) * (p.std * u);
    const Complex drift = Complex(0, p.mean) * u;
    if (std::abs(spread) > 1) return p.intensity * (std::exp(drift + spread) - 1.0 - drift);
    return p.intensity * (exp_remainder(drift + spread) + spread);
  };
  const auto source = std::make_shared<NormalJumps>(p.mean / scale, p.std / scale);
  return make_measure({{.source = source, .scale = scale, .intensity = p.intensity}},
                      {{.exponent = exponent}}, p.intensity * p.mean);
}

}  // namespace
}  // namespace detail

Merton::Merton(const Parameters& parameters) : Measure(detail::build(parameters)) {}

}  // namespace levyfbsde
