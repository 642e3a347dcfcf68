#include "regression/space_specification.hpp"

#include <algorithm>
#include <cmath>

#include "regression/local.hpp"
#include "regression/smooth.hpp"

namespace levyfbsde::detail {
namespace {

/// Adds a few knots after the last, toward `end`, but no farther than the knots are long.
void extend(std::vector<double>& knots, double end) {
  constexpr double kMost = 4;
  const double last = knots.back();
  const double length = last - knots.front();
  const double share = std::min((end - last) / length, 1.0);
  if (!(share > 0)) return;
  const double count = std::min(std::round(8 * share), kMost);
  if (count == 0) knots.back() += share * length;
  for (int i = 1; i <= count; ++i) knots.push_back(last + (share * length * i / count));
}

}  // namespace

double SpaceSpecification::size() const {
  auto total = static_cast<double>(monomials->size());
  if (parts > 0) return total * std::pow(parts, monomials->features());
  for (const int count : intervals) total += count > 0 ? count + 2 : 0;
  return total;
}

std::size_t SpaceSpecification::sample(std::size_t paths) const {
  // Sorting the sample is serial work, so it is kept to a small share of the paths.
  const auto share = std::clamp<std::size_t>(paths / (std::size_t{24} * monomials->features()), 256, 8192);
  const double needed = (parts > 0 || monomials->features() == 1 ? 16 : 2) * size();
  return std::min(paths, std::max(share, static_cast<std::size_t>(needed)));
}

std::size_t SpaceSpecification::most_collocation_points() const {
  // A sample has five candidate knots for each interval, `extend` adds eight, and each has three
  // collocation_points.
  return intervals.size() == 1 ? 3 * ((5 * static_cast<std::size_t>(intervals[0])) + 9) : 0;
}

SpacePtr SpaceSpecification::make(const double* const* u, const std::vector<FeatureSample>& samples,
                                  std::size_t paths, const FeatureSample::Probe& probe, Range reach) const {
  if (parts > 0) return std::make_shared<LocalSpace>(monomials, parts, u, sample(paths));
  std::vector<Scale> scales;
  std::vector<SmoothSpace::Spline> splines;
  for (int f = 0; f < monomials->features(); ++f) {
    scales.push_back(samples[f].scale());
    if (intervals[f] == 0) continue;
    auto knots = samples[f].knots(intervals[f], paths, samples.size() == 1 ? probe : nullptr, grow);
    if (knots.empty()) continue;
    extend(knots, (reach.high - scales[f].centre) * scales[f].inverse);
    std::ranges::reverse(knots);
    extend(knots, (reach.low - scales[f].centre) * scales[f].inverse);
    std::ranges::reverse(knots);
    splines.push_back({f, std::move(knots)});
  }
  return std::make_shared<SmoothSpace>(monomials, std::move(scales), std::move(splines));
}

SpacePtr read_space(const MonomialsPtr& monomials, Reader& reader) {
  if (static_cast<Space::Kind>(reader.whole(1)) == Space::Kind::local) {
    return std::make_shared<LocalSpace>(monomials, reader);
  }
  return SmoothSpace::read(monomials, reader);
}

}  // namespace levyfbsde::detail
