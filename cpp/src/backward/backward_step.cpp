#include "backward/backward_step.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <utility>

#include "backward/kernels.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"

namespace levyfbsde::detail {

BackwardStep::BackwardStep(const Hedges& hedges, std::size_t width)
    : evaluator(*hedges.model, width),
      hedges_(hedges),
      problem_(*hedges.model->problem),
      rows_(hedges.layout.mean() + 1, width),
      own_(kOwnRows, width),
      slopes_(problem_.driver_slopes ? problem_.driver_slopes->outputs() : 0, width) {
  fill(own_[kGrowth], width, 1);
}

void BackwardStep::visit(std::size_t k, const double* const* x, std::size_t n, bool exact_mean) {
  k_ = k;
  n_ = n;
  evaluator.visit(k, x, n);
  hedges_.evaluate(k, evaluator, rows_.from(), n, exact_mean);
}

void BackwardStep::set_arguments(const double* const* x, const double* y) {
  const IncrementLayout& layout = hedges_.layout;
  arguments_.assign(1, evaluator.inputs()[0]);
  arguments_.insert(arguments_.end(), x, x + problem_.dimension());
  arguments_.push_back(y);
  arguments_.insert(arguments_.end(), rows_.from(), rows_.from(layout.brownians));
  arguments_.insert(arguments_.end(), rows_.from(layout.first_gamma()), rows_.from(layout.mean()));
  arguments_.resize(problem_.equation.driver->inputs(), own_[kZero]);
}

void BackwardStep::require_finite(const double* values) const {
  const std::size_t p = first_not_finite(values, n_);
  if (p == n_) return;
  const int d = problem_.dimension();
  const double* const* y = arguments_.data() + 1 + d;
  std::string more = text(", y = ", y[0][p], ", z = ", describe(y + 1, problem_.brownians(), p));
  if (problem_.gammas() > 0)
    more += ", gamma = " + describe(y + 1 + problem_.brownians(), problem_.gammas(), p);
  report_not_finite("driver", values[p], arguments_[0][p], arguments_.data() + 1, d, p, more);
}

void BackwardStep::evaluate_driver(const double* const* x, const double* y, double* out) {
  set_arguments(x, y);
  problem_.equation.driver->evaluate(arguments_.data(), &out, n_);
  require_finite(out);
}

void BackwardStep::bend_in_z(const double* size, double* out) {
  const std::size_t brownians = hedges_.layout.brownians;
  double* value = own_[kReward];
  fill(out, n_, 0);
  set_arguments(evaluator.inputs() + 1, mean());
  for (const auto& [move, weight] : {std::pair(0.0, -1.0), {1.0, 0.5}, {-2.0, 0.5}}) {
    for (std::size_t i = 0; i < brownians; ++i) {
      const double step = move / std::sqrt(static_cast<double>(brownians));
      for (std::size_t p = 0; p < n_; ++p)
        rows_[i][p] += (std::popcount(i & p) % 2 == 0 ? step : -step) * size[p];
    }
    problem_.equation.driver->evaluate(arguments_.data(), &value, n_);
    combine(out, n_, {{1, out}, {weight, value}});
  }
  // The move may have left the driver's domain.
  for (std::size_t p = 0; p < n_; ++p) out[p] = std::isfinite(out[p]) ? out[p] : 0;
}

void BackwardStep::differentiate_at(const double* y, Slopes slopes) {
  set_arguments(evaluator.inputs() + 1, y);
  const Function& function = slopes == Slopes::in_y ? *problem_.driver_slope_in_y : *problem_.driver_slopes;
  function.evaluate(arguments_.data(), slopes_.from(), n_);
  if (slopes == Slopes::all && function.wants_wide_tiles()) known_peak_ = peak();
}

bool BackwardStep::try_slopes() {
  set_arguments(evaluator.inputs() + 1, mean());
  return problem_.driver_slopes->attempt(arguments_.data(), slopes_.from(), n_) &&
         arithmetic().all_finite(slopes_[0], n_);
}

void BackwardStep::look_up_slopes(const SlopeTable& table) {
  table.slopes.look_up(evaluator.inputs()[1], slopes_.from(1), n_);
  known_peak_ = table.peak;
}

double BackwardStep::peak() const { return arithmetic().largest_size(slopes_[0], n_); }

void BackwardStep::report_stiff(const char* what, std::size_t p, double step) const {
  throw NumericalError(text(
      what, " at t = ", arguments_[0][p], ", x = ", describe(arguments_.data() + 1, problem_.dimension(), p),
      ", where the driver's slope in y is ", slopes_[1][p], " and the step is ", step, "; use more steps"));
}

/// y = c + step f(y) by Newton's method. It is refused where the paper's iteration would not contract.
void BackwardStep::solve_fixed_point(double step, Slopes slopes) {
  constexpr int kMostRounds = 50;
  constexpr const char* kFailure = "the implicit scheme's fixed point does not converge";
  const double* c = mean();
  const double* f = slopes_[0];
  const double* slope = slopes_[1];
  double* y = own_[kY];
  double* growth = own_[kGrowth];
  double* residual = own_[kReward];
  std::copy_n(c, n_, y);
  const auto unsettled = [&](std::size_t p) {
    return std::abs(residual[p]) > 1e-12 * (std::abs(c[p]) + std::abs(y[p]) + std::abs(step * f[p]));
  };
  for (int round = 0;; ++round) {
    differentiate_at(y, slopes);
    require_finite(f);
    combine(residual, n_, {{1, c}, {step, f}, {-1, y}});
    std::size_t open = n_;
    for (std::size_t p = 0; p < n_ && open == n_; ++p) open = unsettled(p) ? p : n_;
    const double* steep = std::find_if(slope, slope + n_, [&](double s) { return std::abs(step * s) >= 1; });
    if (steep != slope + n_) report_stiff(kFailure, steep - slope, step);
    for (std::size_t p = 0; p < n_; ++p) growth[p] = 1 / (1 - (step * slope[p]));
    if (open == n_) break;
    if (round == kMostRounds) report_stiff(kFailure, open, step);
    // A path that has settled stays put, so that its bits do not depend on the others in its tile.
    for (std::size_t p = 0; p < n_; ++p) y[p] += unsettled(p) ? residual[p] * growth[p] : 0;
  }
  combine(own_[kSpan], n_, {{step, growth}});
}

/// Where the driver's slope in z moves the state by more than the step's noise does, a bump in the fit would
/// grow by itself. So Z is cut back there. It stays a guess like any other, which the valuation corrects.
void BackwardStep::clip_z(double step) {
  differentiate_at(mean(), Slopes::all);
  const std::size_t brownians = hedges_.layout.brownians;
  double* factor = own_[kReward];
  fill(factor, n_, 0);
  for (std::size_t i = 0; i < brownians; ++i)
    combine(factor, n_, {{1, factor}, {step / 2, slopes_[2 + i], slopes_[2 + i]}});
  for (std::size_t p = 0; p < n_; ++p) factor[p] = factor[p] > 1 ? 1 / std::sqrt(factor[p]) : 1;
  for (std::size_t i = 0; i < brownians; ++i) combine(rows_[i], n_, {{1, rows_[i], factor}});
}

void BackwardStep::apply_driver(Slopes slopes) {
  if (!problem_.driver_slopes) {
    std::copy_n(mean(), n_, y());
    return;
  }
  const double step = hedges_.model->step(k_);
  const Scheme scheme = hedges_.model->scheme;
  if (problem_.superlinear) clip_z(step);
  if (scheme == Scheme::implicit_euler) return solve_fixed_point(step, slopes);
  if (slopes != Slopes::kept) {
    differentiate_at(mean(), slopes);
  } else {
    evaluate_driver(evaluator.inputs() + 1, mean(), slopes_[0]);
    // A wrong slope in y can cost the whole of step * f, as when a path enters a region with a penalty.
    if (peak() > 2 * known_peak_) differentiate_at(mean(), Slopes::all);
  }
  bool finite = true;
  if (scheme == Scheme::multistep) {
    finite = kernels<BackwardKernels>().exponential_step(step, mean(), slopes_[0], slopes_[1], y(),
                                                         own_[kSpan], own_[kGrowth], n_);
  } else {
    finite = combine(y(), n_, {{1, mean()}, {step, slopes_[0]}});
    fill(own_[kSpan], n_, step);
    combine(own_[kGrowth], n_, {{step, slopes_[1]}}, 1);
    const double* unstable = std::find_if(growth(), growth() + n_, [](double g) { return g < -1; });
    if (unstable != growth() + n_) report_stiff("the explicit scheme is unstable", unstable - growth(), step);
  }
  if (finite) return;
  require_finite(slopes_[0]);
  report_stiff("Y overflowed", first_not_finite(y(), n_), step);
}

void BackwardStep::stop() {
  evaluator.obstacle(own_[kReward]);
  kernels<BackwardKernels>().stop(own_[kReward], hedges_.model->slices[k_].floor, y(), own_[kAlive], n_);
}

}  // namespace levyfbsde::detail
