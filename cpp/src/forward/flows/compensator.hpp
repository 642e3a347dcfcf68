// The integral of a jump map over the kept jumps, as a function of (t, x).
#pragma once

#include <cmath>
#include <cstddef>

#include "forward/analysis/probes.hpp"
#include "forward/flows/rule_sum.hpp"
#include "forward/level.hpp"

namespace levyfbsde::detail {

struct Compensator {
  FunctionPtr function;
  double accuracy;  // of its smooth integrals, as a share of the deviation that the jumps give
  bool rough;       // whether there are others, at a kink or a step
};

/// ∫ c(t, x, e) ν^n(de) for each component that the term moves.
///
/// Where c is a sum of products f(t, x) φ(e), each φ is integrated here, once. A φ that also reads one number
/// u(t, x) gets a table in u. Otherwise c is summed over the shortest Gauss rule that agrees with the
/// measure's own rule at the probes.
Compensator compensator(const JumpTerm& term, const Measure& measure, const TruncatedMeasure& cut,
                        const Probes& probes, double horizon);

/// The factor on the nodes of the rules, and so on their accuracy. It passes 1 where a truncation is higher
/// than the jumps themselves ordinarily need, so one setting refines both.
std::size_t rule_fineness(const Measure& measure, const TruncatedMeasure& cut, double horizon);

/// The size against which an error of such an integral counts. With a heavy tail the second moment is no
/// scale, and the integral itself is one.
inline double drift_scale(const RuleIntegral& exact, bool has_variance, double horizon) {
  return has_variance ? std::sqrt(exact.square / horizon) : std::abs(exact.value);
}

/// The longest rules for a step, before the fineness: cells of scalar sizes, and points of vector ones.
inline constexpr std::size_t kCellsAtStep = 2048;
inline constexpr std::size_t kScatteredNodes = 1 << 18;

/// The drift that the level's compensators may be off by, over the horizon, as a share of
/// the state's deviation. At a kink or a step it is measured against a finer rule (quadrature_error.cpp).
double quadrature_error(const Dynamics& dynamics, const Level& level);

}  // namespace levyfbsde::detail
