#include "backward/backward_step.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "backward/slope_tables.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

BackwardStep::BackwardStep(const Hedges& hedges, const Modes& modes, Ensemble& ensemble, std::size_t level,
                           BackwardStep* finest, std::size_t width)
    : hedges_(hedges),
      model_(*hedges.model),
      modes_(modes),
      stepper_(ensemble.stepper(level)),
      reader_(hedges, modes, width),
      hedge_(hedges.make(modes, width)),
      increments_(hedges, ensemble, level, finest != nullptr ? &finest->increments_ : nullptr, width,
                  !modes.training || model_.plan.regressed > 0, modes.hedge == HedgeKind::hessian),
      ends_(model_, width),
      ratio_(ensemble.ratio(level)),
      first_gamma_(modes.training ? 0 : hedges.layout.gammas, width),
      flows_(!modes.training || modes.policy != PolicyKind::none),
      own_(kOwnRows, width),
      held_(modes.order == 2 && !modes.training ? hedges.layout.brownians + hedges.layout.gammas : 0, width) {
  reader_.policy->attach(ensemble, level);
  fill(own_[kOnes], width, 1);
  const IncrementLayout& layout = hedges.layout;
  const FunctionPtr& driver = model_.problem->equation.driver;
  const std::size_t first = reader_.policy->drift_in_driver() != nullptr ? layout.brownians : 0;
  for (std::size_t i = first; driver && !modes.training && i < layout.brownians + layout.gammas; ++i) {
    if (driver->reads(2 + model_.problem->dimension() + static_cast<int>(i)))
      arguments_.push_back({layout.argument(i), i});
  }
}

/// Where b is the mean, Γ is E[A ΔM] / Δt and needs no rule. So it is for ρ under exact steps.
void BackwardStep::sample_gamma(StreamKey key, Tile tile, const Tiling& tiling) {
  const bool integrand = hedges_.layout.slopes > 0;
  if (!modes_.centred || hedges_.layout.gammas == 0 || (model_.plan.exact_steps && !integrand)) return;
  if (!sampler_) sampler_.emplace(hedges_, tiling);
  sampler_->start(key, tile);
}

/// The driver reads the Γ of time k for the early share of step k, and for the late share of the step that
/// ends there. Where Γ jumps at the end of step k, it does for that one's late share too.
void BackwardStep::sample_rule(const SliceValues& values, bool first) {
  sampled_ = sampler_ && (first || model_.problem->reads_gamma());
  if (!sampled_) return;
  const std::size_t k = values.k;
  hedges_.require_defined(k, values.at.x[0], n_);
  const bool before = modes_.order == 2 && !first && model_.continuous(k);
  const bool whole = modes_.order == 1 || !model_.continuous(k + 1);
  sampler_->sample(values, {ratio_ * ((2 * k) - (before ? 1 : 0)), ratio_ * ((2 * k) + (whole ? 2 : 1))});
  rule_time_ = (before ? model_.step(k - 1) / 2 : 0) + (model_.step(k) / (whole ? 1 : 2));
}

HedgeStart BackwardStep::hedge_start(const SliceValues& values) const {
  return {values.slice, model_.step(values.k), values.functions, n_};
}

/// An untraced driver costs a call for each slope. Where slopes only weigh the fit's errors, those of a table
/// will do, or else old ones.
Tangent BackwardStep::linearise(const SliceValues& values, bool anew) {
  constexpr std::size_t kRenewals = 10;  // over the horizon
  Driver& driver = reader_.driver;
  if (reader_.policy->drift_in_driver() != nullptr) return driver.linearise(values.at, Slopes::all);
  if (arguments_.empty()) return driver.linearise(values.at, Slopes::in_y);
  if (anew || !model_.problem->equation.driver->wants_wide_tiles())
    return driver.linearise(values.at, Slopes::all);
  if (const std::vector<SlopeTable>& tables = slope_tables(hedges_); !tables.empty())
    return driver.linearise_roughly(values.at, &tables[values.k]);
  if (values.k % ceil_div(model_.steps(), kRenewals) == 0 || stiff(growth_, n_))
    return driver.linearise(values.at, Slopes::all);
  return driver.linearise_roughly(values.at, nullptr);
}

BackwardStep::Departure BackwardStep::leave(std::size_t k, Findings found, bool first) {
  const bool anew = found.value == nullptr;
  if (!found.values) {
    const Detail detail = first || model_.exercise[k] ? Detail::exact : Detail::hedges;
    found.values = modes_.training ? reader_.visit_later(k, ends_.states(), n_)
                                   : reader_.visit(k, ends_.states(), n_, detail);
  }
  const SliceValues& values = *found.values;
  hedge_->open(hedge_start(values), reader_.evaluator);
  if (!found.tangent && (flows_ || model_.problem->equation.forward.domain))
    found.tangent = linearise(values, anew);
  if (found.tangent) reader_.policy->choose(*found.tangent);
  if (!found.early) {
    found.early = flows_ && found.tangent ? reader_.flow_early(k, *found.tangent, values.at.y)
                                          : Flow{values.at.y, nullptr, own_[kOnes]};
  }
  growth_ = found.early->growth;
  if (anew) found.value = reader_.going_on(values, *found.early);
  sample_rule(values, first);
  increments_.begin(model_.step(k), n_);
  return {found.value, {k, first, found}};
}

BackwardStep::Departure BackwardStep::depart(std::size_t k, std::size_t n, bool first) {
  n_ = n;
  ends_.start(stepper_, n);
  return leave(k, {}, first);
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the call uses it up
std::optional<BackwardStep::Departure> BackwardStep::go_on(Arrival arrival) {
  if (arrival.token.k_ == model_.steps()) return std::nullopt;
  return leave(arrival.token.k_, arrival.token.found_, false);
}

// NOLINTBEGIN(bugprone-unchecked-optional-access): a departure has all that its modes read

/// Sets the rows of c and ω, and returns the weights' variance.
double BackwardStep::weigh(const Token& start) {
  const IncrementLayout& layout = hedges_.layout;
  const auto& [values, tangent, early, value] = start.found_;
  const double step = model_.step(start.k_);
  const double* ratio = reader_.policy->likelihood_ratio(increments_.rows(), step, n_);
  if (arguments_.empty() || modes_.centred) combine(own_[kFactor], n_, {{1, early->growth, ratio}});
  for (std::size_t j = 0; !modes_.training && j < layout.slopes; ++j) {
    double* row = increments_[layout.first_gamma() + j];
    combine(row, n_, {{1, row, values->functions[layout.mean() + 1 + j]}});
  }
  if (sampled_) sampler_->weigh(increments_, layout.first_gamma());
  const bool damped = sampled_ && layout.curved && model_.problem->has_vector_sizes;
  for (std::size_t row = layout.first_gamma(); damped && row < layout.mean(); ++row)
    combine(increments_[row], n_, {{1, increments_[row], values->functions[layout.resolved()]}});
  if (arguments_.empty()) return 0;
  double* noise = own_[kSpare];
  terms_.clear();
  for (const auto& [row, slope] : arguments_) terms_.push_back({1, tangent->slopes[slope], increments_[row]});
  combine(noise, n_, terms_);
  const double early_share = 1 - late_share(model_, modes_, start.k_);
  // Where b is V, the step before weighs the errors of its Z and Γ. A first step has to do that too.
  const double share = modes_.centred && start.first_ ? 1 + early_share : 1;
  combine(own_[modes_.centred ? kWeight : kFactor], n_,
          {{1, early->growth}, {share / (early_share * step), early->span, noise}});
  return arithmetic().dot(noise, noise, n_);
}

/// Sets the residual to Φ_early(b) - V, and what ω misses. Returns false in place of setting it to 0.
bool BackwardStep::start_residual(const Findings& start) {
  const auto& [values, tangent, early, value] = start;
  // ω tells how far Z and Γ are from what the hedge implies. This is the rest of the way to the driver's.
  double* gap = nullptr;
  for (const auto& [row, slope] : arguments_) {
    if (hedges_.implies(row)) continue;
    terms_.assign(1, {-1, values->functions[row]});
    hedges_.add_implied(row, values->functions, terms_);
    combine(own_[kSpare], n_, terms_);
    terms_.assign(1, {1, own_[kSpare], tangent->slopes[slope]});
    if (gap != nullptr) terms_.push_back({1, gap});
    gap = own_[kResidual];
    combine(gap, n_, terms_);
  }
  terms_.clear();
  if (value != early->y) terms_.insert(terms_.end(), {{1, early->y}, {-1, value}});
  if (gap != nullptr) terms_.push_back({1, gap, early->span});
  if (!terms_.empty()) combine(own_[kResidual], n_, terms_);
  return !terms_.empty();
}

void BackwardStep::weigh_rule(const Token& start) {
  const std::span<const int> paths = sampler_->paths();
  const std::size_t brownians = hedges_.layout.brownians;
  const double factor = rule_time_ / ((1 - late_share(model_, modes_, start.k_)) * model_.step(start.k_));
  const double* span = start.found_.early->span;
  rule_errors_.assign(paths.size(), 0);
  for (const auto& [row, slope] : arguments_) {
    if (slope < brownians) continue;
    const double* errors = sampler_->errors(slope - brownians);
    const double* slopes = start.found_.tangent->slopes[slope];
    for (std::size_t i = 0; i < paths.size(); ++i)
      rule_errors_[i] += factor * span[paths[i]] * slopes[paths[i]] * errors[i];
  }
  // Where a step is too long for the integrand, the rule's Γ was scaled down on purpose.
  for (std::size_t i = 0; hedges_.layout.curved && i < paths.size(); ++i)
    rule_errors_[i] *= start.found_.values->functions[hedges_.layout.resolved()][paths[i]];
}

/// Under exact steps, Γ is E[(A - b) ΔM] / Δt for any length of the step, if it is linear in y. The
/// innovation lacks the hedge of that, whose share only a linear hedge at its own nodes tells exactly.
void BackwardStep::set_first_gamma(const Findings& start) {
  const IncrementLayout& layout = hedges_.layout;
  const Plan& plan = model_.plan;
  const bool unhedged = plan.exact_steps && (modes_.centred || plan.scalar) &&
                        (layout.slopes == 0 || (sampled_ && model_.problem->has_vector_sizes));
  for (std::size_t j = 0; j < layout.gammas; ++j) {
    const std::size_t row = layout.first_gamma() + j;
    double* gamma = first_gamma_[j];
    terms_.clear();
    if (unhedged) {
      terms_.push_back({1 / model_.step(start.values->k), own_[kHedge], increments_[row]});
      if (sampled_)
        terms_.insert(terms_.end(), {{1, start.values->functions[row]}, {-1, sampler_->linear_part(j)}});
    } else {
      hedges_.add_implied(row, start.values->functions, terms_);
    }
    combine(gamma, n_, terms_);
    for (std::size_t i = 0; sampled_ && i < sampler_->paths().size(); ++i)
      gamma[sampler_->paths()[i]] += sampler_->errors(j)[i];
    // V holds Φ_early, and the mean does not.
    const bool grown = plan.exact_steps && (modes_.centred || unhedged);
    combine(gamma, n_, {{model_.step(start.values->k) / (grown ? start.early->growth[0] : 1), gamma}});
  }
}

/// Finds V at time k, before the obstacle, and what the next step can use of that.
BackwardStep::Findings BackwardStep::reach(std::size_t k) {
  Findings found;
  const bool for_driver = modes_.training && late_share(model_, modes_, k - 1) > 0;
  if (k < model_.steps() && (for_driver || !(modes_.training || reader_.integrator->reads_later_value()))) {
    const Detail detail = for_driver ? Detail::driver : (model_.exercise[k] ? Detail::exact : Detail::hedges);
    found.values = reader_.visit(k, ends_.states(), n_, detail);
    found.value = found.values->at.y;
    if (modes_.centred) return found;
    found.tangent = linearise(*found.values, false);
    found.early = reader_.flow_early(k, *found.tangent, found.value);
    found.value = found.early->y;
    return found;
  }
  reader_.evaluator.visit(k, ends_.states(), n_);
  if (k == model_.steps()) {
    reader_.evaluator.solution(own_[kLater]);
  } else {
    reader_.evaluator.value(kValue, own_[kLater]);
  }
  found.value = own_[kLater];
  return found;
}

/// Just before the end of a step at which Z, Γ or the driver jump.
Tangent BackwardStep::linearise_at_end(const SliceValues& start, const double* later) {
  constexpr double kBefore = 1e-11;  // as a share of the horizon; see settle_breaks
  const Times& grid = model_.level.grid;
  fill(own_[kTime], n_, grid[start.k + 1] - (kBefore * grid.back()));
  return reader_.driver.linearise({n_, own_[kTime], ends_.states_before(), later, held_.from(),
                                   held_.from(hedges_.layout.brownians), start.at.drift_bound},
                                  Slopes::in_y);
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the call uses it up
BackwardStep::Arrival BackwardStep::arrive(Departure departure, Interval range) {
  const Findings& start = departure.token.found_;
  const std::size_t k = departure.token.k_;
  const double share = late_share(model_, modes_, k);

  // First all that reads the start of the step, whose rows its end takes over.
  increments_.finish();
  double* expected = own_[kExpected];
  hedge_->close(hedge_start(*start.values), increments_.view(), expected);
  const bool innovates = departure.token.first_ && (!modes_.centred || model_.plan.exact_steps);
  double* innovation = own_[kInnovation];
  if (innovates && hedge_->brownian_term(hedge_start(*start.values), increments_.view(), innovation)) {
    // Z is sampled as the fitted Z plus E[innovation ΔB] / Δt, so the rest of that term joins the innovation.
    const double growth =
        modes_.centred ? start.early->growth[0] : 1;  // which V holds, and the hedge does not
    combine(innovation, n_, {{1, innovation}, {-1 / growth, start.values->functions[0], increments_[0]}});
  } else if (innovates) {
    fill(innovation, n_, 0);
  }
  combine(own_[kHedge], n_, {{1, expected, start.early->growth}});
  combine(expected, n_, {{1, expected}, {1, start.values->at.y}});
  const double weight_variance = weigh(departure.token);
  const double* weight = own_[modes_.centred && !arguments_.empty() ? kWeight : kFactor];
  const bool started = start_residual(start);
  if (sampled_) weigh_rule(departure.token);
  if (departure.token.first_ && !modes_.training) set_first_gamma(start);
  ends_.follow(k);
  if (start.tangent) ends_.add_driver(*start.tangent, 1 - share, reader_.policy->drift_in_driver());
  const bool continuous = model_.continuous(k + 1);
  for (std::size_t i = 0; !continuous && i < held_.size(); ++i)
    std::copy_n(start.values->functions[hedges_.layout.argument(i)], n_, held_[i]);

  Findings end = reach(k + 1);
  const double* going_on = end.value;
  std::optional<Decision> decision;
  if (range.bounded() || model_.exercise[k + 1] || model_.exercise_before[k + 1]) {
    double* own = own_[kLater];
    if (end.value != own) std::copy_n(end.value, n_, own);
    end.value = own;
    for (std::size_t p = 0; range.bounded() && p < n_; ++p) own[p] = range.clamp(own[p]);
    if (model_.exercise[k + 1] && k + 1 < model_.steps()) decision = reader_.stop(k + 1, own, n_);
    ends_.stop_before_events(own);
  }
  std::optional<Flow> late;
  if (share > 0) {
    if (continuous) end.tangent = linearise(*end.values, false);
    late = reader_.flow_late(k, continuous ? *end.tangent : linearise_at_end(*start.values, end.value),
                             end.value);
    combine(own_[kWeight], n_, {{1, weight, late->growth}});
    weight = own_[kWeight];
    constexpr double kRounding = 1e-10;
    if (continuous && reader_.policy->drift_in_driver() == nullptr &&
        std::abs((model_.step(k + 1) / model_.step(k)) - 1) < kRounding)
      end.early = late;
  }
  const double* target = ends_.with_exits(late ? late->y : end.value, own_[kSpare]);
  double* residual = own_[kResidual];
  terms_ = {{1, own_[kFactor], target}, {-1, own_[kFactor], expected}};
  if (started) terms_.push_back({1, residual});
  combine(residual, n_, terms_);
  for (std::size_t i = 0; sampled_ && i < rule_errors_.size(); ++i)
    residual[sampler_->paths()[i]] += rule_errors_[i];
  if (flows_) reader_.integrator->add_remainder(*start.tangent, model_.step(k), target, residual);
  if (innovates) combine(innovation, n_, {{1, innovation}, {1, target}, {-1, expected}});
  const double* later = std::exchange(end.value, going_on);  // the next step counts only where paths go on
  return {residual,
          own_[kHedge],
          weight,
          weight_variance,
          innovates ? innovation : nullptr,
          first_gamma_.from(),
          later,
          late,
          decision,
          increments_.rows(),
          start.values->functions,
          {k + 1, false, end}};
}

// NOLINTEND(bugprone-unchecked-optional-access)

}  // namespace levyfbsde::detail
