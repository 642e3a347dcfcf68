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
      rows_(hedges.layout.functions(), width),
      own_(kOwnRows, width),
      slopes_(problem_.driver_slopes ? problem_.driver_slopes->outputs() : 0, width),
      limited_z_(problem_.superlinear ? hedges.layout.brownians : 0, width) {
  fill(own_[kGrowth], width, 1);
}

void BackwardStep::visit(std::size_t k, const double* const* x, std::size_t n, bool exact_mean) {
  k_ = k;
  n_ = n;
  limited_ = false;
  evaluator.visit(k, x, n);
  time_ = evaluator.inputs()[0];
  hedges_.evaluate(k, evaluator, rows_.from(), n, exact_mean);
}

void BackwardStep::visit_later(std::size_t k, const double* const* x, std::size_t n) {
  visit(k + 1, x, n, false);
  k_ = k;
  fill(own_[kTime], n, hedges_.model->level.grid[k]);
  time_ = own_[kTime];
}

void BackwardStep::visit_for_driver(std::size_t k, const double* const* x, std::size_t n) {
  if (problem_.reads_z() || problem_.reads_gamma()) return visit(k, x, n, true);
  k_ = k;
  n_ = n;
  evaluator.visit(k, x, n);
  time_ = evaluator.inputs()[0];
  evaluator.value(hedges_.function, rows_[hedges_.layout.mean()]);
}

void BackwardStep::set_arguments(const double* const* x, const double* y) {
  const IncrementLayout& layout = hedges_.layout;
  arguments_.assign(1, time_);
  arguments_.insert(arguments_.end(), x, x + problem_.dimension());
  arguments_.push_back(y);
  const Rows& z = limited_ ? limited_z_ : rows_;
  arguments_.insert(arguments_.end(), z.from(), z.from(layout.brownians));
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
  if (limited_) combine(out, n_, {{1, out}, {1, own_[kBeyond]}});
}

void BackwardStep::bend_in_z(const double* size, double* out) {
  const std::size_t brownians = hedges_.layout.brownians;
  double* value = own_[kReward];
  fill(out, n_, 0);
  limited_ = false;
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
  if (limited_) combine(slopes_[0], n_, {{1, slopes_[0]}, {1, own_[kBeyond]}});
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

/// Where the square of the driver's slope in z passes `most`, the driver is read at a smaller Z, and
/// continued along its tangent. For a convex or concave driver that is the same control problem with bounded
/// controls.
void BackwardStep::limit_slope(double most) {
  limited_ = false;
  differentiate_at(mean(), Slopes::all);
  const std::size_t brownians = hedges_.layout.brownians;
  double* factor = own_[kReward];
  terms_.clear();
  for (std::size_t i = 0; i < brownians; ++i) terms_.push_back({1 / most, slopes_[2 + i], slopes_[2 + i]});
  combine(factor, n_, terms_);
  if (arithmetic().largest_size(factor, n_) <= 1) return;
  for (std::size_t p = 0; p < n_; ++p) factor[p] = factor[p] > 1 ? 1 / std::sqrt(factor[p]) : 1;
  for (std::size_t i = 0; i < brownians; ++i) combine(limited_z_[i], n_, {{1, rows_[i], factor}});
  limited_ = true;
  fill(own_[kBeyond], n_, 0);
  differentiate_at(mean(), Slopes::all);
  terms_.clear();
  for (std::size_t i = 0; i < brownians; ++i)
    terms_.insert(terms_.end(), {{1, slopes_[2 + i], rows_[i]}, {-1, slopes_[2 + i], limited_z_[i]}});
  combine(own_[kBeyond], n_, terms_);
  combine(slopes_[0], n_, {{1, slopes_[0]}, {1, own_[kBeyond]}});
}

/// The driver's slope in z is a drift, and a step cannot carry one that moves the state much farther than its
/// noise does. That bound grows with the steps.
void BackwardStep::limit_to_step() {
  const Model& model = *hedges_.model;
  limit_slope(2 * (model.shifted ? std::sqrt(hedges_.layout.brownians) : 1) / model.step(k_));
}

/// A drift that the paths do not take may move them by two deviations over the whole horizon. So it cannot
/// amplify a fit's errors without bound, however many steps there are. A scalar model's errors are smoothed
/// away, so it may go further on fine grids, where they resolve the corners at which Z is large.
void BackwardStep::linearise_unshifted() {
  constexpr double kDeviationsSquared = 4;
  if (!problem_.superlinear) return linearise(Slopes::in_y);
  origin_ = mean();
  const Model& model = *hedges_.model;
  const double further = model.scalar() ? std::clamp(static_cast<double>(model.steps()) / 32, 1.0, 16.0) : 1;
  limit_slope(further * kDeviationsSquared / model.level.grid.back());
}

void BackwardStep::linearise(Slopes slopes) {
  origin_ = mean();
  if (!problem_.driver_slopes) return;
  if (problem_.superlinear) return limit_to_step();
  if (slopes != Slopes::kept) return differentiate_at(mean(), slopes);
  evaluate_driver(evaluator.inputs() + 1, mean(), slopes_[0]);
  // A wrong slope in y can cost the whole of step * f, as when a path enters a region with a penalty.
  if (peak() > 2 * known_peak_) differentiate_at(mean(), Slopes::all);
}

void BackwardStep::linearise_at_end(const double* const* x, const double* y) {
  origin_ = y;
  if (!problem_.driver_slopes) return;
  const Times& grid = hedges_.model->level.grid;
  constexpr double kBefore = 1e-11;  // as a share of the horizon; see settle_breaks
  fill(own_[kTime], n_, grid[k_ + 1] - (kBefore * grid.back()));
  set_arguments(x, y);
  arguments_[0] = own_[kTime];
  problem_.driver_slope_in_y->evaluate(arguments_.data(), slopes_.from(), n_);
  if (limited_) combine(slopes_[0], n_, {{1, slopes_[0]}, {1, own_[kBeyond]}});
}

void BackwardStep::flow(double time, const double* from, const double* const* shift) {
  if (!problem_.driver_slopes && shift == nullptr) {
    if (from != y()) std::copy_n(from, n_, y());
    return;
  }
  const double* source = problem_.driver_slopes ? slopes_[0] : own_[kZero];
  const double* slope = problem_.driver_slopes ? slopes_[1] : own_[kZero];
  if (from != origin_ || shift != nullptr) {
    terms_.assign(1, {1, source});
    if (from != origin_) terms_.insert(terms_.end(), {{1, slope, from}, {-1, slope, origin_}});
    for (std::size_t i = 0; shift != nullptr && i < hedges_.layout.brownians; ++i)
      terms_.push_back({-1, shift[i], rows_[i]});
    combine(own_[kReward], n_, terms_);
    source = own_[kReward];
  }
  if (!kernels<BackwardKernels>().exponential_step(time, from, source, slope, y(), own_[kSpan], own_[kGrowth],
                                                   n_))
    report_overflow();
}

double BackwardStep::flow_one(std::size_t p, double time, double from, const double* const* shift) const {
  constexpr double kMostExponent = 50;
  if (!problem_.driver_slopes) return from;
  double source = slopes_[0][p] + (slopes_[1][p] * (from - origin_[p]));
  for (std::size_t i = 0; shift != nullptr && i < hedges_.layout.brownians; ++i)
    source -= shift[i][p] * rows_[i][p];
  const double rate = std::min(time * slopes_[1][p], kMostExponent);
  return from + (source * time * (rate != 0 ? std::expm1(rate) / rate : 1));
}

/// The step is exact for the driver's tangent, so its length is seldom the cause.
void BackwardStep::report_overflow() const {
  constexpr double kRunaway = 1e30;
  const std::size_t p = first_not_finite(y(), n_);
  if (slopes_.size() > 0 && std::abs(origin_[p]) < kRunaway) require_finite(slopes_[0]);
  throw NumericalError(text(
      "Y grew without bound, to ", origin_[p], " at t = ", hedges_.model->level.grid[k_],
      ", x = ", describe(evaluator.inputs() + 1, problem_.dimension(), p),
      ". Either the solution itself explodes before time 0, or the basis misses a part of y and the driver "
      "amplifies that error; bound the driver in y with np.clip, or use a richer basis or features="));
}

void BackwardStep::apply_driver(Slopes slopes) {
  const double step = hedges_.model->step(k_);
  const Scheme scheme = problem_.driver_slopes ? hedges_.model->scheme : Scheme::multistep;
  if (scheme == Scheme::implicit_euler) {
    if (problem_.superlinear) limit_to_step();
    return solve_fixed_point(step, slopes);
  }
  linearise(slopes);
  if (scheme == Scheme::multistep) return flow(step, mean());
  const bool finite = combine(y(), n_, {{1, mean()}, {step, slopes_[0]}});
  fill(own_[kSpan], n_, step);
  combine(own_[kGrowth], n_, {{step, slopes_[1]}}, 1);
  const double* unstable = std::find_if(growth(), growth() + n_, [](double g) { return g < -1; });
  if (unstable != growth() + n_) report_stiff("the explicit scheme is unstable", unstable - growth(), step);
  if (!finite) report_overflow();
}

void BackwardStep::stop(double* y) {
  evaluator.obstacle(own_[kReward]);
  kernels<BackwardKernels>().stop(own_[kReward], hedges_.model->slices[k_].floor, y, own_[kAlive], n_);
}

}  // namespace levyfbsde::detail
