#include "regression/space_specification.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <utility>

#include "regression/local.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kLeastSample = 256;

/// In deviations of one step, on whose scale a mean over that step is smooth. Closer knots fit mostly noise.
/// The next hedges amplify that in the corners of several features. A driver that is steep in z keeps it
/// alive, since the step does not smooth what the driver adds.
double knots_apart(const TermForm& form, int features) {
  if (form.axes.size() > 1) return 3;
  if (!form.levels_off) return 0;
  return features > 1 ? 3 : 0.75;  // a lone spline is smoothed by its likelihood as well
}

/// Members take turns in their common sample.
FeatureSample pooled_sample(const SpaceSample& sample, const std::vector<int>& features) {
  const std::size_t rounds = std::clamp<std::size_t>(8 * kLeastSample / sample.n, 1, features.size());
  std::vector<double> values(rounds * sample.n);
  for (std::size_t i = 0; i < values.size(); ++i)
    values[i] = sample.u[features[i % features.size()]][i / rounds];
  return {values.data(), values.size()};
}

}  // namespace

double SpaceSpecification::size(bool optional) const {
  auto total = static_cast<double>(monomials->size());
  if (parts > 0) return total * std::pow(parts, monomials->features());
  for (const TermForm& form : *forms)
    total += optional || !form.optional ? static_cast<double>(form.size(form.intervals) - 1) : 0;
  return total;
}

std::size_t SpaceSpecification::sample(std::size_t paths) const {
  // Sorting the sample is serial work, so it is kept to a small share of the paths.
  const std::size_t sorted = parts > 0 || monomials->size() > 1 ? monomials->features() : forms->size();
  const auto share =
      std::clamp<std::size_t>(paths / (12 * std::clamp<std::size_t>(sorted, 2, 24)), kLeastSample, 8192);
  double needed = parts > 0 ? 16 * size(false) : 2.0 * static_cast<double>(monomials->size());
  for (const TermForm& form : *forms) needed = std::max(needed, 16 * form.growth * form.intervals);
  return std::min(paths, std::max(share, static_cast<std::size_t>(needed)));
}

std::shared_ptr<const SmoothSpace> SpaceSpecification::make_smooth(const SpaceSample& sample,
                                                                   const std::vector<bool>& chosen) const {
  std::map<std::vector<int>, FeatureSample> known;
  const auto sorted = [&](const std::vector<int>& features) -> const FeatureSample& {
    if (!known.contains(features)) known.emplace(features, pooled_sample(sample, features));
    return known.at(features);
  };
  std::vector<Scale> scales;
  for (int f = 0; monomials->size() > 1 && f < monomials->features(); ++f)
    scales.push_back(sorted({f}).scale());
  std::vector<SplineTerm> terms;
  for (std::size_t i = 0; i < forms->size(); ++i) {
    const TermForm& form = (*forms)[i];
    if (!chosen[i]) continue;
    std::vector<double> knots =
        sorted(form.axes[0])
            .knots(form.intervals, form.growth, sample.paths * form.weights.size() / form.monomials->size(),
                   sample.probe(form), sample.spread,
                   knots_apart(form, monomials->features()) * sample.resolution);
    if (knots.empty()) continue;
    std::vector<Scale> own;
    for (const std::vector<int>& axis : form.axes) own.push_back(sorted(axis).scale());
    if (sample.tails == Tails::flat) {
      own[0].low = knots.front();
      own[0].high = knots.back();
    } else if (form.levels_off &&
               (sample.tails == Tails::far || (form.axes.size() == 1 && form.axes[0][0] == sample.index))) {
      constexpr double kFar = 1e3;  // deviations
      own[0].low -= kFar;
      own[0].high += kFar;
    }
    terms.emplace_back(form, std::move(own), std::move(knots));
  }
  return std::make_shared<SmoothSpace>(monomials, std::move(scales), forms, std::move(terms));
}

SpacePtr SpaceSpecification::make(const SpaceSample& sample, const std::vector<bool>& chosen) const {
  if (parts > 0) return std::make_shared<LocalSpace>(monomials, parts, sample.u, sample.n);
  return make_smooth(sample, chosen);
}

SpacePtr SpaceSpecification::read(Reader& reader) const {
  const auto kind = static_cast<Space::Kind>(reader.whole(2));
  if (kind == Space::Kind::local) return std::make_shared<LocalSpace>(monomials, reader);
  return SmoothSpace::read(kind, monomials, forms, reader);
}

}  // namespace levyfbsde::detail
