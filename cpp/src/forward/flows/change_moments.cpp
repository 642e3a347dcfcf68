#include "forward/flows/change_moments.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <memory>
#include <utility>

#include "forward/analysis/small_sizes.hpp"
#include "forward/flows/rule_sum.hpp"
#include "measures/mixture.hpp"

namespace levyfbsde::detail {
namespace {

/// The moments of each component's change at each trial point, in units that give it the measure's variance.
class ScaledChanges {
 public:
  ScaledChanges(const ForwardEquation& equation, int j, const JumpTerm& term)
      : measure_(equation.levy[j]),
        change_(term.change),
        points_(trial_points(equation)),
        components_(size_components(*change_, 1 + equation.dimension())),
        rough_(kinks_in_size(*equation.changes[j], term.sizes()) > 0) {
    if (components_.empty()) return;
    if (rough_ && !term.sampler)
      along_ = along_size(change_, points_.from(), change_->graph() != nullptr ? kTrialPoints : 1, true);
    const auto series = truncate(measure_, 1 / equation.horizon);
    typical_ = rule_of(*series, Part::discarded);
    if (std::isfinite(measure_.moment(2))) {
      const SizeRule kept = rule_of(*series, Part::kept);
      typical_.masses.insert(typical_.masses.end(), kept.masses.begin(), kept.masses.end());
      for (std::size_t c = 0; c < kept.sizes.size(); ++c)
        typical_.sizes[c].insert(typical_.sizes[c].end(), kept.sizes[c].begin(), kept.sizes[c].end());
    }
    variance_ = typical_variance(measure_, equation.horizon);
    for (const std::vector<double>& row : changes_of(typical_))
      units_.push_back(std::sqrt(sum_of_powers(typical_, row, 1, 2, false) / variance_));
  }

  /// Whether the changes tell more than the sizes: c is not smooth, or is much steeper near 0 than on the
  /// whole.
  [[nodiscard]] bool matter() const {
    constexpr double kShrinking = 1e-3;
    constexpr double kMostGain = 4;  // in variance: one depth of a search
    if (units_.empty() || rough_) return !units_.empty();
    SizeRule shrunk = typical_;
    for (int pass = 0; pass < 2; ++pass) {
      for (double& mass : shrunk.masses) mass /= kShrinking * kShrinking;
      for (std::vector<double>& sizes : shrunk.sizes) {
        for (double& size : sizes) size *= kShrinking;
      }
      if (largest(shrunk, 2, false) > kMostGain * variance_) return true;
    }
    return false;
  }

  [[nodiscard]] double discarded(double p, double n, bool with_sign) const {
    return largest(rule_of(*truncate(measure_, n), Part::discarded), p, with_sign);
  }

 private:
  [[nodiscard]] SizeRule rule_of(const Truncated& series, Part part) const {
    constexpr std::size_t kVectorNodes = 1024;
    return rule_over(measure_, series, part, along_, components_, kVectorNodes);
  }

  [[nodiscard]] Matrix changes_of(const SizeRule& rule) const {
    return changes_on(*change_, static_cast<int>(points_.size()), components_, rule, points_.from(),
                      kTrialPoints);
  }

  static double sum_of_powers(const SizeRule& rule, const std::vector<double>& row, double unit, double p,
                              bool with_sign) {
    double sum = 0;
    for (std::size_t i = 0; i < row.size(); ++i) {
      const double size = std::abs(row[i]) / unit;
      sum += rule.masses[i] * std::copysign(p == 2 ? size * size : std::pow(size, p), with_sign ? row[i] : 1);
    }
    return std::abs(sum);
  }

  /// One that is not finite counts as 0: no truncation would help it.
  [[nodiscard]] double largest(const SizeRule& rule, double p, bool with_sign) const {
    const Matrix changes = changes_of(rule);
    double most = 0;
    for (std::size_t s = 0; s < changes.size(); ++s) {
      const double own = sum_of_powers(rule, changes[s], units_[s], p, with_sign);
      if (std::isfinite(own)) most = std::max(most, own);
    }
    return most;
  }

  Measure measure_;
  FunctionPtr change_;
  Rows points_;
  std::vector<int> components_;
  bool rough_;
  FunctionPtr along_;
  SizeRule typical_;  // all jumps, or without a variance, those that come more than once in the horizon
  double variance_ = 0;
  std::vector<double> units_;
};

}  // namespace

std::vector<Measure> measures_to_cut(const ForwardEquation& equation) {
  std::vector<Measure> measures = equation.levy;
  if (equation.changes.empty() || std::ranges::all_of(measures, &is_finite)) return measures;
  const std::vector<JumpTerm> terms = jump_terms(equation);
  std::map<std::pair<const void*, const Function*>, int> known;
  for (int j = 0; j < equation.measures(); ++j) {
    const auto [same, fresh] = known.try_emplace({identity(equation.levy[j]), equation.changes[j].get()}, j);
    if (!fresh) measures[j] = measures[same->second];
    if (!fresh || is_finite(measures[j])) continue;
    const auto changes = std::make_shared<const ScaledChanges>(equation, j, terms[j]);
    if (!changes->matter()) continue;
    measures[j] = with_changes(measures[j], [changes](double p, double n, bool with_sign) {
      return changes->discarded(p, n, with_sign);
    });
  }
  return measures;
}

}  // namespace levyfbsde::detail
