#include "measures/series/density_table.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <span>
#include <utility>

#include "measures/representation.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

constexpr int kDegree = DensityTable::kDegree;
constexpr std::size_t kMostSpans = 60000;

/// cos(π i / degree)
double cosine(int i) {
  static const auto table = [] {
    std::array<double, std::size_t{2} * kDegree> all{};
    for (int k = 0; k < 2 * kDegree; ++k) all[k] = std::cos(std::numbers::pi * k / kDegree);
    return all;
  }();
  return table[i % (2 * kDegree)];
}

double clenshaw(const DensityTable::Series& series, double x) {
  double next = 0;
  double after = 0;
  for (int k = kDegree + 1; k > 0; --k) after = std::exchange(next, (series[k] - after) + (2 * x * next));
  return series[0] - after + (x * next);
}

struct Interpolant {
  double lo;
  double hi;
  double parent_error = kUnbounded;
  DensityTable::Series series{};
  double error = 0;  // relative to the largest value

  /// `values` are at the extrema of the Chebyshev polynomial, from hi down to lo.
  void interpolate(std::span<const double> values) {
    for (int k = 0; k <= kDegree; ++k) {
      double sum = (values[0] + (values[kDegree] * cosine(k * kDegree))) / 2;
      for (int i = 1; i < kDegree; ++i) sum += values[i] * cosine(i * k);
      series[k] = sum * (k % kDegree == 0 ? 1.0 : 2.0) / kDegree;
    }
    const auto [least, most] = std::ranges::minmax(values);
    // No series can follow g more closely than rounding in t moves it. This also ends the search for a step.
    const double rounding = 1e-15 * std::max(1.0, std::abs(lo)) * (most - least) / (hi - lo);
    const double rest = std::abs(series[kDegree]) + std::abs(series[kDegree - 1]);
    error = rest <= rounding || most < 1e-280 ? 0 : rest / most;
  }
};

void interpolate_all(std::vector<Interpolant>& fits, const DensityTable::Density& g) {
  std::vector<double> t;
  for (const Interpolant& fit : fits) {
    for (int i = 0; i <= kDegree; ++i) t.push_back(fit.lo + ((fit.hi - fit.lo) * (1 + cosine(i)) / 2));
  }
  const std::vector<double> values = g(t);
  for (std::size_t i = 0; i < fits.size(); ++i) {
    fits[i].interpolate(std::span(values).subspan(i * (kDegree + 1), kDegree + 1));
  }
}

std::vector<Interpolant> fit_adaptively(const DensityTable::Density& g, const std::vector<double>& edges) {
  std::vector<Interpolant> done;
  std::vector<Interpolant> fresh;
  for (std::size_t i = 1; i < edges.size(); ++i) fresh.push_back({.lo = edges[i - 1], .hi = edges[i]});
  while (!fresh.empty()) {
    checkpoint();
    interpolate_all(fresh, g);
    const bool full = done.size() + fresh.size() > kMostSpans;
    std::vector<Interpolant> halves;
    for (std::size_t i = 0; i < fresh.size(); ++i) {
      const Interpolant& fit = fresh[i];
      // Halving helps a smooth function greatly, and leaves a kink in one half. What stays in both is noise.
      const bool noise = fit.error < 1e-8 && fit.parent_error < kUnbounded &&
                         std::min(fit.error, fresh[i ^ 1U].error) > fit.parent_error / 16;
      require(!full || fit.error < 1e-5, "density is too rough to tabulate near |e| = ", std::exp(fit.lo),
              ": it must be smooth between a few thousand kinks or steps at most, with no factor that "
              "underflows");
      if (fit.error <= 1e-13 || noise || full) {
        done.push_back(fit);
        continue;
      }
      const double middle = (fit.lo + fit.hi) / 2;
      halves.push_back({.lo = fit.lo, .hi = middle, .parent_error = fit.error});
      halves.push_back({.lo = middle, .hi = fit.hi, .parent_error = fit.error});
    }
    fresh = std::move(halves);
  }
  std::ranges::sort(done, {}, &Interpolant::lo);
  return done;
}

/// The series of ∫_x^1, times `factor`.
DensityTable::Series integral_to_end(const DensityTable::Series& series, double factor) {
  DensityTable::Series integral{};
  for (int k = kDegree + 1; k > 0; --k) {
    const double above = k <= kDegree ? series[k + 1] : 0;
    integral[k] = factor * (above - ((k == 1 ? 2 : 1) * series[k - 1])) / (2 * k);
    integral[0] -= integral[k];
  }
  return integral;
}

}  // namespace

DensityTable::DensityTable(const Density& g, const std::vector<double>& edges, Ends ends) : ends_(ends) {
  for (const Interpolant& fit : fit_adaptively(g, edges)) {
    edges_.push_back(fit.lo);
    spans_.push_back({.density = fit.series, .tail = integral_to_end(fit.series, (fit.hi - fit.lo) / 2)});
  }
  edges_.push_back(edges.back());
  const std::vector<double> at_ends = g({edges.front(), edges.back()});
  first_ = at_ends[0];
  last_ = at_ends[1];
  tails_.assign(edges_.size(), ends.above ? last_ / *ends.above : 0);
  for (std::size_t i = spans_.size(); i-- > 0;)
    tails_[i] = tails_[i + 1] + std::max(clenshaw(spans_[i].tail, -1), 0.0);
}

double DensityTable::mass() const {
  if (!ends_.below) return tails_.front();
  return *ends_.below < 0 ? tails_.front() - (first_ / *ends_.below) : kUnbounded;
}

double DensityTable::log_density(double t, double power) const {
  const auto continued = [&](const std::optional<double>& own, double value, double edge) {
    return own ? std::log(value) + (*own * edge) + ((power - *own) * t) : -kUnbounded;
  };
  if (t < edges_.front()) return continued(ends_.below, first_, edges_.front());
  if (t > edges_.back()) return continued(ends_.above, last_, edges_.back());
  const auto i = std::upper_bound(edges_.begin() + 1, edges_.end() - 1, t) - edges_.begin() - 1;
  const double x = (2 * (t - edges_[i]) / (edges_[i + 1] - edges_[i])) - 1;
  return std::log(std::max(clenshaw(spans_[i].density, x), 0.0)) + (power * t);
}

double DensityTable::invert(double r) const {
  if (r <= tails_.back()) {
    return edges_.back() + (ends_.above ? std::log(tails_.back() / r) / *ends_.above : 0);
  }
  if (r >= tails_.front()) {
    if (!ends_.below) return edges_.front();
    const double more = (r - tails_.front()) / first_;
    const double grown = std::max(*ends_.below * more, -1.0);
    return edges_.front() - (std::abs(grown) < 1e-17 ? more : std::log1p(grown) / *ends_.below);
  }
  const auto i = std::ranges::upper_bound(tails_, r, std::greater{}) - tails_.begin() - 1;
  const Span& span = spans_[i];
  const double half = (edges_[i + 1] - edges_[i]) / 2;
  const double wanted = r - tails_[i + 1];
  // Newton's method, kept inside a bracket.
  double lo = -1;
  double hi = 1;
  double x = 1 - (2 * wanted / (tails_[i] - tails_[i + 1]));
  for (int pass = 0; pass < 100 && hi - lo > 1e-15; ++pass) {
    const double excess = clenshaw(span.tail, x) - wanted;
    (excess > 0 ? lo : hi) = x;
    const double step = excess / (half * clenshaw(span.density, x));
    if (std::abs(step) < 1e-9) {
      x += step;
      break;
    }
    x = x + step > lo && x + step < hi ? x + step : (lo + hi) / 2;
  }
  return edges_[i] + (half * (1 + x));
}

}  // namespace levyfbsde::detail
