#include "backward/policy.hpp"

#include <algorithm>
#include <vector>

#include "driver/kernels.hpp"
#include "kernels/row_math.hpp"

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

/// A constant drift toward a rare payoff: importance sampling. Its ratio would magnify the fit's errors.
class TiltPolicy final : public Policy {
 public:
  TiltPolicy(const std::vector<double>& tilt, std::size_t width)
      : tilt_(tilt), rows_(tilt.size() + 1, width) {
    for (std::size_t i = 0; i < tilt.size(); ++i) fill(rows_[i], width, tilt[i]);
  }

  [[nodiscard]] const double* const* drift() const override { return rows_.from(); }
  [[nodiscard]] bool reads_fit() const override { return false; }
  const double* likelihood_ratio(double* const* brownian, double step, std::size_t n) override {
    double* ratio = rows_[tilt_.size()];
    fill(ratio, n, 0);
    for (std::size_t i = 0; i < tilt_.size(); ++i)
      combine(ratio, n, {{1, ratio}, {-tilt_[i], brownian[i]}}, -tilt_[i] * tilt_[i] * step / 2);
    kernels<DriverKernels>().exponential(ratio, n);
    for (std::size_t i = 0; i < tilt_.size(); ++i)
      combine(brownian[i], n, {{1, ratio, brownian[i], tilt_[i] * step}});
    return ratio;
  }

 private:
  const std::vector<double>& tilt_;
  Rows rows_;  // and last the ratio
};

}  // namespace

std::unique_ptr<Policy> make_policy(const Model& model, const Modes& modes, std::size_t width) {
  if (modes.policy == PolicyKind::driver_slope)
    return std::make_unique<SlopePolicy>(model.problem->brownians(), width);
  if (modes.policy == PolicyKind::tilt) return std::make_unique<TiltPolicy>(model.plan.survey.tilt, width);
  return std::make_unique<Policy>();
}

}  // namespace levyfbsde::detail
