#include "fit/exploration.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numbers>
#include <optional>
#include <utility>

#include "forward/steps/ensemble.hpp"
#include "forward/verbs/sample_moments.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "model/outside.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kTrialPaths = 128;

/// What each of the same few paths earns under a constant θ, where the driver reads only its discount, and an
/// obstacle pays only at the end.
class ConstantFeedback {
 public:
  ConstantFeedback(const Model& model, std::uint64_t seed)
      : model_(model),
        problem_(*model.problem),
        seed_(seed),
        ensemble_(problem_.stepped(), {&model.level}, problem_.tiling.limited_to(1)),
        outside_(problem_, kTrialPaths),
        own_(kRows + problem_.feedback->size() + problem_.measures(), kTrialPaths) {}

  /// Empty if they overflow, or would take too many jumps.
  std::vector<double> earnings(const std::vector<double>& held) {
    try {
      return run(held);
    } catch (const NumericalError&) {
      return {};
    }
  }

 private:
  enum Row : std::uint8_t { kTime, kZero, kDiscount, kValue, kSlope, kRows };

  std::vector<const double*> point(std::size_t count) const {
    std::vector<const double*> rows{own_[kTime]};
    rows.insert(rows.end(), ensemble_.x(), ensemble_.x() + count);
    return rows;
  }

  bool crowded() {
    constexpr double kMostGrowth = 64;  // of the intensity, from the first control that is tried
    const ForwardEquation& held = problem_.stepped().equation;
    if (!held.intensity) return false;
    double* const* rates = own_.from(kRows + problem_.feedback->size());
    held.intensity->evaluate(point(held.dimension()).data(), rates, 1);
    const double rate =
        std::ranges::max(transformed(iota(held.intensity->outputs()), [&](int j) { return rates[j][0]; }));
    if (!first_rate_) first_rate_ = std::max(rate, 1.0);
    return !(rate <= kMostGrowth * *first_rate_);
  }

  std::vector<double> run(const std::vector<double>& held) {
    const Feedback& feedback = *problem_.feedback;
    const std::size_t d = problem_.dimension();
    ensemble_.start({seed_, Purpose::sampling}, {0, kTrialPaths});
    for (std::size_t r = 0; const double entry : held) {
      fill(ensemble_.x()[d + r], kTrialPaths, entry);
      fill(own_[kRows + r], kTrialPaths, entry - feedback.reference[r]);
      ++r;
    }
    fill(own_[kTime], kTrialPaths, 0);
    if (crowded()) return {};
    const double* exits = ensemble_.stepper(0).exit_times();
    std::vector<double> earned(kTrialPaths);
    fill(own_[kDiscount], kTrialPaths, 1);
    for (std::size_t k = 0; k < model_.steps(); ++k) {
      const double t = model_.level.grid[k];
      fill(own_[kTime], kTrialPaths, t);
      std::vector<const double*> arguments = point(d);
      arguments.resize(problem_.equation.driver->inputs() - problem_.equation.held, own_[kZero]);
      arguments.insert(arguments.end(), own_.from(kRows), own_.from(kRows + feedback.size()));
      arguments.resize(problem_.equation.driver->inputs(), own_[kZero]);
      problem_.driver_slope_in_y->evaluate(arguments.data(), own_.from(kValue), kTrialPaths);
      ensemble_.advance(k);
      for (std::size_t p = 0; p < kTrialPaths; ++p) {
        const double span = std::min(model_.step(k), exits != nullptr ? exits[p] - t : HUGE_VAL);
        if (span <= 0) continue;
        earned[p] += own_[kDiscount][p] * own_[kValue][p] * span;
        own_[kDiscount][p] *= std::exp(own_[kSlope][p] * span);
      }
    }
    const FunctionPtr& obstacle = problem_.equation.obstacle;
    if (!problem_.equation.terminal->attempt(ensemble_.x(), own_.from(kValue), kTrialPaths)) return {};
    std::vector<const double*> last = point(d);
    last.resize(obstacle ? obstacle->inputs() : 0, own_[kValue]);
    if (obstacle && obstacle->attempt(last.data(), own_.from(kSlope), kTrialPaths)) {
      for (std::size_t p = 0; p < kTrialPaths; ++p)
        own_[kValue][p] = std::max(own_[kValue][p], own_[kSlope][p]);
    }
    for (int p = 0; std::cmp_less(p, kTrialPaths); ++p) {
      const bool left = exits != nullptr && std::isfinite(exits[p]);
      if (left) own_[kTime][p] = exits[p];
      earned[p] +=
          own_[kDiscount][p] * (left ? *outside_.boundary(point(d).data(), {&p, 1}) : own_[kValue][p]);
    }
    if (!std::ranges::all_of(earned, [](double one) { return std::isfinite(one); })) return {};
    return earned;
  }

  const Model& model_;
  const Problem& problem_;
  std::uint64_t seed_;
  Ensemble ensemble_;
  Outside outside_;
  Rows own_;  // and then θ as the driver takes it, and the intensities
  std::optional<double> first_rate_;
};

/// Whether the mean of the differences stands out from their noise.
bool earns_more(const std::vector<double>& earned, const std::vector<double>& other) {
  constexpr double kCertain = 2;  // standard errors
  const Rows gains(1, kTrialPaths);
  std::ranges::transform(earned, other, gains[0], std::minus());
  return arithmetic().sum(gains[0], kTrialPaths) >
         kCertain * std::sqrt(kTrialPaths * sample_variance(gains[0], kTrialPaths));
}

/// A feedback control may then win where the constant one only breaks even. That says nothing if the control
/// adds risk.
bool often_earns_more(const std::vector<double>& earned, const std::vector<double>& other) {
  constexpr std::size_t kOften = kTrialPaths / 4;
  std::size_t count = 0;
  for (std::size_t p = 0; p < kTrialPaths; ++p) count += earned[p] > other[p] ? 1 : 0;
  return count >= kOften;
}

constexpr int kHalfOctaves = 24;  // that are tried beyond the reach
constexpr double kBeyond = 1.5;   // for a feedback, which pushes harder on the paths that lag

double distance_at(int half_octaves) { return std::pow(std::numbers::sqrt2, half_octaves); }

/// Along one entry of the control, or along all. Empty if none beyond the reach is best.
std::vector<double> best_control(const Model& model, std::uint64_t seed, std::optional<std::size_t> entry,
                                 double side) {
  const Feedback& feedback = *model.problem->feedback;
  const auto at = [&](double distance) {
    std::vector<double> held = feedback.reference;
    for (std::size_t r = 0; r < feedback.controlled(); ++r) {
      const double change = entry.value_or(r) == r ? side * distance * feedback.reach[r] : 0;
      held[feedback.coupled() + r] = feedback.range(r).clamp(feedback.range(r).clamp(0) + change);
    }
    return held;
  };
  ConstantFeedback trial(model, seed);
  const Hamiltonian& hamiltonian = model.hamiltonian(true);
  const bool risky =
      hamiltonian.noises || std::ranges::any_of(hamiltonian.landings, &Hamiltonian::Landing::varies);
  std::vector<double> best;
  std::vector<double> found;
  for (int i = -2; i <= kHalfOctaves && at(distance_at(i)) != at(distance_at(i - 1)); ++i) {
    std::vector<double> earned = trial.earnings(at(distance_at(i)));
    if (earned.empty()) break;
    const auto [more, less] = feedback.controls.least ? std::pair(&best, &earned) : std::pair(&earned, &best);
    const bool better = best.empty() || earns_more(*more, *less);
    if (i > 0 && (better || (!risky && often_earns_more(*more, *less)))) found = at(kBeyond * distance_at(i));
    if (better) best = std::move(earned);
  }
  return found;
}

/// Empty if no y on that side of the reference confirms itself.
std::vector<double> farthest_y(const Model& model, std::uint64_t seed, double side) {
  const Feedback& feedback = *model.problem->feedback;
  ConstantFeedback trial(model, seed);
  std::vector<double> held = feedback.reference;
  std::vector<double> found;
  for (int i = -2; i <= kHalfOctaves; ++i) {
    held[0] = feedback.reference[0] + (side * distance_at(i) * feedback.reach_of_y);
    const std::vector<double> earned = trial.earnings(held);
    if (earned.empty()) break;
    const std::vector claimed(kTrialPaths, held[0]);
    if (side > 0 ? earns_more(earned, claimed) : earns_more(claimed, earned))
      (found = held)[0] = std::lerp(feedback.reference[0], held[0], kBeyond);
  }
  return found;
}

}  // namespace

std::vector<Interval> explore_feedback(const Model& model, std::uint64_t seed, const Control& control) {
  const Feedback& feedback = *model.problem->feedback;
  const std::size_t count = feedback.controlled();
  std::vector<Interval> explored =
      transformed(iota(static_cast<int>(feedback.size())), [&](int r) { return model.plan.explored(r); });
  const bool all_tried = std::ranges::all_of(
      iota(static_cast<int>(count)), [&](int r) { return feedback.explored(r) == feedback.range(r); });
  const bool reads_y =
      model.problem->components() == 1 && feedback.coupled() > 0 && feedback.arguments[0] == 0;
  // To each side: each entry of the control alone, all together, and y.
  std::vector<std::vector<double>> found(2 * (count + 2));
  parallel_for(control, found.size(), [&](std::size_t index, int /*worker*/) {
    const std::size_t ray = index / 2;
    const double side = index % 2 == 0 ? 1 : -1;
    if (ray < count && !all_tried) found[index] = best_control(model, seed, ray, side);
    if (ray == count && count > 1 && !all_tried) found[index] = best_control(model, seed, std::nullopt, side);
    if (ray > count && reads_y) found[index] = farthest_y(model, seed, side);
  });
  for (const std::vector<double>& one : found) {
    for (std::size_t r = 0; r < one.size(); ++r)
      explored[r] = {std::min(explored[r].lower, one[r]), std::max(explored[r].upper, one[r])};
  }
  return explored;
}

}  // namespace levyfbsde::detail
