// The truncations of a level (level.hpp), which depend on what the jump maps make of small sizes.
#include <algorithm>
#include <cmath>
#include <iomanip>
#include <map>
#include <set>
#include <utility>

#include "forward/flows/change_moments.hpp"
#include "forward/flows/small_jumps.hpp"
#include "forward/level.hpp"
#include "measures/mixture.hpp"
#include "measures/vector_sizes.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

std::vector<double> choose_truncations(const ForwardEquation& equation, SmallJumps small_jumps,
                                       double accuracy) {
  std::vector<double> truncations;
  truncations.reserve(equation.levy.size());
  std::map<const void*, double> known;
  for (const Measure& measure : measures_to_cut(equation)) {
    const auto [entry, fresh] = known.try_emplace(identity(measure));
    if (fresh) {
      entry->second =
          default_truncation(measure, equation.horizon, accuracy, replaces_small_jumps(measure, small_jumps));
    }
    truncations.push_back(entry->second);
  }
  return truncations;
}

std::vector<TruncatedMeasure> truncate_measures(const ForwardEquation& equation,
                                                const std::vector<double>& truncations,
                                                SmallJumps small_jumps) {
  require(truncations.size() == equation.levy.size(), "truncation must have an entry for each of the ",
          equation.levy.size(), " measures, got ", truncations.size());
  std::vector<TruncatedMeasure> measures;
  std::map<std::pair<const void*, double>, TruncatedMeasure> known;
  for (std::size_t j = 0; j < truncations.size(); ++j) {
    const Measure& measure = equation.levy[j];
    const double n = truncations[j];
    require(n > 0 && std::isfinite(n), "truncation must be positive and finite, got ", n);
    TruncatedMeasure& cut = known[{identity(measure), n}];
    if (!cut.series) {
      cut = {equation.changes.empty() ? truncate(measure, n) : truncate_with_zeros(measure, n), n,
             measure.discarded(n), replaces_small_jumps(measure, small_jumps)};
      const Mixture& mixture = *measure.mixture();
      cut.drift =
          equation.compensated ? -cut.series->compensator() : mixture.signed_moment(1, Part::discarded, n);
      const auto discarded = [&](double p) { return mixture.term_moment(p, Part::discarded, n); };
      cut.root = mixture.sizes() ? mixture.sizes()->stand_in(discarded) : Matrix{{std::sqrt(cut.discarded)}};
    }
    Matrix& root = measures.emplace_back(cut).root;
    const auto kinks = static_cast<std::size_t>(stand_ins_for_kinks(equation, static_cast<int>(j)));
    root.resize(root.size() + kinks, std::vector<double>(std::max(measure.dimension(), 1)));
  }
  return measures;
}

std::optional<std::string> lost_variance(const ForwardEquation& equation,
                                         const std::vector<TruncatedMeasure>& measures) {
  constexpr double kMaterial = 0.01;
  std::set<std::pair<const void*, double>> seen;
  std::vector<Measure> levy;
  for (std::size_t j = 0; j < measures.size(); ++j) {
    if (measures[j].gaussian || measures[j].discarded == 0) continue;
    if (levy.empty()) levy = measures_to_cut(equation);
    const double n = measures[j].truncation;
    if (!seen.emplace(identity(levy[j]), n).second) continue;
    if (const double share = levy[j].discarded(n) / typical_variance(levy[j], equation.horizon);
        share > kMaterial) {
      return text("truncation ", measures[j].truncation, " drops ", std::setprecision(3), 100 * share,
                  "% of the variance of the jumps", measures.size() > 1 ? text(" of levy[", j, "]") : "",
                  "; raise truncation, or set small_jumps=\"gaussian\"");
    }
  }
  return std::nullopt;
}

}  // namespace levyfbsde::detail
