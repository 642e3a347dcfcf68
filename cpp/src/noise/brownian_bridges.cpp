#include "noise/brownian_bridges.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <numeric>
#include <queue>
#include <ranges>
#include <tuple>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kBridgeRows = 128;  // of all knots, which leaves coordinates for the jumps
constexpr std::size_t kFewestKnots = 8;   // which the first directions need, however many motions there are
constexpr std::size_t kKnotsAmongJumps = 16;   // whose pseudo-random substeps undo the gain of more
constexpr std::size_t kMostBridgeRows = 1024;  // beyond which they would not stay in cache

/// Each takes an axis to what the earlier ones have left of its direction.
std::vector<std::vector<double>> householder(const std::vector<std::vector<double>>& directions) {
  std::vector<std::vector<double>> reflections;
  for (std::vector<double> v : directions) {
    for (const std::vector<double>& earlier : reflections) {
      const double along = std::inner_product(v.begin(), v.end(), earlier.begin(), 0.0);
      for (std::size_t i = 0; i < v.size(); ++i) v[i] -= 2 * along * earlier[i];
    }
    v[reflections.size()] += std::copysign(1.0, v[reflections.size()]);
    const double length = std::sqrt(std::inner_product(v.begin(), v.end(), v.begin(), 0.0));
    for (double& entry : v) entry /= length;
    reflections.push_back(std::move(v));
  }
  return reflections;
}

/// Of the rows that `row` gives for each entry.
template <class Row>
void reflect(const std::vector<std::vector<double>>& reflections, const Row& row, double* spare,
             std::size_t n) {
  std::vector<Term> terms;
  for (const std::vector<double>& v : reflections | std::views::reverse) {
    terms.clear();
    for (std::size_t j = 0; j < v.size(); ++j) terms.push_back({v[j], row(j)});
    combine(spare, n, terms);
    for (std::size_t j = 0; j < v.size(); ++j) combine(row(j), n, {{1, row(j)}, {-2 * v[j], spare}});
  }
}

}  // namespace

BrownianBridges::BrownianBridges(const std::vector<Channel>& channels, std::span<const double> grid,
                                 const Emphasis& emphasis, std::size_t width)
    : reflections_(householder(emphasis.directions)), spare_(1, width) {
  const std::size_t steps = grid.size() - 1;
  std::size_t all = 0;
  for (const Channel& channel : channels) {
    std::vector<int>& places = places_.emplace_back(channel.gaussians, -1);
    for (const int j : channel.driving) places[j] = static_cast<int>(motions_++);
    all += channel.gaussians;
  }
  driving_ = motions_;
  // The auxiliary motions have no coarse shape that matters, so they need a coordinate for every step.
  for (std::size_t c = 0; all * steps <= kBridgeRows && c < channels.size(); ++c) {
    for (int j = channels[c].first_auxiliary; j < channels[c].gaussians; ++j)
      places_[c][j] = static_cast<int>(motions_++);
  }
  const std::size_t each = std::max<std::size_t>(motions_, 1);
  const bool adapted = std::ranges::any_of(channels, &Channel::adapted);
  choose_knots(grid,
               std::min({adapted ? std::min(steps, std::max(kKnotsAmongJumps, emphasis.times.size())) : steps,
                         std::max(kFewestKnots, kBridgeRows / each),
                         std::max<std::size_t>(kMostBridgeRows / each, 1)}));
  rows_ = Rows((knots_.size() - 1) * motions_, width);
  if (emphasis.times.size() > 1) in_time_ = householder({slopes(emphasis.times)});
}

std::vector<double> BrownianBridges::slopes(std::span<const double> times) const {
  std::vector<double> sums;
  for (const auto& [left, middle, right, share, deviation] : bisections_) {
    double& sum = sums.emplace_back();
    for (const double t : times) {
      const std::size_t end = t <= knots_[middle] ? left : right;
      if (end != middle) sum += deviation * std::max((t - knots_[end]) / (knots_[middle] - knots_[end]), 0.0);
    }
  }
  const double length = std::sqrt(std::inner_product(sums.begin(), sums.end(), sums.begin(), 0.0));
  for (double& sum : sums) sum = length > 0 ? sum / length : 0;
  return sums;
}

/// The longest interval is cut first, near its middle, at a time that coarser grids share if there is one.
void BrownianBridges::choose_knots(std::span<const double> grid, std::size_t count) {
  std::vector<std::size_t> nodes{0, grid.size() - 1};
  bisections_.push_back({0, nodes[1], nodes[1]});
  std::priority_queue<std::tuple<double, std::size_t, std::size_t>> intervals;
  const auto offer = [&](std::size_t left, std::size_t right) {
    if (right > left + 1) intervals.emplace(grid[right] - grid[left], left, right);
  };
  for (offer(0, grid.size() - 1); nodes.size() <= count;) {
    const auto [length, left, right] = intervals.top();
    intervals.pop();
    const auto node = [&, length = length, left = left, right = right](double share) {
      const std::size_t above = std::ranges::lower_bound(grid, grid[left] + (share * length)) - grid.begin();
      return std::clamp(above, left + 1, right - 1);
    };
    const std::size_t first = node(0.33);
    const std::size_t last = std::max(first, node(0.67) - 1);
    const std::size_t middle = last & ~(std::bit_floor((first - 1) ^ last) - 1);
    nodes.push_back(middle);
    bisections_.push_back({left, middle, right});
    offer(left, middle);
    offer(middle, right);
  }
  std::ranges::sort(nodes);
  for (const std::size_t k : nodes) knots_.push_back(grid[k]);
  for (Bisection& one : bisections_) {
    for (std::size_t* place : {&one.left, &one.middle, &one.right})
      *place = std::ranges::lower_bound(nodes, *place) - nodes.begin();
    const double before = knots_[one.middle] - knots_[one.left];
    one.share = one.middle < one.right ? before / (knots_[one.right] - knots_[one.left]) : 0;
    one.deviation = std::sqrt(before * (1 - one.share));
  }
}

std::vector<double> BrownianBridges::importance() const {
  constexpr double kAuxiliary = 1e-3;
  std::vector<double> shares;
  for (std::size_t k = 1; k < knots_.size(); ++k) {
    for (std::size_t j = 0; j < motions_; ++j)
      shares.push_back(j < driving_ ? 1 / static_cast<double>(k * k * (j + 1)) : kAuxiliary);
  }
  return shares;
}

void BrownianBridges::start(const SobolPoints& points, std::span<const std::size_t> coordinates,
                            std::size_t at, std::size_t n) {
  const auto number = [&](std::size_t i, std::size_t j) { return row(bisections_[i].middle, j) + at; };
  for (std::size_t i = 0; i < bisections_.size(); ++i) {
    for (std::size_t j = 0; j < motions_; ++j) points.normal(coordinates[(i * motions_) + j], number(i, j));
    reflect(reflections_, [&](std::size_t j) { return number(i, j); }, spare_[0], n);
  }
  std::vector<Term> terms;
  for (std::size_t j = 0; j < motions_; ++j) {
    if (j < driving_) reflect(in_time_, [&](std::size_t i) { return number(i, j); }, spare_[0], n);
    for (const auto& [left, knot, right, share, deviation] : bisections_) {
      terms.assign(1, {deviation, row(knot, j) + at});
      if (left > 0) terms.push_back({1 - share, row(left, j) + at});
      if (share > 0) terms.push_back({share, row(right, j) + at});
      combine(row(knot, j) + at, n, terms);
    }
  }
  for (std::size_t knot = knots_.size() - 1; knot > 1; --knot) {
    for (std::size_t j = 0; j < motions_; ++j)
      combine(row(knot, j) + at, n, {{1, row(knot, j) + at}, {-1, row(knot - 1, j) + at}});
  }
}

std::size_t BrownianBridges::interval(double start) const {
  return std::upper_bound(knots_.begin(), knots_.end() - 1, start) - knots_.begin();
}

bool BrownianBridges::settles(std::size_t channel, int motion, double start, double end) const {
  return places_[channel][motion] >= 0 && end >= knots_[interval(start)];
}

void BrownianBridges::condition(std::size_t channel, const Round& round, double* const* rows) {
  const std::size_t knot = interval(round.start);
  const std::size_t n = round.n;
  const double beyond = std::max(knots_[knot] - round.end, 0.0);
  const bool whole = round.left == round.increments[0];
  const double part = (round.end - round.start) / (round.end - round.start + beyond);
  for (std::size_t j = 0; j < places_[channel].size(); ++j) {
    if (places_[channel][j] < 0) continue;
    double* all = row(knot, places_[channel][j]);
    double* rest = round.path != nullptr ? spare_[0] : all;
    for (std::size_t p = 0; round.path != nullptr && p < n; ++p) rest[p] = all[round.path[p]];
    if (whole && beyond == 0) {
      std::copy_n(rest, n, rows[j]);
      continue;
    }
    if (whole) {
      combine(rows[j], n, {{part, rest}, {std::sqrt(1 - part), rows[j]}});
      combine(rest, n, {{1, rest}, {-1, rows[j]}});
    } else if (round.path == nullptr) {  // a first round, in which all paths have the whole step left
      kernels<RandomKernels>().bridge_step(round.increments[0], nullptr, round.left[0] + beyond, rest,
                                           rows[j], n);
    } else {
      kernels<RandomKernels>().bridge_step(round.increments[0], round.left, beyond, rest, rows[j], n);
    }
    for (std::size_t p = 0; round.path != nullptr && p < n; ++p) all[round.path[p]] = rest[p];
  }
}

}  // namespace levyfbsde::detail
