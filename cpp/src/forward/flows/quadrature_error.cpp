// The error of a level's compensators (compensator.hpp).
#include <algorithm>
#include <cmath>

#include "forward/flows/compensator.hpp"
#include "measures/vector_sizes.hpp"

namespace levyfbsde::detail {
namespace {

/// A rule whose nodes are others than the compensator's, and at least about as many.
SizeRule checking_rule(const FunctionPtr& change, const std::vector<int>& components, const Measure& measure,
                       const TruncatedMeasure& cut, const Probes& probes, double horizon) {
  const std::size_t fineness = rule_fineness(measure, cut, horizon);
  const VectorSizes* sizes = vector_sizes(measure);
  const FunctionPtr along = sizes != nullptr ? nullptr : along_size(change, probes.points(), 1, false);
  const SizeRule terms = size_rule(cut.series->quadrature(Part::kept, along.get()));
  return sizes != nullptr ? sizes->scattered(terms, components, fineness * kScatteredNodes / 2)
                          : divided_rule(*cut.series, terms, 3 * fineness * kCellsAtStep, along.get());
}

double compensator_error(const JumpTerm& term, const Measure& measure, const TruncatedMeasure& cut,
                         const Probes& probes, double horizon) {
  constexpr std::size_t kMostProbes = 16;
  const Compensator built = compensator(term, measure, cut, probes, horizon);
  if (!built.rough) return built.accuracy;
  const int first = term.change->inputs() - term.sizes();
  const std::vector<int> components = size_components(*term.change, first);
  const SizeRule finer = checking_rule(term.change, components, measure, cut, probes, horizon);
  RuleSum reference(*term.change, first, components, finer);
  const bool has_variance = std::isfinite(measure.moment(2));
  const Rows own = probes.evaluate(*built.function);
  std::vector<double> misses(own.size());
  std::vector<double> scales(own.size());
  for (std::size_t p = 0; p < probes.size(); p += ceil_div(probes.size(), kMostProbes)) {
    for (std::size_t o = 0; const RuleIntegral& exact : reference.at(probes.points(), p)) {
      if (const double miss = own[o][p] - exact.value; std::isfinite(miss)) {
        misses[o] = std::hypot(misses[o], miss);
        scales[o] = std::hypot(scales[o], std::max(drift_scale(exact, has_variance, horizon),
                                                   probes.spread(term.moved[o]) / horizon));
      }
      ++o;
    }
  }
  double most = built.accuracy;
  for (std::size_t o = 0; o < own.size(); ++o) most = std::fmax(most, misses[o] / scales[o]);
  return most;
}

}  // namespace

double quadrature_error(const Dynamics& dynamics, const Level& level) {
  const ForwardEquation& equation = dynamics.equation;
  double most = 0;
  for (const Block& block : dynamics.blocks) {
    if (!equation.compensated || block.general.empty()) continue;
    const Probes probes(equation, block, level);
    for (std::size_t j = 0; j < block.general.size(); ++j) {
      const int measure = block.measures[j];
      most = std::max(most, compensator_error(block.general[j], equation.levy[measure],
                                              level.measures[measure], probes, equation.horizon));
    }
  }
  return most;
}

}  // namespace levyfbsde::detail
