#include "model/sampled_rule.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "measures/mixture.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kInterpolationNodes = 12;  // of both signs together

double whole_power(double base, int power) { return power == 0 ? 1 : (power == 1 ? base : base * base); }

}  // namespace

TermSampler::TermSampler(const ForwardEquation& forward, std::size_t measure, const TruncatedMeasure& cut)
    : strata_{{cut.series, cut.truncation}} {
  constexpr double kCutRatio = 4;
  constexpr std::size_t kMostStrata = 12;
  constexpr double kLeastVariance = 0.1;  // the share that a cut must keep
  constexpr double kMostRate = 0.9;       // of the cut before it
  constexpr double kEven = 0.25;          // of the chances; the rest follow the variance
  const Measure& levy = forward.levy[measure];
  std::vector<double> kept{levy.kept(cut.truncation, 2)};
  while (strata_.size() < kMostStrata && std::isnormal(kept[0])) {
    const double n = strata_.back().truncation / kCutRatio;
    const double variance = levy.kept(n, 2);
    if (variance < kLeastVariance * kept[0]) break;
    auto series = forward.changes.empty() ? truncate(levy, n) : truncate_with_zeros(levy, n);
    if (series->rate() > kMostRate * strata_.back().series->rate()) break;
    strata_.push_back({std::move(series), n});
    kept.push_back(variance);
  }
  double density = 0;  // of the draws, against ν
  for (std::size_t s = 0, first = 0; s < strata_.size(); ++s) {
    const double even = static_cast<double>(s + 1) / static_cast<double>(strata_.size());
    const double reached = s + 1 < strata_.size() ? std::lerp(1 - (kept[s + 1] / kept[0]), even, kEven) : 1;
    const auto last = std::clamp(static_cast<std::size_t>(std::ceil(reached * kTickets)), first, kTickets);
    std::fill(holders_.begin() + first, holders_.begin() + last, static_cast<std::uint8_t>(s));
    density += static_cast<double>(last - first) / kTickets / strata_[s].series->rate();
    strata_[s].weight = 1 / density;
    first = last;
  }
}

void TermSampler::draw(Stream& stream, std::size_t first, std::size_t groups, double* const* terms,
                       double* const* weights) const {
  constexpr std::size_t kMost = Truncated::kMostTerms;
  // NOLINTBEGIN(*-member-init): drawn into
  alignas(64) std::array<double, kMost + kPad> sizes;
  alignas(64) std::array<double, kMost + kPad> levels;
  std::array<std::uint8_t, kMost> picks;
  std::array<std::uint16_t, kMost + 1> places;
  // NOLINTEND(*-member-init)
  for (const std::size_t end = first + groups; first < end; first += kMost / kDraws) {
    const std::size_t count = kDraws * std::min(kMost / kDraws, end - first);
    stream.uniform(sizes.data(), count / kDraws);
    for (std::size_t i = 0; i < count; ++i) {
      const double share = (static_cast<double>(i % kDraws) + sizes[i / kDraws]) / kDraws;
      picks[i] = holders_[std::min(static_cast<std::size_t>(share * kTickets), kTickets - 1)];
    }
    for (std::size_t s = 0; s < strata_.size(); ++s) {
      std::size_t own = 0;
      for (std::size_t i = 0; i < count; ++i) {
        places[own] = static_cast<std::uint16_t>(i);
        own += static_cast<std::size_t>(picks[i] == s);
      }
      if (own == 0) continue;
      strata_[s].series->draw(stream, 16 * ceil_div(own, 16), sizes.data(),
                              s + 1 < strata_.size() ? levels.data() : nullptr);
      for (std::size_t i = 0; i < own; ++i) {
        std::size_t deepest = s;
        while (deepest + 1 < strata_.size() && levels[i] <= strata_[deepest + 1].truncation) ++deepest;
        const std::size_t group = first + (places[i] / kDraws);
        terms[places[i] % kDraws][group] = sizes[i];
        weights[places[i] % kDraws][group] = sizes[i] != 0 ? strata_[deepest].weight / kDraws : 0;
      }
    }
  }
}

double SampledRule::envelope(double size) const {
  return whole_power(size, power_) * (grows_ ? whole_power(1 + (size / reach_), 2 - power_) : 1);
}

template <class Visit>
void SampledRule::for_factors(double size, const Visit& visit) const {
  const Side& side = sides_[size > 0 ? 0 : 1];
  const double place = std::abs(size) / (reach_ + std::abs(size));
  std::array<double, kInterpolationNodes> before{};
  double product = envelope(std::abs(size));
  for (std::size_t q = 0; q < side.places.size(); ++q) {
    before[q] = product;
    product *= place - side.places[q];
  }
  product = 1;
  for (std::size_t q = side.places.size(); q-- > 0;) {
    visit(side.first + q, side.factors[q] * before[q] * product);
    product *= place - side.places[q];
  }
}

double SampledRule::interpolate(double size, const double* values) const {
  double sum = 0;
  for_factors(size, [&](std::size_t q, double factor) { sum += factor * values[q]; });
  return sum;
}

/// At Gauss's nodes, where interpolation is nearly the best fit in the mean square.
void SampledRule::add_side(const SizeRule& all, double sign, std::size_t count) {
  constexpr double kTiny = 1e-6;   // of the reach, below which g / |e|^power loses its digits
  constexpr double kApart = 1e-3;  // the least relative distance between nodes
  SizeRule own{{{}}, {}};
  for (std::size_t i = 0; i < all.masses.size(); ++i) {
    const double size = sign * all.sizes[0][i];
    if (size <= (power_ > 0 ? kTiny * reach_ : 0) || !std::isnormal(all.masses[i])) continue;
    own.sizes[0].push_back(size / (reach_ + size));
    own.masses.push_back(all.masses[i] * (power_ > 0 ? size * size : 1));
  }
  Side& side = sides_[sign > 0 ? 0 : 1] = {nodes.sizes.size(), gauss_rule(own, count).sizes[0]};
  std::ranges::sort(side.places);
  const auto close = [](double a, double b) { return b - a < kApart * b; };
  side.places.erase(std::ranges::unique(side.places, close).begin(), side.places.end());
  for (const double place : side.places) {
    const double size = reach_ * place / (1 - place);
    double product = envelope(size);
    for (const double other : side.places) product *= other != place ? place - other : 1;
    nodes.sizes.push_back(sign * size);
    side.factors.push_back(1 / product);
  }
}

SampledRule::SampledRule(const Problem& problem, std::size_t measure, const TruncatedMeasure& cut)
    : sampler(problem.equation.forward, measure, cut) {
  constexpr double kReach = 8;  // times the geometric mean size under e² ν
  const Measure& levy = problem.equation.forward.levy[measure];
  const Function* rho = problem.equation.integrand.empty() ? problem.weights[measure].get() : nullptr;
  nodes.sizes.clear();
  nodes.vectors.resize(levy.dimension());
  if (!problem.has_vector_sizes) {
    const Quadrature fine = cut.series->quadrature(Part::kept, rho);
    const SizeRule all = size_rule(fine);
    double variance = 0;
    double logarithm = 0;
    for (std::size_t i = 0; i < fine.sizes.size(); ++i) {
      variance += fine.weights[i];
      logarithm += fine.weights[i] * std::log(std::abs(fine.sizes[i]));
    }
    if (variance > 0) reach_ = kReach * std::exp(logarithm / variance);
    if (is_finite(levy) && (rho == nullptr || problem.rough_gamma)) power_ = 0;
    if (rho == nullptr && !has_finite_variation(levy)) power_ = 2;
    grows_ = rho == nullptr && !problem.bounded_terminal;
    for (const double sign : {1, -1})
      add_side(all, sign, kInterpolationNodes / (jump_sign(levy) != 0 ? 1 : 2));
    weights.resize(nodes.nodes());
    const std::vector<double> values = rho_at(rho, fine.sizes);
    for (std::size_t i = 0; i < fine.sizes.size(); ++i) {
      const double mass = all.masses[i] * (rho != nullptr ? values[i] : 1);
      for_factors(fine.sizes[i], [&](std::size_t q, double factor) { weights[q] += mass * factor; });
    }
  }
  columns = add_stand_in_nodes(nodes, problem, measure, cut);
  const std::size_t first = weights.size();
  weights.insert(weights.end(), nodes.masses.begin(), nodes.masses.end());
  if (rho == nullptr || columns.empty()) return;
  // As in the fixed rules: ρ at those nodes under a rough map, and else its mean over the discarded jumps.
  const std::vector<double> values = rho_at(rho, nodes.sizes);
  const double slope = problem.rough_gamma ? 0 : discarded_overlap(cut, *rho) / cut.discarded;
  for (std::size_t q = first; q < weights.size(); ++q)
    weights[q] *= problem.rough_gamma ? values[q] : slope * nodes.sizes[q];
}

const SampledRules& sampled_rules(const Problem& problem, const Level& level) {
  std::vector<double> key;
  for (const TruncatedMeasure& cut : level.measures)
    key.insert(key.end(), {cut.truncation, static_cast<double>(cut.gaussian)});
  return problem.sampled_rules->get(key, [&] {
    SampledRules rules;
    for (std::size_t j = 0; j < level.measures.size(); ++j) {
      const bool repeated = j > 0 && level.measures[j].series == level.measures[j - 1].series &&
                            problem.weights[j] == problem.weights[j - 1];
      rules.push_back(repeated ? rules.back() : std::make_shared<SampledRule>(problem, j, level.measures[j]));
    }
    return rules;
  });
}

}  // namespace levyfbsde::detail
