#include "backward/backward_step.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "backward/slope_tables.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

BackwardStep::Component::Component(const Hedges& hedges, const Modes& modes, SliceReader& reader,
                                   const Increments& noise, std::size_t width)
    : hedges(hedges),
      reader(reader),
      hedge(hedges.make(modes, width)),
      increments(noise.rows(), noise.rows() + hedges.layout.mean()),
      own(kOwnRows, width) {
  if (modes.training) return;
  const IncrementLayout& layout = hedges.layout;
  const Problem& problem = hedges.problem();
  const std::size_t entries = layout.brownians + layout.gammas;
  first_gamma = Rows(layout.gammas, width);
  jumps = Rows(layout.slopes, width);
  std::copy_n(jumps.from(), jumps.size(), increments.data() + layout.first_gamma());
  held = Rows(modes.order == 2 ? entries : 0, width);
  const FunctionPtr& driver = problem.equation.driver;
  const std::size_t first = reader.policy->drift_in_driver() != nullptr ? layout.brownians : 0;
  for (std::size_t i = first; driver && i < entries; ++i) {
    if (driver->reads(2 + problem.dimension() + static_cast<int>(i)))
      arguments.push_back({problem.components() > 1 ? hedges.component : 0, i, i});
  }
  reads_own = !arguments.empty();
  for (std::size_t slope = layout.brownians + layout.measures;
       const auto [other, entry] : problem.couplings) {
    (entry == 0 ? values : arguments).push_back({other, entry - 1, slope++});
    if (entry > 0 && std::ranges::count(partners, other) == 0) partners.push_back(other);
  }
  links = Rows(partners.size() + (2 * values.size()), width);
}

BackwardStep::BackwardStep(const Hedges& hedges, const Modes& modes, Ensemble& ensemble, std::size_t level,
                           BackwardStep* finest, std::size_t width)
    : layout_(hedges.layout),
      model_(*hedges.model),
      modes_(modes),
      stepper_(ensemble.stepper(level)),
      readers_(hedges, modes, width),
      increments_(hedges, ensemble, level, finest != nullptr ? &finest->increments_ : nullptr, width,
                  !modes.training || model_.plan.regressed > 0, modes.hedge == HedgeKind::hessian),
      ends_(model_, width),
      ratio_(ensemble.ratio(level)),
      flows_(!modes.training || modes.policy != PolicyKind::none),
      unhedged_(modes.hedge == HedgeKind::none && model_.plan.heeds_hedge(HedgeKind::none)),
      shared_(kSharedRows, width),
      values_(readers_.size()),
      outcomes_(readers_.size()),
      early_(readers_.size()),
      late_(readers_.size()) {
  readers_[0].policy->attach(ensemble, level);
  fill(shared_[kOnes], width, 1);
  for (std::size_t i = 0; i < readers_.size(); ++i) {
    const Rows& own = components_.emplace_back(hedges.of(i), modes, readers_[i], increments_, width).own;
    residuals_.push_back(own[kResidual]);
    hedges_.push_back(own[kHedge]);
    later_.push_back(own[kLater]);
  }
}

/// Where b is the mean, Γ is E[A ΔM] / Δt and needs no rule. So it is for ρ under exact steps.
void BackwardStep::sample_gamma(StreamKey key, Tile tile, const Tiling& tiling) {
  const bool integrand = layout_.slopes > 0;
  if (!modes_.centred || layout_.gammas == 0 || (model_.plan.exact_steps && !integrand)) return;
  for (Component& one : components_) {
    if (!one.sampler) one.sampler.emplace(one.hedges, tiling);
    one.sampler->start(key, tile);
  }
}

// NOLINTBEGIN(bugprone-unchecked-optional-access): each stage has all that its modes read

/// The driver reads the Γ of time k for the early share of step k, and for the late share of the step that
/// ends there. Where Γ jumps at the end of step k, it does for that one's late share too.
void BackwardStep::sample_rule(std::size_t k, bool first) {
  sampled_ = components_[0].sampler && (first || model_.problem->reads_gamma());
  if (!sampled_) return;
  const bool before = modes_.order == 2 && !first && model_.continuous(k);
  const bool whole = modes_.order == 1 || !model_.continuous(k + 1);
  for (Component& one : components_) {
    one.hedges.require_defined(k, one.start.values->at.x[0], n_);
    one.sampler->sample(*one.start.values,
                        {ratio_ * ((2 * k) - (before ? 1 : 0)), ratio_ * ((2 * k) + (whole ? 2 : 1))});
  }
  rule_time_ = (before ? model_.step(k - 1) / 2 : 0) + (model_.step(k) / (whole ? 1 : 2));
}

HedgeStart BackwardStep::hedge_start(const SliceValues& values) const {
  return {values.slice, model_.step(values.k), values.functions, n_};
}

/// An untraced driver costs a call for each slope. Where slopes only weigh the fit's errors, those of a table
/// will do, or else old ones.
Tangent BackwardStep::linearise(Component& one, const SliceValues& values, bool anew) const {
  constexpr std::size_t kRenewals = 10;  // over the horizon
  Driver& driver = one.reader.driver;
  if (one.reader.policy->drift_in_driver() != nullptr) return driver.linearise(values.at, Slopes::all);
  if (one.arguments.empty() && one.values.empty()) return driver.linearise(values.at, Slopes::in_y);
  if (anew || !one.values.empty() || model_.problem->feedback ||
      !model_.problem->equation.driver->wants_wide_tiles())
    return driver.linearise(values.at, Slopes::all);
  if (const std::vector<SlopeTable>& tables = slope_tables(one.hedges); !tables.empty())
    return driver.linearise_roughly(values.at, &tables[values.k]);
  if (values.k % ceil_div(model_.steps(), kRenewals) == 0 || stiff(one.growth, n_))
    return driver.linearise(values.at, Slopes::all);
  return driver.linearise_roughly(values.at, nullptr);
}

Detail BackwardStep::detail(std::size_t k, bool first) const {
  if (unhedged_ && !first) return Detail::driver;
  return first || model_.exercise[k] ? Detail::exact : Detail::hedges;
}

BackwardStep::Departure BackwardStep::leave(std::size_t k, bool first) {
  const bool anew = components_[0].start.value == nullptr;
  for (Component& one : components_) {
    if (one.start.values) continue;
    one.start.values = modes_.training ? one.reader.visit_later(k, ends_.states(), n_)
                                       : one.reader.visit(k, ends_.states(), n_, detail(k, first));
  }
  for (std::size_t i = 0; Component& one : components_) {
    auto& [values, tangent, early, value] = one.start;
    one.hedge->open(hedge_start(*values), one.reader.evaluator);
    if (!tangent && (flows_ || model_.problem->equation.forward.domain))
      tangent = linearise(one, *values, anew);
    if (tangent) one.reader.policy->choose(*tangent);
    if (!early) {
      early = flows_ && tangent ? one.reader.flow_early(k, *tangent, values->at.y)
                                : Flow{values->at.y, nullptr, shared_[kOnes]};
    }
    one.growth = early->growth;
    if (anew) value = one.reader.going_on(*values, *early);
    values_[i++] = value;
  }
  for (std::size_t r = 0; r < layout_.coupled + layout_.controlled; ++r) {
    std::copy_n(components_[0].start.values->functions[layout_.first_held() + r], n_,
                stepper_.x()[model_.problem->dimension() + r]);
  }
  sample_rule(k, first);
  increments_.begin(model_.step(k), n_);
  return {values_.data(), {k, first}};
}

BackwardStep::Departure BackwardStep::depart(std::size_t k, std::size_t n, bool first) {
  n_ = n;
  ends_.start(stepper_, n);
  for (Component& one : components_) one.start = {};
  return leave(k, first);
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the call uses it up
std::optional<BackwardStep::Departure> BackwardStep::go_on(Arrival arrival) {
  if (arrival.token.k_ == model_.steps()) return std::nullopt;
  for (Component& one : components_) one.start = one.end;
  return leave(arrival.token.k_, false);
}

/// Sets the rows of b + H and Φ_early' H, and what the hedge adds to the innovation.
void BackwardStep::close_hedge(Component& one, bool first, bool innovates) {
  const auto& [values, tangent, early, value] = one.start;
  double* expected = one.own[kExpected];
  double* innovation = one.own[kInnovation];
  if (unhedged_ && !first) {
    fill(expected, n_, 0);
  } else {
    one.hedge->close(hedge_start(*values), increments_.view(), expected);
  }
  if (innovates && one.hedge->brownian_term(hedge_start(*values), increments_.view(), innovation)) {
    // Z is sampled as the fitted Z plus E[innovation ΔB] / Δt, so the rest of that term joins the innovation.
    const double growth = modes_.centred ? early->growth[0] : 1;  // which V holds, and the hedge does not
    combine(innovation, n_, {{1, innovation}, {-1 / growth, values->functions[0], increments_[0]}});
  } else if (innovates) {
    fill(innovation, n_, 0);
  }
  combine(one.own[kHedge], n_, {{1, expected, early->growth}});
  combine(expected, n_, {{1, expected}, {1, values->at.y}});
}

/// The ΔM of an integrand holds its slope, which is each component's own.
void BackwardStep::weigh_jumps(Component& one) {
  const double* const* functions = one.start.values->functions;
  const bool drawn = sampled_ && model_.problem->has_vector_sizes;
  if (drawn) one.sampler->weigh(increments_, layout_.first_gamma());
  for (std::size_t j = 0; j < one.jumps.size(); ++j) {
    const double* factor = !drawn ? functions[layout_.mean() + 1 + j]
                                  : (layout_.curved ? functions[layout_.resolved()] : nullptr);
    combine(one.jumps[j], n_, {{1, increments_[layout_.first_gamma() + j], factor}});
  }
}

/// Sets the rows of c and ω, and lists the links of component i and their variances.
void BackwardStep::weigh(std::size_t i, const Token& token, const double* ratio) {
  Component& one = components_[i];
  const auto& [values, tangent, early, value] = one.start;
  if (!one.reads_own || modes_.centred) combine(one.own[kFactor], n_, {{1, early->growth, ratio}});
  const double early_share = 1 - late_share(model_, modes_, token.k_);
  // Where b is V, the step before weighs the errors of its Z and Γ. A first step has to do that too.
  const double share = modes_.centred && token.first_ ? 1 + early_share : 1;
  const auto noise_of = [&](std::size_t other) {
    double* noise = shared_[kSpare];
    terms_.clear();
    for (const auto [component, entry, slope] : one.arguments) {
      if (component == other)
        terms_.push_back({1, tangent->slopes[slope], components_[other].increments[layout_.argument(entry)]});
    }
    combine(noise, n_, terms_);
    variances_.push_back({i, other, arithmetic().dot(noise, noise, n_)});
    return Term{share / (early_share * model_.step(token.k_)), early->span, noise};
  };
  double* weight = one.own[modes_.centred && one.reads_own ? kWeight : kFactor];
  if (one.reads_own) combine(weight, n_, {{1, early->growth}, noise_of(i)});
  early_[i] = weight;
  double* const* row = one.links.from();
  for (const std::size_t other : one.partners) {
    combine(*row, n_, {noise_of(other)});
    early_links_.push_back({i, other, *row++});
  }
  for (const Argument& other : one.values) {
    combine(*row, n_, {{1, early->span, tangent->slopes[other.slope]}});
    (modes_.centred ? present_links_ : early_links_).push_back({i, other.component, *row++});
  }
}

/// The rate at which the weights' second moments grow, by the power method. No choice of the components'
/// units changes it.
double BackwardStep::weight_variance() {
  constexpr int kRounds = 12;  // a multiple of the length of short cycles
  const std::size_t count = components_.size();
  if (variances_.empty()) return 0;
  if (!model_.problem->coupled) return std::ranges::max(variances_, {}, &Variance::sum).sum;
  powers_.assign(count, 1);
  double growth = 0;
  for (int round = -kRounds; round < kRounds; ++round) {
    powers_.resize(2 * count);
    for (const auto [result, argument, sum] : variances_) powers_[count + result] += sum * powers_[argument];
    powers_.erase(powers_.begin(), powers_.begin() + static_cast<std::ptrdiff_t>(count));
    const double largest = std::ranges::max(powers_);
    if (!std::isnormal(largest)) return largest;
    for (double& power : powers_) power /= largest;
    growth += round >= 0 ? std::log(largest) : 0;
  }
  return std::exp(growth / kRounds);
}

/// Sets the residual to Φ_early(b) - V, and what ω misses. Returns false in place of setting it to 0.
bool BackwardStep::start_residual(Component& one) {
  const auto& [values, tangent, early, value] = one.start;
  // ω tells how far Z and Γ are from what the hedge implies. This is the rest of the way to the driver's.
  double* gap = nullptr;
  for (const auto [component, entry, slope] : one.arguments) {
    const std::size_t row = layout_.argument(entry);
    if (one.hedges.implies(row)) continue;
    const double* const* functions = components_[component].start.values->functions;
    terms_.assign(1, {-1, functions[row]});
    one.hedges.add_implied(row, functions, terms_);
    combine(shared_[kSpare], n_, terms_);
    terms_.assign(1, {1, shared_[kSpare], tangent->slopes[slope]});
    if (gap != nullptr) terms_.push_back({1, gap});
    gap = one.own[kResidual];
    combine(gap, n_, terms_);
  }
  terms_.clear();
  if (value != early->y) terms_.insert(terms_.end(), {{1, early->y}, {-1, value}});
  if (gap != nullptr) terms_.push_back({1, gap, early->span});
  if (!terms_.empty()) combine(one.own[kResidual], n_, terms_);
  return !terms_.empty();
}

/// All components sample the same paths.
void BackwardStep::weigh_rule(Component& one, std::size_t k) {
  const std::span<const int> paths = one.sampler->paths();
  const double factor = rule_time_ / ((1 - late_share(model_, modes_, k)) * model_.step(k));
  const double* span = one.start.early->span;
  one.rule_errors.assign(paths.size(), 0);
  for (const auto [component, entry, slope] : one.arguments) {
    if (entry < layout_.brownians) continue;
    const Component& other = components_[component];
    const double* errors = other.sampler->errors(entry - layout_.brownians);
    const double* slopes = one.start.tangent->slopes[slope];
    // Where a step is too long for the integrand, the rule's Γ was scaled down on purpose.
    const double* resolved =
        layout_.curved ? other.start.values->functions[layout_.resolved()] : shared_[kOnes];
    for (std::size_t i = 0; i < paths.size(); ++i)
      one.rule_errors[i] += factor * span[paths[i]] * slopes[paths[i]] * errors[i] * resolved[paths[i]];
  }
}

/// Under exact steps, Γ is E[(A - b) ΔM] / Δt for any length of the step, if it is linear in y. The
/// innovation lacks the hedge of that, whose share only a linear hedge at its own nodes tells exactly.
void BackwardStep::set_first_gamma(Component& one) {
  const auto& [values, tangent, early, value] = one.start;
  const Plan& plan = model_.plan;
  const bool unhedged = plan.exact_steps && (modes_.centred || plan.scalar) &&
                        (layout_.slopes == 0 || (sampled_ && model_.problem->has_vector_sizes));
  for (std::size_t j = 0; j < layout_.gammas; ++j) {
    const std::size_t row = layout_.first_gamma() + j;
    double* gamma = one.first_gamma[j];
    terms_.clear();
    if (unhedged) {
      terms_.push_back({1 / model_.step(values->k), one.own[kHedge], one.increments[row]});
      if (sampled_)
        terms_.insert(terms_.end(), {{1, values->functions[row]}, {-1, one.sampler->linear_part(j)}});
    } else {
      one.hedges.add_implied(row, values->functions, terms_);
    }
    combine(gamma, n_, terms_);
    for (std::size_t i = 0; sampled_ && i < one.sampler->paths().size(); ++i)
      gamma[one.sampler->paths()[i]] += one.sampler->errors(j)[i];
    // V holds Φ_early, and the mean does not.
    const bool grown = plan.exact_steps && (modes_.centred || unhedged);
    combine(gamma, n_, {{model_.step(values->k) / (grown ? early->growth[0] : 1), gamma}});
  }
}

/// Finds V at time k, before the obstacle, and what the next step can use of that.
void BackwardStep::reach(std::size_t k) {
  const bool for_driver = modes_.training && late_share(model_, modes_, k - 1) > 0;
  for (Component& one : components_) one.end = {};
  if (k < model_.steps() &&
      (for_driver || !(modes_.training || readers_[0].integrator->reads_later_value()))) {
    const std::vector<SliceValues>& visited =
        readers_.visit(k, ends_.states(), n_, for_driver ? Detail::driver : detail(k, false));
    for (std::size_t i = 0; Component& one : components_) {
      auto& [values, tangent, early, value] = one.end;
      value = values.emplace(visited[i++]).at.y;
      if (modes_.centred) continue;
      tangent = linearise(one, *values, false);
      early = one.reader.flow_early(k, *tangent, value);
      value = early->y;
    }
    return;
  }
  Evaluator& evaluator = readers_[0].evaluator;
  evaluator.visit(k, ends_.states(), n_);
  if (k == model_.steps()) {
    evaluator.solutions(later_.data());
  } else {
    evaluator.going_on(later_.data());
  }
  for (Component& one : components_) one.end.value = one.own[kLater];
}

/// Just before the end of step k, at which Z, Γ or the driver jump.
Tangent BackwardStep::linearise_at_end(std::size_t i, std::size_t k) {
  constexpr double kBefore = 1e-11;  // as a share of the horizon; see settle_breaks
  Component& one = components_[i];
  const Times& grid = model_.level.grid;
  if (i == 0) fill(shared_[kTime], n_, grid[k + 1] - (kBefore * grid.back()));
  one.others.clear();
  for (const auto [other, entry] : one.hedges.problem().couplings)
    one.others.push_back(entry == 0 ? outcomes_[other].later : components_[other].held[entry - 1]);
  return one.reader.driver.linearise(
      {n_, shared_[kTime], ends_.states_before(), outcomes_[i].later, one.held.from(),
       one.held.from(layout_.brownians), one.start.values->at.drift_bound, one.others.data()},
      one.values.empty() ? Slopes::in_y : Slopes::all);
}

void BackwardStep::flow_late(std::size_t i, std::size_t k) {
  constexpr double kRounding = 1e-10;
  Component& one = components_[i];
  const bool continuous = model_.continuous(k + 1);
  if (continuous) one.end.tangent = linearise(one, *one.end.values, false);
  const Tangent tangent = continuous ? *one.end.tangent : linearise_at_end(i, k);
  const Flow& late = outcomes_[i].late.emplace(one.reader.flow_late(k, tangent, outcomes_[i].later));
  if (continuous && one.reader.policy->drift_in_driver() == nullptr &&
      std::abs((model_.step(k + 1) / model_.step(k)) - 1) < kRounding)
    one.end.early = late;
  late_[i] = late.growth;
  if (!model_.problem->coupled) {
    combine(one.own[kWeight], n_, {{1, early_[i], late.growth}});
    early_[i] = one.own[kWeight];
  }
  for (double* const* row = one.links.from(one.partners.size() + one.values.size());
       const Argument& other : one.values) {
    combine(*row, n_, {{1, late.span, tangent.slopes[other.slope]}});
    late_links_.push_back({i, other.component, *row++});
  }
}

/// Adds c (A - b - H) to the residual, and keeps that difference where links will read it.
void BackwardStep::finish_residual(std::size_t i, std::size_t k, bool innovates) {
  Component& one = components_[i];
  const Outcome& outcome = outcomes_[i];
  const double* target = ends_.with_exits(i, outcome.late ? outcome.late->y : outcome.later, shared_[kSpare]);
  double* expected = one.own[kExpected];
  double* residual = one.own[kResidual];
  terms_ = {{1, one.own[kFactor], target}, {-1, one.own[kFactor], expected}};
  if (one.started) terms_.push_back({1, residual});
  combine(residual, n_, terms_);
  for (std::size_t j = 0; sampled_ && j < one.rule_errors.size(); ++j)
    residual[one.sampler->paths()[j]] += one.rule_errors[j];
  if (flows_) one.reader.integrator->add_remainder(*one.start.tangent, model_.step(k), target, residual);
  if (double* innovation = one.own[kInnovation]; innovates)
    combine(innovation, n_, {{1, innovation}, {1, target}, {-1, expected}});
  if (!early_links_.empty() && !modes_.centred) combine(expected, n_, {{1, target}, {-1, expected}});
}

/// Where b is the mean, the links carry the others' A - b - H. Where it is V, they carry their residuals.
void BackwardStep::couple_residuals() {
  const std::vector<Link>& links = modes_.centred ? present_links_ : early_links_;
  for (std::size_t i = 0; modes_.centred && !links.empty() && i < components_.size(); ++i)
    std::copy_n(residuals_[i], n_, components_[i].own[kExpected]);
  for (const auto [result, argument, slope] : links) {
    double* residual = components_[result].own[kResidual];
    combine(residual, n_, {{1, residual}, {1, slope, components_[argument].own[kExpected]}});
  }
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): the call uses it up
BackwardStep::Arrival BackwardStep::arrive(Departure departure, Interval range) {
  const Token& token = departure.token;
  const std::size_t k = token.k_;
  const std::size_t count = components_.size();
  const double share = late_share(model_, modes_, k);
  const bool innovates = token.first_ && (!modes_.centred || model_.plan.exact_steps);
  for (std::vector<Link>* links : {&present_links_, &early_links_, &late_links_}) links->clear();

  // First all that reads the start of the step, whose rows its end takes over.
  increments_.finish();
  for (Component& one : components_) close_hedge(one, token.first_, innovates);
  const double* ratio = readers_[0].policy->likelihood_ratio(increments_.rows(), n_);
  for (Component& one : components_) weigh_jumps(one);
  ends_.follow(k);
  variances_.clear();
  for (std::size_t i = 0; i < count; ++i) {
    Component& one = components_[i];
    weigh(i, token, ratio);
    one.started = start_residual(one);
    if (sampled_) weigh_rule(one, k);
    if (token.first_ && !modes_.training) set_first_gamma(one);
    if (one.start.tangent)
      ends_.add_driver(i, *one.start.tangent, 1 - share, one.reader.policy->drift_in_driver());
    for (std::size_t j = 0; !model_.continuous(k + 1) && j < one.held.size(); ++j)
      std::copy_n(one.start.values->functions[layout_.argument(j)], n_, one.held[j]);
  }

  reach(k + 1);
  const bool changed = range.bounded() || model_.exercise[k + 1] || model_.exercise_before[k + 1];
  for (std::size_t i = 0; i < count; ++i) {
    const Component& one = components_[i];
    double* own = later_[i];
    if (changed && one.end.value != own) std::copy_n(one.end.value, n_, own);
    for (std::size_t p = 0; range.bounded() && p < n_; ++p) own[p] = range.clamp(own[p]);
    outcomes_[i] = {innovates ? one.own[kInnovation] : nullptr,
                    one.first_gamma.from(),
                    changed ? own : one.end.value,
                    std::nullopt,
                    one.increments.data(),
                    one.start.values->functions};
  }
  std::optional<Decision> decision;
  std::optional<Decision> before_events;
  if (model_.exercise[k + 1] && k + 1 < model_.steps())
    decision = readers_[0].evaluator.decide(later_.data(), model_.slices[k + 1].floor, !modes_.training);
  if (model_.exercise_before[k + 1])
    before_events = ends_.decide_before_events(later_.data(), !modes_.training);
  for (std::size_t i = 0; share > 0 && i < count; ++i) flow_late(i, k);
  for (std::size_t i = 0; i < count; ++i) finish_residual(i, k, innovates);
  couple_residuals();

  weights_.clear();
  if (!present_links_.empty()) weights_.push_back({nullptr, present_links_});
  weights_.push_back({early_.data(), early_links_});
  if (share > 0 && model_.problem->coupled) weights_.push_back({late_.data(), late_links_});
  return {residuals_.data(), hedges_.data(), outcomes_, weights_,
          weight_variance(), before_events,  decision,  {k + 1, false}};
}

// NOLINTEND(bugprone-unchecked-optional-access)

}  // namespace levyfbsde::detail
