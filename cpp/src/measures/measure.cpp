#include <algorithm>
#include <cmath>
#include <utility>

#include "levyfbsde/measures.hpp"
#include "measures/mixture.hpp"
#include "measures/vector_sizes.hpp"
#include "runtime/require.hpp"

namespace levyfbsde {

using detail::kUnbounded;
using detail::Part;
using detail::require;

namespace {

void require_order(double p) { require(p >= 0 && p <= 100, "p must be between 0 and 100, got ", p); }

void require_scalar(const Measure& measure, const char* action) {
  require(measure.dimension() == 0, "a measure with vector sizes has no ", action);
}

/// The range of Im u in which a law converges.
std::pair<double, double> strip(const detail::Law& law) {
  const double a = law.lowest / law.scale;
  const double b = law.highest / law.scale;
  return {std::min(a, b), std::max(a, b)};
}

}  // namespace

double Measure::moment(double p) const {
  require_order(p);
  return mixture_->moment(p);
}

double Measure::kept(double n, double p) const {
  detail::require_truncation("n", n);
  require_order(p);
  return mixture_->moment(p, Part::kept, n);
}

double Measure::discarded(double n, double p) const {
  detail::require_truncation("n", n);
  require_order(p);
  return mixture_->moment(p, Part::discarded, n);
}

std::complex<double> Measure::exponent(std::complex<double> u) const {
  require_scalar(*this, "scalar exponent");
  require(std::isfinite(u.real()) && std::isfinite(u.imag()), "u must be finite, got ", u);
  double lowest = -kUnbounded;
  double highest = kUnbounded;
  bool inside = true;
  for (const detail::Law& law : mixture_->laws()) {
    const auto [lo, hi] = strip(law);
    lowest = std::max(lowest, lo);
    highest = std::min(highest, hi);
    inside = inside && (law.closed ? lo <= u.imag() && u.imag() <= hi : lo < u.imag() && u.imag() < hi);
  }
  require(inside, "u is outside the strip where the exponent is finite: its imaginary part must lie between ",
          lowest, " and ", highest, ", got ", u.imag());
  std::complex<double> sum = 0;
  for (const detail::Law& law : mixture_->laws()) sum += law.exponent(law.scale * u);
  require(std::isfinite(sum.real()) && std::isfinite(sum.imag()), "the exponent overflows at u = ", u,
          ": use a smaller u");
  return sum;
}

double Measure::truncation_for(double tol, double p) const {
  detail::require_positive("tol", tol);
  require_order(p);
  detail::require_positive("p", p);
  require(std::isfinite(discarded(1, p)), "p is ", p,
          ", and the discarded jumps have no such moment at any truncation: use p = 2");
  require(p * std::log(tol) > -700, "tol to the power p is beyond floating point, with tol = ", tol,
          " and p = ", p, ": use a larger tol");
  constexpr double kMost = 1e290;
  const auto error = [&](double n) { return std::pow(mixture_->moment(p, Part::discarded, n), 1 / p); };
  // The margin lets the promise hold however the caller rounds the root.
  const double n =
      detail::least_truncation(error, tol * (1 - 1e-13), kMost, mixture_->changes() ? 0.01 : 1e-11);
  require(n < kMost, "no truncation below ", kMost, " reaches tol = ", tol, ": use a larger tol");
  return n;
}

double Measure::mean() const {
  require_scalar(*this, "scalar mean");
  return mixture_->mean();
}

int Measure::dimension() const { return mixture_->sizes() ? mixture_->sizes()->dimension() : 0; }

Jumps Measure::sample(double T, double truncation, std::size_t paths, std::uint64_t seed) const {
  return detail::sample(*this, T, truncation, paths, seed, {});
}

Measure operator+(const Measure& a, const Measure& b) {
  for (const Measure& term : {a, b}) require_scalar(term, "sum: give levy a list of measures");
  auto components = a.mixture()->components();
  auto laws = a.mixture()->laws();
  const detail::Mixture& other = *b.mixture();
  components.insert(components.end(), other.components().begin(), other.components().end());
  laws.insert(laws.end(), other.laws().begin(), other.laws().end());
  return detail::make_measure(std::move(components), std::move(laws), a.mean() + b.mean());
}

Measure operator*(double c, const Measure& measure) {
  require(std::isfinite(c) && c != 0, "the factor of a measure must be finite and not zero, got ", c);
  require_scalar(measure, "multiple: put the factor into jump");
  auto components = measure.mixture()->components();
  auto laws = measure.mixture()->laws();
  for (auto& component : components) component.scale *= c;
  for (auto& law : laws) law.scale *= c;
  return detail::make_measure(std::move(components), std::move(laws), c * measure.mean());
}

Measure operator-(const Measure& measure) { return -1.0 * measure; }

}  // namespace levyfbsde
