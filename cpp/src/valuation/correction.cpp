#include "valuation/correction.hpp"

#include <algorithm>
#include <cmath>

#include "backward/driver_slopes.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

Correction::Correction(const Hedges& hedges, const Level& noise, std::size_t width)
    : ends(*hedges.model, width),
      increments(hedges, noise, width, true),
      shift(*hedges.model, width),
      hedges_(hedges),
      model_(*hedges.model),
      layout_(hedges.layout),
      width_(width),
      hedger_(hedges, width),
      own_(kOwnRows, width),
      first_weights_(layout_.brownians + layout_.gammas, width) {
  const Problem& problem = *model_.problem;
  const FunctionPtr& driver = problem.equation.driver;
  steps_[0].emplace(hedges, width);
  if (driver && model_.scheme == Scheme::explicit_euler) states_ = Rows(problem.dimension(), width);
  for (std::size_t i = model_.shifted ? layout_.brownians : 0; driver && i < first_weights_.size(); ++i) {
    if (!driver->reads(2 + problem.dimension() + static_cast<int>(i))) continue;
    arguments_.push_back({i < layout_.brownians ? i : layout_.first_gamma() + i - layout_.brownians, 2 + i});
  }
}

void Correction::turn() {
  current_ = 1 - current_;
  if (!steps_[current_]) steps_[current_].emplace(hedges_, width_);
}

/// An untraced driver costs a call for each slope. Slopes only weigh the fit's errors, so those of a table
/// will do, or else old ones.
BackwardStep::Slopes Correction::choose_slopes(bool turned) {
  using Slopes = BackwardStep::Slopes;
  const FunctionPtr& driver = model_.problem->equation.driver;
  if (!model_.shifted && arguments_.empty()) return Slopes::in_y;
  if (!driver->wants_wide_tiles() || model_.scheme != Scheme::multistep || model_.shifted || k_ == first_)
    return Slopes::all;
  if (const std::vector<SlopeTable>& tables = slope_tables(hedges_); !tables.empty()) {
    now().look_up_slopes(tables[k_]);
    return Slopes::kept;
  }
  return turned || k_ % ceil_div(model_.steps(), 10) == 0 || stiff(now().growth(), n_) ? Slopes::all
                                                                                       : Slopes::kept;
}

/// Finds the fitted Y at the current time, and the driver's tangent there.
void Correction::open(const double* const* x, bool turned) {
  if (turned) turn();
  BackwardStep& backward = now();
  if (k_ == model_.steps()) {
    backward.evaluator.visit(k_, x, n_);
    backward.evaluator.solution(own_[kValue]);
    value_ = own_[kValue];
    return;
  }
  const bool may_stop = model_.exercise[k_] && k_ > first_;
  backward.visit(k_, x, n_, may_stop || k_ == first_);
  hedger_.open(k_, backward.evaluator, backward.rows(), n_);
  if (model_.bends) hedger_.bend(backward.evaluator, model_.step(k_));
  if (model_.centred()) {
    backward.linearise(choose_slopes(turned));
    value_ = backward.mean();
  } else {
    backward.apply_driver(choose_slopes(turned));
    value_ = backward.y();
  }
  if (may_stop) {
    std::copy_n(value_, n_, own_[kValue]);
    backward.stop(own_[kValue]);
    value_ = own_[kValue];
  }
  increments.begin(model_.step(k_), n_);
}

/// In a centred model: the part of the coming step that reads the driver at its start.
void Correction::leave() {
  if (k_ == model_.steps()) return;
  if (model_.shifted) shift.follow(now(), n_);
  now().flow(model_.step(k_) / model_.level.order, now().mean(), model_.shifted ? shift.rows() : nullptr);
}

void Correction::start(std::size_t k, const Stepper& stepper, std::size_t n) {
  ends.start(stepper, n);
  const double* const* x = ends.states();
  first_ = k_ = k;
  paths_ = n_ = n;
  weight_variance_ = 0;
  open(x, false);
  if (model_.centred()) leave();
  std::copy_n(value_, n, own_[kFirstValue]);
  for (std::size_t i = 0; i < states_.size(); ++i) std::copy_n(x[i], n, states_[i]);
  fill(own_[kWeight], n, 1);
  for (const int p : ends.ended()) own_[kWeight][p] = 0;
  for (const Own row : {kResidualSum, kSamples, kHedgeSum, kFirstHedge, kLogRatio}) fill(own_[row], n, 0);
}

/// f_z ΔB + f_Γ ΔM
void Correction::find_factor() {
  terms_.clear();
  for (const auto& [row, slope] : arguments_) terms_.push_back({1, now().driver()[slope], increments[row]});
  combine(own_[kFactor], n_, terms_);
  weight_variance_ += arithmetic().dot(own_[kFactor], own_[kFactor], n_);
}

/// The residual tells how far Z and Γ are from what the hedges imply. This is the effect on Y of the rest of
/// the way, to the values that the driver was given. Returns false if there is none.
bool Correction::find_gap() {
  const BackwardStep& backward = now();
  if (!model_.direct() && (hedges_.tables.empty() || model_.scalar())) return false;
  double* gap = own_[kGap];
  bool found = false;
  for (const auto& [row, slope] : arguments_) {
    if (row < layout_.hedges) continue;
    terms_.assign(1, {-1, backward[row]});
    for (std::size_t l = 0; row >= layout_.first_gamma() && l < layout_.powers; ++l) {
      const std::size_t j = row - layout_.first_gamma();
      terms_.push_back({hedges_.rules[j].overlaps[l], backward[layout_.first_power(j) + l]});
    }
    combine(own_[kSpare], n_, terms_);
    terms_.assign(1, {1, own_[kSpare], backward.driver()[slope]});
    if (found) terms_.push_back({1, gap});
    combine(gap, n_, terms_);
    found = true;
  }
  if (found) combine(gap, n_, {{1, gap, backward.span()}});
  return found;
}

/// Adds to the gap what f(Y_(k+1)) has beyond its tangent at the mean.
void Correction::add_explicit_term(BackwardStep& before) {
  const double step = model_.step(k_ - 1);
  const double* const* f = before.driver();
  double* driver = own_[kSpare];
  before.evaluate_driver(states_.from(), value_, driver);
  combine(driver, n_, {{step, driver}, {-step, f[0]}, {-step, f[1], value_}, {step, f[1], before.mean()}});
  combine(own_[kGap], n_, {{1, own_[kGap]}, {1, driver}});
}

/// Makes the fitted Y of the current time that just before its events.
void Correction::meet_events() {
  if (!model_.problem->interrupted()) return;
  if (value_ != own_[kValue]) std::copy_n(value_, n_, own_[kValue]);
  value_ = own_[kValue];
  ends.stop_before_events(own_[kValue]);
}

void Correction::step_from_mean() {
  const double* const* x = ends.states();
  BackwardStep& before = now();
  const bool first = k_ == first_;
  const bool is_explicit = states_.size() > 0;
  double* weight = own_[kWeight];
  double* expected = own_[kHedge];
  combine(expected, n_, {{1, expected}, {1, before.mean()}});
  const double* factor = before.growth();
  if (!arguments_.empty()) {
    combine(own_[kFactor], n_, {{1, factor}, {1 / model_.step(k_), before.span(), own_[kFactor]}});
    factor = own_[kFactor];
  }
  const bool gap = find_gap();
  if (!gap && is_explicit) fill(own_[kGap], n_, 0);
  if (gap || is_explicit) std::copy_n(weight, n_, own_[kEarlier]);
  combine(own_[first ? kFirstFactor : kWeight], n_, {{1, weight, factor}});

  ++k_;
  open(x, is_explicit);
  meet_events();
  ends.put_exits(own_[kValue]);
  if (is_explicit) add_explicit_term(before);
  for (std::size_t i = 0; i < states_.size(); ++i) std::copy_n(x[i], n_, states_[i]);
  if (gap || is_explicit) {
    double* total = own_[first ? kSamples : kResidualSum];
    combine(total, n_, {{1, total}, {1, own_[kEarlier], own_[kGap]}});
  }
  combine(own_[kResidualSum], n_, {{1, own_[kResidualSum]}, {1, weight, value_}, {-1, weight, expected}});
}

/// Strang's splitting: the driver for half a step, the noise, and the driver for the other half.
void Correction::step_from_value() {
  BackwardStep& before = now();
  const bool first = k_ == first_;
  const double half = model_.step(k_) / 2;
  double* weight = own_[kWeight];
  double* total = own_[first ? kSamples : kResidualSum];
  double* carried = own_[kEarlier];
  double* expected = own_[kHedge];
  combine(carried, n_, {{1, weight, before.growth()}});
  combine(expected, n_, {{1, expected}, {1, before.mean()}});
  combine(total, n_, {{1, total}, {1, weight, before.y()}, {-1, weight, before.mean()}});

  ++k_;
  const bool turned = model_.level.order == 2 && !model_.continuous(k_);
  open(ends.states(), turned);
  meet_events();
  BackwardStep& end = turned ? before : now();
  if (turned) end.linearise_at_end(ends.states_before(), value_);
  if (model_.level.order == 2) end.flow(half, value_, model_.shifted ? shift.rows() : nullptr);
  ends.put_exits(model_.level.order == 2 ? end.y() : own_[kValue]);
  const double* arrival = model_.level.order == 2 ? end.y() : value_;
  combine(total, n_, {{1, total}, {1, carried, arrival}, {-1, carried, expected}});
  double* next = own_[first ? kFirstFactor : kWeight];
  combine(next, n_, {{1, carried, model_.level.order == 2 ? end.growth() : nullptr}});
  // No step comes before the first to weigh the errors of Z and Γ there, so this one does that too.
  const double share = first ? 1 + (1.0 / model_.level.order) : 1;
  if (!arguments_.empty()) combine(next, n_, {{share, next, own_[kFactor], 1}});
  const bool same_flow = model_.level.order == 2 && !turned && !model_.shifted &&
                         std::abs(model_.step(k_) - (2 * half)) < 1e-10 * half;
  if (!same_flow) leave();
}

void Correction::step() {
  const BackwardStep& before = now();
  const bool first = k_ == first_;
  double* weight = own_[kWeight];
  if (model_.tilt.empty()) {
    hedger_.close(increments.view(), model_.step(k_), own_[kHedge]);
  } else {
    fill(own_[kHedge], n_, 0);
  }
  if (model_.exercise[k_] && !first) combine(weight, n_, {{1, weight, before.alive()}});
  for (std::size_t j = 0; j < layout_.slopes; ++j) {
    double* row = increments[layout_.first_gamma() + j];
    combine(row, n_, {{1, row, before[layout_.mean() + 1 + j]}});
  }
  if (!arguments_.empty()) find_factor();
  const std::vector<double>& tilt = model_.tilt;
  for (std::size_t i = 0; i < tilt.size(); ++i) {
    combine(own_[kLogRatio], n_, {{1, own_[kLogRatio]}, {-tilt[i], increments[i]}},
            -tilt[i] * tilt[i] * model_.step(k_) / 2);
  }
  // The first factor is held back from all later terms, since Z and Γ at the first time need them without it.
  double* hedge_sum = own_[first ? kFirstHedge : kHedgeSum];
  combine(own_[kSpare], n_, {{1, own_[kHedge], before.growth()}});
  combine(hedge_sum, n_, {{1, hedge_sum}, {1, weight, own_[kSpare]}});
  for (std::size_t i = 0; first && i < first_weights_.size(); ++i) {
    const std::size_t row = i < layout_.brownians ? i : layout_.first_gamma() + i - layout_.brownians;
    combine(first_weights_[i], n_, {{1, increments[row]}}, i < tilt.size() ? tilt[i] * model_.step(k_) : 0);
  }
  ends.follow(k_);
  ends.add_driver(before, 1.0 / model_.level.order, model_.shifted ? shift.rows() : nullptr);
  if (model_.centred()) {
    step_from_value();
  } else {
    step_from_mean();
  }
  for (const int p : ends.ended()) weight[p] = 0;
}

void Correction::pack(std::span<const int> order, std::size_t n, const Stepper& stepper) {
  const auto permute = [&](double* row) {
    std::ranges::transform(order, own_[kSpare], [&](int p) { return row[p]; });
    std::copy_n(own_[kSpare], order.size(), row);
  };
  for (std::size_t row = 0; row <= kWeight; ++row) permute(own_[row]);
  for (std::size_t i = 0; i < first_weights_.size(); ++i) permute(first_weights_[i]);
  n_ = n;
  ends.start(stepper, n);
  open(ends.states(), true);
  if (model_.centred()) leave();
}

void Correction::finish() {
  n_ = paths_;
  const double* factor = own_[kFirstFactor];
  combine(own_[kSamples], n_, {{1, own_[kSamples]}, {1, factor, own_[kResidualSum]}});
  combine(own_[kHedgeSum], n_, {{1, own_[kFirstHedge]}, {1, factor, own_[kHedgeSum]}});
  combine(own_[kWeight], n_, {{1, factor, own_[kWeight]}});
  for (std::size_t p = 0; !model_.tilt.empty() && p < n_; ++p) {
    const double ratio = std::exp(own_[kLogRatio][p]);
    own_[kSamples][p] *= ratio;
    own_[kResidualSum][p] *= ratio;
  }
}

}  // namespace levyfbsde::detail
