#include "measures/mixture.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "measures/vector_sizes.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

/// intensity |scale|^p value, whose factors may be out of range where the product is not.
double rescale(const Component& component, double p, double value) {
  if (value == 0 || std::isinf(value)) return value;
  const double factor = component.intensity * std::pow(std::abs(component.scale), p);
  if (std::isnormal(factor)) return factor * value;
  const double log_factor = std::log(component.intensity) + (p * std::log(std::abs(component.scale)));
  return std::copysign(std::exp(log_factor + std::log(std::abs(value))), value);
}

}  // namespace

Mixture::Mixture(std::vector<Component> components, std::vector<Law> laws, double mean,
                 std::shared_ptr<const VectorSizes> sizes, ChangeMoments changes)
    : components_(std::move(components)),
      laws_(std::move(laws)),
      mean_(mean),
      sizes_(std::move(sizes)),
      changes_(std::move(changes)) {
  for (const Component& component : components_) {
    require(std::isnormal(component.scale) && std::isnormal(component.intensity) && std::isfinite(mean) &&
                std::isfinite(component.intensity * component.scale * component.scale),
            "these parameters give jumps of size ", std::abs(component.scale), " at a rate of ",
            component.intensity, ", which is beyond floating point: change the units of size or time");
  }
}

const Allocation& Mixture::allocation() const {
  return allocation_.get([&] { return Allocation(components_); });
}

double Mixture::moment(double p, Part part, double n) const {
  const auto terms = [&](double power) { return term_moment(power, part, n); };
  const double own = sizes_ ? sizes_->moment(p, terms) : terms(p);
  return changes_ && part == Part::discarded && p >= 2 && n > 0 ? std::max(own, changes_(p, n, false)) : own;
}

double Mixture::term_moment(double p, Part part, double n) const {
  double sum = 0;
  for (std::size_t i = 0; i < components_.size(); ++i) {
    const Component& component = components_[i];
    sum += rescale(component, p, component.source->moment(p, part, allocation().cut(i, n)));
  }
  return sum;
}

double Mixture::signed_moment(double p, Part part, double n) const {
  double sum = 0;
  for (std::size_t i = 0; i < components_.size(); ++i) {
    const Component& component = components_[i];
    const double value = component.source->signed_moment(p, part, allocation().cut(i, n));
    sum += rescale(component, p, component.scale < 0 ? -value : value);
  }
  return sum;
}

Measure make_measure(std::vector<Component> components, std::vector<Law> laws, double mean) {
  return Measure(std::make_shared<const Mixture>(std::move(components), std::move(laws), mean));
}

Measure with_vector_sizes(const Measure& terms, std::shared_ptr<const VectorSizes> sizes) {
  const Mixture& own = *terms.mixture();
  return Measure(std::make_shared<const Mixture>(own.components(), own.laws(), own.mean(), std::move(sizes)));
}

Measure with_changes(const Measure& measure, ChangeMoments changes) {
  const Mixture& own = *measure.mixture();
  return Measure(std::make_shared<const Mixture>(own.components(), own.laws(), own.mean(), own.sizes(),
                                                 std::move(changes)));
}

double least_truncation(const std::function<double(double)>& error, double allowed, double most,
                        double precision) {
  const auto excess = [&](double n) { return std::log(error(n) / allowed); };
  if (excess(0) <= 0) return 0;
  double hi = std::min(16.0, most);
  double at_hi = excess(hi);
  double lo = hi;
  double at_lo = at_hi;
  for (double factor = 4; at_hi > 0; factor *= 2) {
    if (hi == most) return most;
    lo = std::exchange(hi, std::min(hi * factor, most));
    at_lo = std::exchange(at_hi, excess(hi));
  }
  for (double factor = 4; at_lo <= 0; factor *= 2) {
    if (lo < 1e-290) return lo;
    hi = std::exchange(lo, lo / factor);
    at_hi = std::exchange(at_lo, excess(lo));
  }
  // False position on log error against log n, which is nearly straight, with the Illinois correction.
  int moved = 0;
  for (int pass = 0; pass < 200 && hi > lo * (1 + precision); ++pass) {
    const double width = std::log(hi / lo);
    const double margin = std::min(0.5, 0.4 * precision / width);
    const double share = std::isfinite(at_lo - at_hi) ? at_lo / (at_lo - at_hi) : 0.5;
    const double n = lo * std::exp(width * std::clamp(share, margin, 1 - margin));
    if (const double value = excess(n); value > 0) {
      lo = n;
      at_lo = value;
      if (std::exchange(moved, -1) == -1) at_hi /= 2;
    } else {
      hi = n;
      at_hi = value;
      if (std::exchange(moved, 1) == 1) at_lo /= 2;
    }
  }
  return hi;
}

void require_finite(const char* name, double value) {
  require(std::isfinite(value), name, " must be finite, got ", value);
}

void require_positive(const char* name, double value) {
  require_finite(name, value);
  require(value > 0, name, " must be positive, got ", value);
}

void require_truncation(const char* name, double n) {
  require_finite(name, n);
  require(n >= 0, name, " is a number of terms per unit time and cannot be negative, got ", n);
}

}  // namespace levyfbsde::detail
