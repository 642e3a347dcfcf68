#include "hedges/size_grid.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <iterator>
#include <numeric>

#include "numerics/quadrature.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kSizeNodes = 40;
/// The share of the variance in small jumps, by the order of the steps. What their hedge leaves does not fall
/// with the step, but at order 1 the steps' own bias hides more of it.
constexpr std::array kSmallShare{0.1, 0.03};
constexpr double kMostLarge = 32;     // jumps on a path
constexpr double kOuterShare = 1e-7;  // of the variance, that lies beyond the last node of a side
constexpr double kTinySize =
    1e-4;  // of the scale, at which a slope is taken; below it D / e loses its digits
constexpr double kNearlyLinear = 0.25;  // the change of a move's slope among the small jumps, as a share

/// A size, and its mass under ν.
struct Mass {
  double size;
  double rate;

  [[nodiscard]] double variance() const { return rate * size * size; }
};

/// In the order of their absolute sizes.
std::vector<Mass> masses_of(const Quadrature& rule) {
  std::vector<Mass> all;
  for (std::size_t i = 0; i < rule.sizes.size(); ++i) {
    if (const double rate = rule.weights[i] / rule.sizes[i] / rule.sizes[i]; std::isnormal(rate))
      all.push_back({rule.sizes[i], rate});
  }
  std::ranges::sort(all, {}, [](const Mass& mass) { return std::abs(mass.size); });
  return all;
}

/// It lies between two sizes of the rule, so that no atom of the measure is in doubt.
double choose_threshold(const std::vector<Mass>& all, double variance, double small, double horizon) {
  double large = 0;
  double rate = 0;
  for (std::size_t i = all.size(); i-- > 0;) {
    const double size = std::abs(all[i].size);
    const double above = i + 1 < all.size() ? std::abs(all[i + 1].size) : 2 * size;
    rate += all[i].rate;
    if ((large > (1 - small) * variance || rate * horizon > kMostLarge) && above > size * (1 + 1e-9))
      return (size + above) / 2;
    large += all[i].variance();
  }
  return all.empty() ? 1 : std::abs(all[0].size) / 2;
}

/// For each size of one sign, from the threshold outward: ∫ ν^(1/5), the density of nodes that gives straight
/// pieces the least mean square error. Far out a change is nearly linear in the size, and needs fewer.
std::vector<Mass> node_density(const std::vector<Mass>& all, double sign, double threshold, double variance,
                               double scale) {
  std::vector<Mass> side;
  std::ranges::copy_if(all, std::back_inserter(side),
                       [&](const Mass& mass) { return sign * mass.size > threshold; });
  for (double outer = 0; !side.empty() && (outer += side.back().variance()) < kOuterShare * variance;)
    side.pop_back();
  std::vector<Mass> sums{{sign * threshold, 0}};
  for (const auto& [size, rate] : side) {
    const double width = std::abs(size - sums.back().size);
    const double far = 0.1 * size / scale;
    if (width > 0)
      sums.push_back({size, sums.back().rate + (width * std::pow(rate / width, 0.2) / (1 + (far * far)))});
  }
  return sums;
}

std::vector<double> choose_sizes(const std::vector<Mass>& all, double threshold, double variance,
                                 double scale) {
  std::vector<double> sizes;
  if (all.size() <= kSizeNodes) {
    for (const Mass& mass : all) sizes.push_back(mass.size);
    return sizes;
  }
  const auto sides = {node_density(all, 1, threshold, variance, scale),
                      node_density(all, -1, threshold, variance, scale)};
  double total = 0;
  for (const std::vector<Mass>& side : sides) total += side.back().rate;
  for (const std::vector<Mass>& side : sides) {
    if (side.size() < 2) continue;
    const double count = std::ceil(kSizeNodes * side.back().rate / total);
    for (double node = 0; node <= count; ++node) {
      const double wanted = side.back().rate * node / count;
      const auto after = std::ranges::lower_bound(side.begin() + 1, side.end() - 1, wanted, {}, &Mass::rate);
      sizes.push_back(
          std::lerp(after[-1].size, after->size, (wanted - after[-1].rate) / (after->rate - after[-1].rate)));
    }
  }
  return sizes;
}

/// It has a step at the threshold and a kink at each node, around which a quadrature is then refined.
class Sawtooth final : public PiecewiseFunction {
 public:
  explicit Sawtooth(const SizeGrid& grid) : PiecewiseFunction("hedge", 1, 1), grid_(grid) {}

  [[nodiscard]] std::vector<double> breaks() const override {
    std::vector<double> sizes = grid_.sizes;
    sizes.insert(sizes.end(), {-grid_.threshold, grid_.threshold});
    return sizes;
  }

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    std::vector<std::int32_t> nodes(n);
    grid_.place(in[0], n, nodes.data(), out[0]);
    for (std::size_t p = 0; p < n; ++p) {
      const double size = std::abs(in[0][p]);
      out[0][p] = size < grid_.threshold ? 0 : size * (nodes[p] % 2 == 0 ? 1 + out[0][p] : 2 - out[0][p]);
    }
  }

 private:
  const SizeGrid& grid_;
};

/// ∫ ρ D ν. If D is `smooth`, D / e is a cubic through the four nearest nodes. Otherwise D is as it is
/// hedged.
std::vector<double> gamma_weights(const SizeGrid& grid, const Truncated& series, const Function& rho,
                                  bool smooth) {
  const std::vector<double>& nodes = grid.sizes;
  const Quadrature rule = series.quadrature(Part::kept, &rho);
  const std::vector<double> values = evaluate_at(rho, rule.sizes);
  const int count = std::min<int>(4, std::ssize(nodes));
  std::vector<double> weights(nodes.size());
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (!smooth) {
      const double mass = rule.weights[i] * values[i] / rule.sizes[i] / rule.sizes[i];
      const auto [node, share] = grid.place(rule.sizes[i]);
      const bool small = std::abs(rule.sizes[i]) < grid.threshold;
      weights[node] += small ? 0 : mass * (1.0 - share);
      weights[node + 1] += small ? 0 : mass * share;
      weights[grid.least] += small ? rule.weights[i] * values[i] / rule.sizes[i] / nodes[grid.least] : 0;
      continue;
    }
    const double size = std::clamp(rule.sizes[i], nodes.front(), nodes.back());
    const int first = std::clamp<int>(grid.place(size).node - 1, 0, std::ssize(nodes) - count);
    for (int q = first; q < first + count; ++q) {
      double weight = rule.weights[i] * values[i] / rule.sizes[i] / nodes[q];
      for (int other = first; other < first + count; ++other)
        weight *= other == q ? 1 : (size - nodes[other]) / (nodes[q] - nodes[other]);
      weights[q] += weight;
    }
  }
  return weights;
}

}  // namespace

SizeGrid::SizeGrid(const TruncatedMeasure& measure, const Function* rho, double horizon, int order,
                   const std::function<double(double)>& move, JumpRule& rule) {
  const Truncated& series = *measure.series;
  const std::vector<Mass> all = masses_of(series.quadrature(Part::kept, nullptr));
  threshold = choose_threshold(all, rule.variance, kSmallShare.at(order - 1), horizon);
  const double tiny = kTinySize * rule.scale * (all.empty() || all.back().size > 0 ? 1 : -1);
  const bool linear = std::ranges::all_of(all, [&, slope = move(tiny) / tiny](const Mass& mass) {
    const double size = std::abs(mass.size);
    return size > threshold || size < std::abs(tiny) ||
           std::abs((move(mass.size) / mass.size) - slope) <= kNearlyLinear * std::abs(slope);
  });
  if (!linear) threshold = std::max(choose_threshold(all, rule.variance, 0, horizon), 2 * std::abs(tiny));
  sizes = choose_sizes(all, threshold, rule.variance, rule.scale);
  // A root or a cap shows on a logarithmic scale.
  for (double size = 2 * threshold; !linear && all.size() > kSizeNodes && size < rule.scale; size *= 2) {
    for (const double node : {size, -size}) {
      if (std::ranges::any_of(all, [&](const Mass& mass) { return mass.size / node > 1; }))
        sizes.push_back(node);
    }
  }
  std::erase_if(sizes, [&](double size) { return std::abs(size) < 2 * std::abs(tiny); });
  if (sizes.empty()) sizes.push_back(rule.scale * (tiny > 0 ? 1 : -1));
  sizes.push_back(tiny);
  std::ranges::sort(sizes);
  const auto same = [](double a, double b) { return b - a <= 1e-6 * std::abs(b); };
  sizes.erase(std::ranges::unique(sizes, same).begin(), sizes.end());

  axis_ = Axis(sizes, 1);
  for (std::size_t q = 1; q < sizes.size(); ++q) per_width_.push_back(1 / (sizes[q] - sizes[q - 1]));
  least = std::ranges::find(sizes, tiny) - sizes.begin();
  dense = all.size() > kSizeNodes;

  const Sawtooth sawtooth(*this);
  masses.resize(sizes.size());
  double small_mean = series.compensator();

  for (const Mass& mass : masses_of(series.quadrature(Part::kept, &sawtooth))) {
    if (std::abs(mass.size) < threshold) {
      small_variance += mass.variance();
      continue;
    }
    const auto [node, share] = place(mass.size);
    masses[node] += mass.rate * (1.0 - share);
    masses[node + 1] += mass.rate * share;
    small_mean -= mass.rate * mass.size;
  }
  rule.means = {small_mean / rule.scale};
  rule.sizes = sizes;
  rule.infinitesimal = {least};
  rule.hedges.clear();
  rule.gamma.clear();
  if (rho == nullptr) return;
  rule.gamma = gamma_weights(*this, series, *rho, linear);
  rule.gamma[least] += rule.small_rho * rule.small * rule.scale / tiny;
}

void SizeGrid::place(const double* given, std::size_t n, std::int32_t* nodes, double* shares) const {
  axis_.locate(given, n, nodes, shares);
  const auto last = static_cast<std::int32_t>(per_width_.size()) - 1;
  for (std::size_t i = 0; i < n; ++i) {
    const std::int32_t node = nodes[i] = std::clamp(nodes[i] - 1, 0, last);
    shares[i] = std::min(std::max((given[i] - sizes[node]) * per_width_[node], 0.0), 1.0);
  }
}

Between SizeGrid::place(double size) const {
  std::int32_t node = 0;
  double share = 0;
  place(&size, 1, &node, &share);
  return {node, static_cast<float>(share)};
}

}  // namespace levyfbsde::detail
