#include "measures/series/exponent_quadrature.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "measures/representation.hpp"
#include "numerics/special_functions.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

using Complex = std::complex<double>;
constexpr int kPoints = 16;
constexpr double kNegligible = 34;  // e^-34 = 2e-15

/// ∫ f(x) exp(i omega x) over [-1, 1], for a smooth f.
template <class Smooth>
Complex oscillatory(const Smooth& f, double omega) {
  static const Rule rule = gauss_legendre(kPoints);
  Complex sum = 0;
  if (std::abs(omega) <= kPoints) {
    const int parts = 1 + static_cast<int>(std::abs(omega) / 5);
    for (int part = 0; part < parts; ++part) {
      for (int i = 0; i < kPoints; ++i) {
        const double x = ((2 * part + 1 + rule.nodes[i]) / parts) - 1;
        sum += std::polar(rule.weights[i] * f(x) / parts, omega * x);
      }
    }
    return sum;
  }
  // Filon's idea: expand f in Legendre polynomials, whose integrals are 2 i^k j_k(omega). The recurrence for
  // the spherical Bessel functions is stable, as omega > k.
  std::array<Complex, kPoints> moments{};
  double before = std::cos(omega) / omega;
  double bessel = std::sin(omega) / omega;
  Complex turn = 1;
  for (int k = 0; k < kPoints; ++k) {
    moments[k] = (2.0 * k + 1) * bessel * turn;
    before = std::exchange(bessel, ((2 * k + 1) * bessel / omega) - before);
    turn *= Complex(0, 1);
  }
  for (int i = 0; i < kPoints; ++i) {
    Complex kernel = 0;
    double lower = 0;
    double legendre = 1;
    for (int k = 0; k < kPoints; ++k) {
      kernel += legendre * moments[k];
      lower = std::exchange(legendre, (((2 * k + 1) * rule.nodes[i] * legendre) - (k * lower)) / (k + 1));
    }
    sum += rule.weights[i] * f(rule.nodes[i]) * kernel;
  }
  return sum;
}

}  // namespace

ExponentQuadrature::ExponentQuadrature(const DensityTable& table, std::span<const double> edges)
    : table_(table), panels_(panels_between(edges)) {
  for (const Panel& panel : panels_) {
    double height = -kUnbounded;
    for (const double x : {-0.99, 0.0, 0.99}) height = std::max(height, table.log_density(panel.at(x), 2));
    heights_.push_back(height + std::log(panel.half()));
  }
}

Complex ExponentQuadrature::wave(Complex w, const Panel& panel, double bar) const {
  Complex sum = 0;
  for (double t = panel.lo; t < panel.hi;) {
    const double from = std::exp(t);
    if (t > table_.edges().back() && table_.log_density(t, 0) < bar) break;
    if (w.real() * from < -2 * kNegligible) break;
    if (w.real() * from > 1400) return kUnbounded;
    t = std::min(panel.hi, t + std::min(0.5, std::log1p(4 / (std::abs(w.real()) * from))));
    const double half = (std::exp(t) - from) / 2;
    const auto smooth = [&](double x) {
      const double e = from + (half * (1 + x));
      return std::exp(table_.log_density(std::log(e), -1) + (w.real() * e));
    };
    sum += half * std::polar(1.0, w.imag() * (from + half)) * oscillatory(smooth, w.imag() * half);
  }
  return sum;
}

Complex ExponentQuadrature::operator()(Complex u) const {
  if (u == 0.0) return 0;
  checkpoint();
  const Complex w(-u.imag(), u.real());
  const double log_w = std::log(std::abs(w));
  const double split = std::log(2) - log_w;  // below it exp(w e) - 1 - w e does not oscillate
  const double top = table_.edges().back();
  const double growth = std::max(w.real(), 0.0);
  // Each panel's part in the integral, over |w|², and that of the panel which has most.
  std::vector<double> parts(panels_.size());
  for (std::size_t i = 0; i < parts.size(); ++i) {
    parts[i] = heights_[i] + std::min(0.0, split - panels_[i].lo);
    if (growth > 0) parts[i] += growth * std::exp(std::min(panels_[i].hi, top));
  }
  const double bar = std::ranges::max(parts) - kNegligible;
  if (growth > 0 && table_.ends().above) {
    require(
        table_.log_density(top, 2) + (growth * std::exp(top)) < bar + 8,
        "u is outside the strip where the exponent is finite, or too near its edge for a tabulated density: "
        "its imaginary part must be smaller in size than ",
        growth);
  }

  std::vector<Panel> panels;
  Complex waves = 0;
  for (std::size_t i = 0; i < parts.size(); ++i) {
    if (!(parts[i] > bar)) continue;
    const double middle = std::clamp(split, panels_[i].lo, panels_[i].hi);
    if (middle > panels_[i].lo) panels.push_back({.lo = panels_[i].lo, .hi = middle});
    if (middle == panels_[i].hi) continue;
    panels.push_back({.lo = middle, .hi = panels_[i].hi});
    waves += wave(w, panels.back(), bar + (2 * log_w));
  }
  const auto f = [&](std::span<const double> t, std::span<Values> out) {
    for (std::size_t i = 0; i < t.size(); ++i) {
      Complex value;
      if (t[i] > split) {
        value = -std::exp(table_.log_density(t[i], 1)) * (std::exp(-t[i]) + w);
      } else {
        const Complex z = w * std::exp(t[i]);
        const Complex ratio = std::norm(z) < 1e-34 ? 0.5 : exp_remainder(z) / (z * z);
        value = std::exp(table_.log_density(t[i], 2)) * w * w * ratio;
      }
      out[i] = {value.real(), value.imag()};
    }
  };
  const double floor = 1e-13 * std::exp(bar + kNegligible + (2 * log_w));
  const Values rest = total(refine(panels, f, {.relative = 1e-12, .absolute = {floor, floor}}));
  return waves + Complex(rest[0], rest[1]);
}

}  // namespace levyfbsde::detail
