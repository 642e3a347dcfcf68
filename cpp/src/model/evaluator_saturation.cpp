// Limits what an integrand can add to Y in one step.
//
// The driver's slope u in the change D at a jump acts as a rate of extra jumps, as its slope in z acts as a
// drift. An explicit step overshoots once those move Y further than its noise does, that is where
//
//     S = Δt (∫ |u D| ν)² / (2 |Z|² + ∫ (2 + |u|) D² ν)
//
// passes 1. For rare jumps S is their number in a step, and for small ones half the square of their drift in
// deviations. There Γ is divided by S. A convex integrand then adds no more than about the change that it is
// read at, and an exponential one of aversion a about 1 / a. S falls with the step, so the limit is the same.
#include <algorithm>
#include <cmath>
#include <utility>

#include "kernels/row_math.hpp"
#include "model/evaluator.hpp"

namespace levyfbsde::detail {
namespace {

/// Over the horizon, and about the logarithm of their second moment. The weights hold only the part of u that
/// is linear in the size, and beyond this they would add more noise than they correct of the fit's error.
constexpr double kMostWeightVariance = 3;
/// The greatest S of a step that counts as short. Twice that is still below 1.
constexpr double kResolved = 0.25;

/// For each measure, and without the driver's slope in Γ: ∫ |u D| ν, ∫ |u| D² ν and ∫ D² ν.
enum TiltSum : std::uint8_t { kTiltMean, kTiltSquare, kChangeSquare, kTiltSums };

}  // namespace

void Evaluator::sum_tilt(std::size_t measure, bool first, double mass, const double* change,
                         const double* slope) {
  if (tilt_sums_.size() == 0) tilt_sums_ = Rows(kTiltSums * problem_.measures(), width_);
  double* const* sums = tilt_sums_.from(kTiltSums * measure);
  for (std::size_t i = 0; first && i < kTiltSums; ++i) fill(sums[i], n_, 0);
  double* mean = sums[kTiltMean];
  double* square = sums[kTiltSquare];
  for (std::size_t p = 0; p < n_; ++p) {
    const double part = mass * std::abs(slope[p] * change[p]);
    mean[p] += part;
    square[p] += part * std::abs(change[p]);
  }
  combine(sums[kChangeSquare], n_, {{1, sums[kChangeSquare]}, {mass, change, change}});
}

void Evaluator::saturate(const double* y, const double* const* z, const std::vector<JumpRule>& rules,
                         const JumpOutputs& out, double* resolved) {
  fill(resolved, n_, 1);
  if (tilt_sums_.size() == 0) return;
  const Function& driver = *problem_.component(outside.component).driver_slopes;
  const int brownians = problem_.brownians();
  enum Row : std::uint8_t { kZero, kMoved, kNoise, kVariance, kRate, kSlopes };
  if (std::cmp_less(saturation_rows_.size(), kSlopes + driver.outputs()))
    saturation_rows_ = Rows(kSlopes + driver.outputs(), width_);
  const Rows& rows = saturation_rows_;
  arguments_ = inputs_;
  arguments_.push_back(y);
  arguments_.insert(arguments_.end(), z, z + brownians);
  arguments_.insert(arguments_.end(), out.gamma, out.gamma + problem_.measures());
  arguments_.resize(driver.inputs(), rows[kZero]);
  if (!driver.attempt(arguments_.data(), rows.from(kSlopes), n_)) return;  // a table's node, off the paths
  double* moved = rows[kMoved];
  double* noise = rows[kNoise];
  double* variance = rows[kVariance];
  double* rate = rows[kRate];
  fill(moved, n_, 0);
  fill(noise, n_, 0);
  fill(variance, n_, 0);
  fill(rate, n_, 1);
  for (int i = 0; i < brownians; ++i) combine(noise, n_, {{1, noise}, {2, z[i], z[i]}});
  for (int j = 0; j < problem_.measures(); ++j) {
    if (problem_.equation.forward.intensity) problem_.terms[j].intensity->evaluate(inputs(), &rate, n_);
    const double* slope = rows[kSlopes + 2 + brownians + j];
    const double* const* sums = tilt_sums_.from(kTiltSums * j);
    for (std::size_t p = 0; p < n_; ++p) {
      moved[p] += rate[p] * std::abs(slope[p]) * sums[kTiltMean][p];
      noise[p] += rate[p] * ((2 * sums[kChangeSquare][p]) + (std::abs(slope[p]) * sums[kTiltSquare][p]));
      variance[p] += rate[p] * rules[j].variance * std::pow(slope[p] * out.slopes[j][p], 2);
    }
  }
  const double step = model_.step(std::min(k_, model_.steps() - 1));
  const double most = kMostWeightVariance / model_.level.grid.back();
  double* share = moved;
  double* weight_share = variance;
  for (std::size_t p = 0; p < n_; ++p) {
    const double stiffness = step * moved[p] * (moved[p] / noise[p]);
    share[p] = stiffness > 1 ? 1 / stiffness : 1;
    resolved[p] = stiffness > kResolved ? std::max(2 - (stiffness / kResolved), 0.0) : 1;
    weight_share[p] = variance[p] > most ? std::min(share[p], std::sqrt(most / variance[p])) : share[p];
  }
  for (int j = 0; j < problem_.measures(); ++j) {
    combine(out.gamma[j], n_, {{1, out.gamma[j], share}});
    combine(out.slopes[j], n_, {{1, out.slopes[j], weight_share}});
  }
}

}  // namespace levyfbsde::detail
