#include "backward/policy.hpp"

#include <algorithm>
#include <vector>

#include "driver/kernels.hpp"
#include "hedges/hedges.hpp"
#include "kernels/row_math.hpp"
#include "noise/tilt.hpp"

namespace levyfbsde::detail {
namespace {

/// The driver's slope in z, for a steep driver. For a convex or concave one the paths then value a control,
/// which no error of the fit can inflate.
class SlopePolicy final : public Policy {
 public:
  SlopePolicy(std::size_t brownians, std::size_t width) : rows_(brownians, width) {}

  [[nodiscard]] const double* const* drift() const override { return rows_.from(); }
  [[nodiscard]] const double* const* drift_in_driver() const override { return rows_.from(); }
  void choose(const Tangent& tangent) override {
    for (std::size_t i = 0; i < rows_.size(); ++i) std::copy_n(tangent.slopes[i], tangent.at.n, rows_[i]);
  }

 private:
  Rows rows_;
};

/// Importance sampling of a rare payoff. All levels share the tilted noise. Its ratio would magnify the fit's
/// errors.
class TiltPolicy final : public Policy {
 public:
  TiltPolicy(const Model& model, std::size_t width) : model_(model), layout_(model), rows_(2, width) {}

  void attach(Ensemble& ensemble, std::size_t /*level*/) override {
    if (ensemble.tilted() == nullptr) ensemble.tilt(Tilt::read(model_.plan.survey.tilt));
    paths_ = ensemble.tilted();
  }
  [[nodiscard]] bool reads_fit() const override { return false; }
  void choose(const Tangent& tangent) override { paths_->log_ratios(rows_[0], tangent.at.n); }

  const double* likelihood_ratio(double* const* increments, std::size_t n) override {
    double* ratio = rows_[1];
    paths_->log_ratios(ratio, n);
    combine(ratio, n, {{1, ratio}, {-1, rows_[0]}});
    kernels<DriverKernels>().exponential(ratio, n);
    for (std::size_t i = 0; i < layout_.brownians + layout_.gammas; ++i)
      combine(increments[layout_.argument(i)], n, {{1, ratio, increments[layout_.argument(i)]}});
    return ratio;
  }

 private:
  const Model& model_;
  IncrementLayout layout_;
  TiltedPaths* paths_ = nullptr;
  Rows rows_;  // the logarithm of the ratio up to the start of the step, and the step's own
};

}  // namespace

std::unique_ptr<Policy> make_policy(const Model& model, const Modes& modes, std::size_t width) {
  if (modes.policy == PolicyKind::driver_slope)
    return std::make_unique<SlopePolicy>(model.problem->brownians(), width);
  if (modes.policy == PolicyKind::tilt) return std::make_unique<TiltPolicy>(model, width);
  return std::make_unique<Policy>();
}

}  // namespace levyfbsde::detail
