#include "valuation/correction.hpp"

#include <algorithm>

#include "backward/driver_slopes.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

Correction::Correction(const Hedges& hedges, const Level& noise, std::size_t width)
    : increments(hedges, noise, width, true),
      hedges_(hedges),
      model_(*hedges.model),
      layout_(hedges.layout),
      own_(kOwnRows, width),
      first_weights_(layout_.brownians + layout_.gammas, width) {
  const Problem& problem = *model_.problem;
  const FunctionPtr& driver = problem.equation.driver;
  steps_.emplace_back(hedges, width);
  if (driver && model_.scheme == Scheme::explicit_euler) {
    steps_.emplace_back(hedges, width);
    states_ = Rows(problem.dimension(), width);
  }
  for (std::size_t i = 0; driver && i < first_weights_.size(); ++i) {
    if (!driver->reads(2 + problem.dimension() + static_cast<int>(i))) continue;
    arguments_.push_back({i < layout_.brownians ? i : layout_.first_gamma() + i - layout_.brownians, 2 + i});
  }
}

/// Returns the fitted Y at the current time.
const double* Correction::open(const double* const* x) {
  BackwardStep& now = backward(k_);
  if (k_ == model_.steps()) {
    now.evaluator.visit(k_, x, n_);
    now.evaluator.solution(now.y());
    return now.y();
  }
  const bool may_stop = model_.exercise[k_] && k_ > first_;
  now.visit(k_, x, n_, may_stop || k_ == first_);
  apply_driver(now);
  if (may_stop) now.stop();
  increments.begin(model_.step(k_), n_);
  return now.y();
}

/// An untraced driver costs a call for each slope. Slopes only weigh the fit's errors, so those of a table
/// will do, or else old ones.
void Correction::apply_driver(BackwardStep& now) const {
  const FunctionPtr& driver = model_.problem->equation.driver;
  if (!driver || !driver->wants_wide_tiles() || model_.scheme != Scheme::multistep || k_ == first_)
    return now.apply_driver(BackwardStep::Slopes::all);
  if (const std::vector<SlopeTable>& tables = slope_tables(hedges_); !tables.empty()) {
    now.look_up_slopes(tables[k_]);
    return now.apply_driver(BackwardStep::Slopes::kept);
  }
  const bool due = k_ % ceil_div(model_.steps(), 10) == 0 || stiff(now.growth(), n_);
  now.apply_driver(due ? BackwardStep::Slopes::all : BackwardStep::Slopes::kept);
}

void Correction::start(std::size_t k, const double* const* x, std::size_t n) {
  first_ = k_ = k;
  n_ = n;
  weight_variance_ = 0;
  std::copy_n(open(x), n, own_[kFirstValue]);
  for (std::size_t i = 0; i < states_.size(); ++i) std::copy_n(x[i], n, states_[i]);
  fill(own_[kWeight], n, 1);
  fill(own_[kResidualSum], n, 0);
  fill(own_[kCorrection], n, 0);
}

/// ω
void Correction::find_factor() {
  const BackwardStep& now = backward(k_);
  double* factor = own_[kFactor];
  terms_.clear();
  for (const auto& [row, slope] : arguments_) terms_.push_back({1, now.driver()[slope], increments[row]});
  combine(factor, n_, terms_);
  weight_variance_ += arithmetic().dot(factor, factor, n_);
  combine(factor, n_, {{1, now.growth()}, {1 / model_.step(k_), now.span(), factor}});
}

/// The residual tells how far Z and Γ are from what the hedges imply. This is the effect on Y of the rest of
/// the way, to the values that the driver was given. Returns false if there is none.
bool Correction::find_gap() {
  const BackwardStep& now = backward(k_);
  if (!model_.direct() && hedges_.tables.empty()) return false;
  double* gap = own_[kGap];
  bool found = false;
  for (const auto& [row, slope] : arguments_) {
    if (row < layout_.hedges) continue;
    terms_.assign(1, {-1, now[row]});
    for (std::size_t l = 0; row >= layout_.first_gamma() && l < layout_.powers; ++l) {
      const std::size_t j = row - layout_.first_gamma();
      terms_.push_back({hedges_.rules[j].overlaps[l], now[layout_.first_power(j) + l]});
    }
    combine(own_[kSpare], n_, terms_);
    terms_.assign(1, {1, own_[kSpare], now.driver()[slope]});
    if (found) terms_.push_back({1, gap});
    combine(gap, n_, terms_);
    found = true;
  }
  if (found) combine(gap, n_, {{1, gap, now.span()}});
  return found;
}

/// Adds to the gap what f(Y_(k+1)) has beyond its tangent at the mean.
void Correction::add_explicit_term(const double* next) {
  BackwardStep& before = backward(k_ - 1);
  const double step = model_.step(k_ - 1);
  const double* const* f = before.driver();
  double* value = own_[kSpare];
  before.evaluate_driver(states_.from(), next, value);
  combine(own_[kGap], n_,
          {{1, own_[kGap]}, {step, value}, {-step, f[0]}, {-step, f[1], next}, {step, f[1], before.mean()}});
}

void Correction::step(const double* const* x) {
  const BackwardStep& before = backward(k_);
  const bool first = k_ == first_;
  double* weight = own_[kWeight];
  double* residual_sum = own_[kResidualSum];
  terms_.assign(1, {1, before.mean()});
  for (std::size_t i = 0; i < layout_.hedges; ++i) terms_.push_back({1, before[i], increments[i]});
  combine(own_[kExpected], n_, terms_);
  if (model_.exercise[k_] && !first) combine(weight, n_, {{1, weight, before.alive()}});
  if (arguments_.empty()) {
    std::copy_n(before.growth(), n_, own_[kFactor]);
  } else {
    find_factor();
  }
  const bool gap = find_gap();
  if (!gap && steps_.size() > 1) fill(own_[kGap], n_, 0);
  for (std::size_t i = 0; first && i < first_weights_.size(); ++i) {
    std::copy_n(increments[i < layout_.brownians ? i : layout_.first_gamma() + i - layout_.brownians], n_,
                first_weights_[i]);
  }

  ++k_;
  const double* next = open(x);
  if (steps_.size() > 1) add_explicit_term(next);
  for (std::size_t i = 0; i < states_.size(); ++i) std::copy_n(x[i], n_, states_[i]);
  if (gap || steps_.size() > 1) {
    double* total = first ? own_[kCorrection] : residual_sum;
    combine(total, n_, {{1, total}, {1, weight, own_[kGap]}});
  }
  // The first factor is held back, since Z and Γ at the first time need the residual_sum without it.
  combine(own_[first ? kFirstFactor : kWeight], n_, {{1, weight, own_[kFactor]}});
  combine(residual_sum, n_, {{1, residual_sum}, {1, weight, next}, {-1, weight, own_[kExpected]}});
  if (k_ == model_.steps())
    combine(own_[kCorrection], n_, {{1, own_[kCorrection]}, {1, own_[kFirstFactor], residual_sum}});
}

}  // namespace levyfbsde::detail
