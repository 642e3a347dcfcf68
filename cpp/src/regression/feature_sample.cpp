#include "regression/feature_sample.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <ranges>
#include <span>

namespace levyfbsde::detail {
namespace {

constexpr int kCandidates = 5;  // for each interval
/// Points in an interval, and beyond an end knot, so that no single one decides.
constexpr double kFewest = 20;

/// Close to the normal distribution function, and easy to invert.
double probability(double score) { return 1 / (1 + std::exp(-score * (1.6 + (0.07 * score * score)))); }

double score_of(double tail) {
  const double odds = std::log((1 - tail) / tail);
  double score = odds / 1.6;
  for (int i = 0; i < 8; ++i) score = (score + (odds / (1.6 + (0.07 * score * score)))) / 2;
  return score;
}

/// For each gap between the points, ∫ √|y''| over it in units of y's spread: the density of an even-error
/// mesh.
std::vector<double> mesh_density(const std::vector<double>& w, const std::vector<double>& y, double spread) {
  const std::size_t gaps = w.size() - 1;
  std::vector<double> mass(gaps);
  if (y.empty()) return mass;
  const auto [low, high] = std::ranges::minmax(y);
  for (std::size_t i = 1; i < gaps && high - low > 1e-9 * std::abs(high); ++i) {
    const double turn = ((y[i + 1] - y[i]) / (w[i + 1] - w[i])) - ((y[i] - y[i - 1]) / (w[i] - w[i - 1]));
    const double amount =
        std::sqrt(std::abs(turn) * (w[i + 1] - w[i - 1]) / (2 * std::max(high - low, spread)));
    // A kink is smoothed by the step to come, so its neighbours need knots too.
    for (std::size_t j = i - std::min<std::size_t>(i, 3); j < std::min(gaps, i + 3); ++j)
      mass[j] += amount / 6;
  }
  return mass;
}

/// The values, rising, with their places. Sorting is a fit's main serial work, and comparisons are hard to
/// predict, so the values are first dealt into equal buckets over the range of the first few.
std::vector<std::pair<double, int>> bucket_sort(std::span<const double> values) {
  const std::size_t n = values.size();
  const auto [low, high] = std::ranges::minmax(values.first(std::min<std::size_t>(n, 64)));
  const auto last = static_cast<double>(n - 1);
  const auto bucket = [last, low = low, density = last / (high - low)](double value) {
    const double place = (value - low) * density;
    return static_cast<std::size_t>(place > 0 ? std::min(place, last) : 0);
  };
  std::vector<int> ends(n + 1);
  for (const double value : values) ++ends[bucket(value) + 1];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  std::vector<std::pair<double, int>> sorted(n);
  for (std::size_t p = 0; p < n; ++p) sorted[ends[bucket(values[p])]++] = {values[p], static_cast<int>(p)};
  for (int begin = 0; const int end : ends) {
    if (end > begin + 1)
      std::ranges::sort(sorted.begin() + begin, sorted.begin() + end, {}, &std::pair<double, int>::first);
    begin = end;
  }
  return sorted;
}

}  // namespace

FeatureSample::FeatureSample(const double* values, std::size_t n) : sorted_(bucket_sort({values, n})) {
  scale_.centre = at(0.5).first;
  const double rounding = std::max(1e-12 * std::abs(scale_.centre), 1e-280);
  const double range = at(1).first - at(0).first;
  if (range <= rounding) return;
  // The central 90% of a normal law span 3.3 deviations. Rare jumps may leave that part with no spread at
  // all.
  scale_.inverse = 3.3 / std::max(at(0.95).first - at(0.05).first, range / 30);
  scale_.low = (at(0).first - (range / 4) - scale_.centre) * scale_.inverse;
  scale_.high = (at(1).first + (range / 4) - scale_.centre) * scale_.inverse;
}

const std::pair<double, int>& FeatureSample::at(double probability) const {
  return sorted_[std::min(sorted_.size() - 1,
                          static_cast<std::size_t>(probability * static_cast<double>(sorted_.size())))];
}

std::vector<double> FeatureSample::knots(int intervals, double growth, std::size_t paths, const Probe& probe,
                                         double spread, double resolution) const {
  if (scale_.inverse == 0) return {};
  const double tail =
      std::max(0.5 / static_cast<double>(sorted_.size()), kFewest / static_cast<double>(paths));
  const double reach = score_of(std::min(tail, 0.1));
  const int count = static_cast<int>(std::max<double>(kCandidates, 2 * growth) * intervals);
  std::vector<double> w;
  std::vector<double> scores;
  std::vector<int> members;
  std::vector<double> values;
  for (int i = 0; i <= count; ++i) {
    const double score = reach * ((2.0 * i / count) - 1);
    const auto& [value, member] = at(probability(score));
    const double place = (value - scale_.centre) * scale_.inverse;
    if (!w.empty() && place - w.back() < 1.0 / count) continue;  // atoms, and the sample's own gaps
    w.push_back(place);
    scores.push_back(score);
    members.push_back(member);
    values.push_back(value);
  }
  if (w.size() < 2) return {scale_.low, scale_.high};

  // On a lattice every point is a knot, and any function can be fitted.
  const auto differ = [&](std::size_t i) {
    return sorted_[i].first - sorted_[i - 1].first > 1e-9 / scale_.inverse;
  };
  if (std::ranges::count_if(std::views::iota(std::size_t{1}, sorted_.size()), differ) < intervals) return w;

  const std::vector<double> probed = probe(members, values);
  std::vector<double> mass = mesh_density(w, probed, spread);
  const double curvature = std::accumulate(mass.begin(), mass.end(), 0.0);
  // sin 2x over four units of x has 4.
  intervals =
      static_cast<int>(intervals * (probed.empty() ? growth : std::clamp(curvature / 5, 1.0, growth)));
  for (std::size_t i = 0; i < mass.size(); ++i) mass[i] *= std::exp(-scores[i] * scores[i] / 6);
  // A nearly straight function draws few knots to what little curvature it has.
  const double even = 1.5 * std::max(std::accumulate(mass.begin(), mass.end(), 0.0), 0.2);
  for (std::size_t i = 0; i < mass.size(); ++i)
    mass[i] += even * std::min(scores[i + 1] - scores[i], 0.5) / (2 * reach);

  const double share = std::accumulate(mass.begin(), mass.end(), 0.0) / intervals;
  std::vector<double> knots{w.front()};
  double gathered = 0;
  double passed = probability(scores.front());
  for (std::size_t i = 0; i + 1 < mass.size(); ++i) {
    gathered += mass[i];
    if (gathered + (mass[i + 1] / 2) < share || w[i + 1] - knots.back() < resolution) continue;
    const double here = probability(scores[i + 1]);
    if (std::min(here - passed, probability(scores.back()) - here) * static_cast<double>(paths) < kFewest)
      continue;
    passed = here;
    knots.push_back(w[i + 1]);
    gathered = std::min(gathered - share, share / 2);
  }
  knots.push_back(w.back());
  return knots;
}

}  // namespace levyfbsde::detail
