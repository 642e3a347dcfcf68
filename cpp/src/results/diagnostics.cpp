#include "results/diagnostics.hpp"

#include <algorithm>
#include <cmath>
#include <iomanip>
#include <optional>

#include "forward/verbs/simulation.hpp"
#include "results/curvature_loss.hpp"
#include "results/misfit.hpp"

namespace levyfbsde::detail {
namespace {

// As shares of the standard deviation of Y.
constexpr double kPoorFit = 0.25;
constexpr double kMaterialBias = 0.02;
/// Of the terminal value's variance. Where the state is soon forgotten Y hardly varies, which is no scale.
constexpr double kLeastSpread = 1.0 / 9;

/// Nothing of a mean that chance explains, and for one that stands out a bound from above.
double bound_of(SampleMean loss) {
  constexpr double kErrors = 2.5;
  constexpr double kHigherOrders = 1.2;
  const double doubt = kErrors * loss.noise;
  return loss.value > doubt ? kHigherOrders * (loss.value + doubt) * (1 - std::pow(doubt / loss.value, 2))
                            : 0;
}

double poor(const Misfit& misfit) {
  return kPoorFit * kPoorFit * std::max(misfit.spread, kLeastSpread * misfit.final_spread);
}

double material(const Misfit& misfit) { return kMaterialBias * std::sqrt(misfit.final_spread); }

/// A good fit shows on few paths, since its hedges leave little noise. A poor one takes more to prove.
std::vector<Misfit> settled_misfits(const Hedges& hedges, std::size_t paths, std::uint64_t seed,
                                    const Control& control) {
  const std::size_t most = std::clamp<std::size_t>(paths / 2, 512, 32768);
  const auto open = [](const Misfit& one) {
    return one.square.open(poor(one)) || one.bias.open(material(one));
  };
  for (std::size_t pairs = std::clamp<std::size_t>(paths / 128, 128, 4096);;
       pairs = std::min(8 * pairs, most)) {
    std::vector<Misfit> misfits = measure_misfit(hedges, pairs, seed, control);
    if (pairs >= most || std::ranges::none_of(misfits, open)) return misfits;
  }
}

/// Sets a component's `bias`, and says so if its fit is poor.
std::optional<std::string> diagnose_basis(const Hedges& hedges, const StartEstimate& estimate,
                                          std::size_t component, const Misfit& misfit, std::size_t paths,
                                          std::uint64_t seed, const Control& control, double& bias) {
  const std::size_t models = estimate.covariances.size() / estimate.means.size();
  const double mean = estimate.means[component * models];
  // Without noise every path has the same residual, which is that of the time steps.
  constexpr double kNoNoise = 1e-4;  // far below a sample's, and above that of single precision
  if (misfit.square.noise <= kNoNoise * std::abs(misfit.square.value)) return std::nullopt;
  // A Y that does not vary leaves nothing but rounding, which says nothing of the basis.
  const double rounding = 1e-12 * mean * mean;
  const bool linear = hedges.model->problem->linear();
  const double error = std::sqrt(std::max(estimate.covariances[component * models * models], 0.0));
  double proven = 0;  // the part of `bias` that chance cannot explain
  if (const double spread = std::max(misfit.spread, misfit.final_spread); !linear && spread > rounding) {
    // The bias is of second order in the fit's error, and a basis that misses all of Y can cost its whole
    // deviation.
    const double correction = std::max(std::abs(estimate.correction[component]) - (3 * error), 0.0);
    proven = std::max(misfit.bias.value - (2 * misfit.bias.noise),
                      correction * correction / std::max(std::sqrt(spread), correction));
    bias = proven;
    if (misfit.square.least() > rounding) {
      bias = std::max(bias, misfit.square.value / std::sqrt(misfit.spread));
      proven = std::max(proven, misfit.square.least() / std::sqrt(misfit.spread));
    }
    // A fit may be poor for a part of the horizon alone, which few points can take for chance.
    constexpr std::size_t kMostPoints = 2048;
    const std::size_t points = std::clamp<std::size_t>(paths / 32, 256, kMostPoints);
    SampleMean loss = measure_curvature_loss(hedges, component, points, seed, control);
    if (points < kMostPoints && loss.open(std::max(bias, error)))
      loss = measure_curvature_loss(hedges, component, kMostPoints, seed ^ 1U, control);
    bias = std::max(bias, bound_of(loss));
    proven = std::max(proven, loss.least());
  }
  if (misfit.square.least() > std::max(poor(misfit), rounding)) {
    return text("the basis fits badly: the error of y along paths is ",
                std::lround(100 * std::sqrt(misfit.square.value / misfit.spread)),
                "% of its standard deviation, so y, z and gamma are unreliable",
                linear ? " (y0 is not, since the driver is affine)" : " and y0 may be biased");
  }
  if (proven <= std::max({3 * error, kMaterialBias * std::sqrt(misfit.spread), material(misfit)}))
    return std::nullopt;
  const Problem& problem = *hedges.model->problem;
  const bool curved = !problem.equation.obstacle || (problem.equation.driver && !problem.discounts());
  return text("the basis fits badly for ", curved ? "so curved a driver" : "the decisions",
              ": y0 may be biased by about ", std::setprecision(2), bias);
}

}  // namespace

Answer answer(double value, double variance, double reward) {
  const double error = std::sqrt(std::max(variance, 0.0));
  return {std::max(value, reward), reward > value + (3 * error) ? 0 : error};
}

Diagnostics diagnose(const Hedges& hedges, const StartEstimate& estimate, std::size_t paths,
                     std::uint64_t seed, const Control& control) {
  const Model& model = *hedges.model;
  const Problem& problem = *model.problem;
  Diagnostics diagnostics;
  diagnostics.regression.resize(problem.components());
  diagnostics.warnings = forward_warnings(problem.stepped(), model.level, paths);
  if (estimate.weight_variance > std::log(static_cast<double>(paths)) / 2) {
    diagnostics.warnings.push_back(
        text("the driver is so steep in z or gamma (its slopes' mean square adds up to ",
             std::setprecision(3), estimate.weight_variance,
             ") that y0 depends on states which few paths reach, and the standard error may be "
             "too small; use more paths, with the default scheme and basis"));
  }
  // With one step the only regression is at x0.
  if (model.steps() < 2 || problem.start().outside) return diagnostics;
  std::optional<std::string> warning;
  for (std::size_t i = 0; const Misfit& misfit : settled_misfits(hedges, paths, seed, control)) {
    const auto own =
        diagnose_basis(hedges, estimate, i, misfit, paths, seed, control, diagnostics.regression[i]);
    if (own && !warning) warning = *own + (problem.components() > 1 ? text(", in component ", i) : "");
    ++i;
  }
  if (warning) {
    diagnostics.warnings.push_back(
        *warning + "; give the basis features= that Y depends on, or use a richer basis or more paths");
  }
  return diagnostics;
}

}  // namespace levyfbsde::detail
