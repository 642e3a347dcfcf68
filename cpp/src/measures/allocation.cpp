#include "measures/allocation.hpp"

#include <algorithm>
#include <cmath>

namespace levyfbsde::detail {
namespace {

/// The broken line through (x, y), continued beyond its last point. x does not fall, and starts below `at`.
double interpolate(const std::vector<double>& x, const std::vector<double>& y, double at) {
  const auto i = static_cast<std::size_t>(std::lower_bound(x.begin() + 1, x.end() - 1, at) - x.begin());
  if (x[i] == x[i - 1]) return y[i];
  return y[i - 1] + ((y[i] - y[i - 1]) * ((at - x[i - 1]) / (x[i] - x[i - 1])));
}

}  // namespace

double Allocation::Line::terms_at(double depth) const {
  if (depth <= depths.front()) return 0;
  return ends && depth >= depths.back() ? terms.back() : interpolate(depths, terms, depth);
}

double Allocation::Line::depth_at(double count) const { return interpolate(terms, depths, count); }

Allocation::Line Allocation::trace(const Component& component) {
  const double length = component.intensity * component.source->traits().length;
  Line line{.depths = {0}, .terms = {0}, .ends = length < kUnbounded};
  const auto add = [&](double r, double probe) {
    const double gain = component.source->log_gain(std::clamp(probe / component.intensity, 1e-280, 1e280));
    double depth = std::clamp(-gain - (2 * std::log(std::abs(component.scale))), -1e4, 1e18);
    // A flat stretch still has to rise, by enough that a depth tells its r to ten digits.
    const double before = line.depths.back();
    if (line.terms.size() > 1) depth = std::max(depth, before + (1e-5 * (1 + std::abs(before))));
    line.depths.push_back(depth);
    line.terms.push_back(r);
  };
  for (int k = -80; k <= 200; ++k) {
    const double r = std::exp2(k / 4.0);
    if (r >= 0.99 * length) break;
    add(r, r);
  }
  if (line.ends) add(length, 0.999 * length);
  line.depths[0] = line.depths[1] - 1;
  return line;
}

Allocation::Allocation(const std::vector<Component>& components) {
  const auto shared =
      std::ranges::count_if(components, [](const auto& c) { return !c.source->traits().whole; });
  for (const Component& component : components) {
    Entry& entry = entries_.emplace_back();
    entry.traits = component.source->traits();
    entry.intensity = component.intensity;
    if (entry.traits.whole) continue;
    length_ += entry.intensity * entry.traits.length;
    if (shared < 2) continue;
    entry.line = trace(component);
    sum_.depths.insert(sum_.depths.end(), entry.line.depths.begin(), entry.line.depths.end());
  }
  std::ranges::sort(sum_.depths);
  sum_.depths.erase(std::unique(sum_.depths.begin(), sum_.depths.end()), sum_.depths.end());
  // One more point gives the slope of the sum once every series that ends has ended.
  if (shared > 1) sum_.depths.push_back(sum_.depths.back() + 1 + std::abs(sum_.depths.back()));
  for (const double depth : sum_.depths) {
    double terms = 0;
    for (const Entry& entry : entries_) terms += entry.traits.whole ? 0 : entry.line.terms_at(depth);
    sum_.terms.push_back(terms);
  }
}

double Allocation::cut(std::size_t i, double n) const {
  const Entry& entry = entries_[i];
  if (entry.traits.whole || n >= length_) return entry.traits.length;
  const double terms = sum_.terms.empty() || n == 0 ? n : entry.line.terms_at(sum_.depth_at(n));
  if (terms >= entry.intensity * entry.traits.length) return entry.traits.length;
  return std::min(terms / entry.intensity, 1e300);
}

double Allocation::level(std::size_t i, double r) const {
  const Entry& entry = entries_[i];
  if (entry.traits.whole) return 0;
  return sum_.terms.empty() ? r : sum_.terms_at(entry.line.depth_at(r));
}

}  // namespace levyfbsde::detail
