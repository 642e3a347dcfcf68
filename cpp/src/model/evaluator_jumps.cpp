// What an Evaluator finds from the function's changes at jumps: their hedges, and Γ.
#include <algorithm>
#include <cmath>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "model/evaluator.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

void Evaluator::append_size(const JumpRule& rule, std::size_t q, std::vector<const double*>& arguments) {
  const std::size_t count = std::max<std::size_t>(rule.vectors.size(), 1);
  if (rule.rows != nullptr && q < rule.nodes()) {
    arguments.insert(arguments.end(), rule.rows, rule.rows + count);
    return;
  }
  if (sizes_.size() < count) sizes_ = Rows(count, width_);
  for (std::size_t c = 0; c < count; ++c) {
    fill(sizes_[c], n_, q >= rule.nodes() ? 0 : (rule.vectors.empty() ? rule.sizes : rule.vectors[c])[q]);
    arguments.push_back(sizes_[c]);
  }
}

void Evaluator::find_moves(std::size_t measure, const JumpRule& rule, std::size_t q, double* const* moves) {
  const std::vector<Loading>& loadings = problem_.jump[measure];
  if (q < rule.nodes() && !problem_.terms.empty()) {
    std::vector<const double*> arguments = state();
    append_size(rule, q, arguments);
    if (!loadings.empty()) problem_.terms[measure].change->evaluate(arguments.data(), moves, n_);
    return;
  }
  for (const Loading& loading : loadings) {
    const double amount = q < rule.nodes() ? rule.sizes[q] * loading.value : 0;
    if (rule.rows != nullptr && q < rule.nodes()) {
      combine(*moves++, n_, {times(loading, rule.rows[0])});
    } else if (loading.source < 0) {
      fill(*moves++, n_, amount);
    } else {
      combine(*moves++, n_, {{amount, sources_[loading.source]}});
    }
  }
}

/// Sets `amounts_` to the moves of each measure's jump at node q, and then to the features that they change.
void Evaluator::move_features(const std::vector<JumpRule>& rules, std::size_t q) {
  std::size_t count = 0;
  for (std::size_t j = 0; j < rules.size(); count += problem_.jump[j++].size())
    find_moves(j, rules[j], q, amounts_.from(count));
  arguments_ = inputs_;
  arguments_.insert(arguments_.end(), amounts_.from(), amounts_.from(count));
  used_->jumped.function->evaluate(arguments_.data(), amounts_.from(count), n_);
}

void Evaluator::move_learned(std::size_t measure, const double* const* moves) {
  const std::vector<Loading>& loadings = problem_.jump[measure];
  const bool fixed = problem_.terms.empty() &&
                     std::ranges::all_of(loadings, [](const Loading& loading) { return loading.source < 0; });
  const int first = used_->first_learned();
  const double* const* moved = used_->learned->move(
      features() + first, transformed(loadings, [](const Loading& one) { return one.component; }), moves,
      fixed ? transformed(loadings, [](const Loading& one) { return one.value; }) : std::vector<double>(), n_,
      *learned_rows_, workspace);
  for (std::size_t i = 0; i < used_->learned->count(); ++i)
    arguments_[changed_.emplace_back(first + i)] = moved[i];
}

/// `out` is the function's part after those moves, and `rest` the same part before them.
void Evaluator::leave_domain(std::size_t measure, const JumpRule& rule, const double* const* moves,
                             const double* value, const double* rest, double* out) {
  const std::vector<Loading>& loadings = problem_.jump[measure];
  if (landings_.size() < loadings.size()) landings_ = Rows(loadings.size(), width_);
  std::vector<const double*> point = inputs_;
  for (std::size_t m = 0; m < loadings.size(); ++m) {
    const double*& x = point[1 + loadings[m].component];
    combine(landings_[m], n_, {{1, x}, {1, moves[m]}});
    x = landings_[m];
  }
  const std::span<const int> places = outside.find(point.data(), n_);
  const double* values = outside.boundary(point.data(), places);
  for (std::size_t j = 0; const int p : places) {
    if (rule.stays.empty() || !rule.stays[p]) out[p] = values[j] - value[p] + rest[p];
    ++j;
  }
}

void Evaluator::land(std::size_t function, const double* value, const std::vector<JumpRule>& rules) {
  nodes_ = std::ranges::max_element(rules, {}, &JumpRule::nodes)->nodes();
  const auto& [moved, changed] = used_->jumped;
  const std::size_t all_moves = moved->inputs() - inputs_.size();
  if (amounts_.size() < all_moves + moved->outputs()) amounts_ = Rows(all_moves + moved->outputs(), width_);
  if (jumped_.size() < (1 + nodes_) * rules.size()) jumped_ = Rows((1 + nodes_) * rules.size(), width_);
  const Space& space = *model_.slices[k_].space;
  const Coefficients& coefficients = this->coefficients(function);
  at_rest_.assign(rules.size(), value);
  for (std::size_t q = 0; q < nodes_; ++q) {
    move_features(rules, q);
    double* const* moves = amounts_.from();
    double* const* row = amounts_.from(all_moves);
    arguments_ = features_;
    for (std::size_t j = 0; j < rules.size(); row += changed[j].size(), moves += problem_.jump[j++].size()) {
      if (q >= rules[j].nodes()) continue;
      checkpoint();
      double* const* own = jumped_.from(j * (1 + nodes_));
      double* out = own[1 + q];
      changed_ = changed[j];
      for (std::size_t i = 0; const int f : changed_) arguments_[f] = row[i++];
      if (used_->learned) move_learned(j, moves);
      const bool part = space.evaluate_part(coefficients, arguments_.data(), changed_, out, n_, workspace);
      for (const int f : changed_) arguments_[f] = features_[f];
      if (part && q == 0) {
        space.evaluate_part(coefficients, features(), changed_, own[0], n_, workspace);
        at_rest_[j] = own[0];
      }
      if (problem_.dynamics.watched() && std::ranges::count(rules[j].infinitesimal, q) == 0)
        leave_domain(j, rules[j], moves, value, at_rest_[j], out);
      // A node can lie where no path goes and a feature is not defined.
      for (std::size_t p = first_not_finite(out, n_); p < n_; ++p)
        out[p] = std::isfinite(out[p]) ? out[p] : at_rest_[j][p];
    }
  }
}

/// No change is larger than the range of Y. An integrand may grow so fast that one which the fit extrapolates
/// would swamp all others.
void Evaluator::apply_integrand(std::size_t measure, const JumpRule& rule, double* gamma, double* slope) {
  enum Row : std::uint8_t { kChange, kIntegrand, kSlope, kRows };
  if (integrand_rows_.size() == 0) integrand_rows_ = Rows(kRows, width_);
  double* change = integrand_rows_[kChange];
  const double span = model_.slices[k_].span;
  const bool weighs = slope != nullptr && rule.vectors.empty() && rule.variance > 0;
  const bool tilts = slope != nullptr && problem_.curved_gamma;
  const Function& integrand =
      *(weighs || tilts ? problem_.integrand_slopes[measure] : problem_.integrand(measure));
  fill(gamma, n_, 0);
  if (slope != nullptr) fill(slope, n_, 0);
  for (std::size_t i = 0; i < rule.masses.size(); ++i) {
    const std::size_t q = rule.nodes() - rule.masses.size() + i;
    combine(change, n_, {{1, landed(measure)[q]}, {-1, at_rest_[measure]}});
    for (std::size_t p = 0; p < n_; ++p) change[p] = std::min(std::max(change[p], -span), span);
    arguments_ = inputs_;
    arguments_.push_back(change);
    append_size(rule, q, arguments_);
    append_feedback(arguments_);
    integrand.evaluate(arguments_.data(), integrand_rows_.from(kIntegrand), n_);
    const double* values = integrand_rows_[kIntegrand];
    if (!combine(gamma, n_, {{1, gamma}, {rule.masses[i], values}}) && strict_) {
      const std::size_t p = first_not_finite(gamma, n_);
      report_not_finite(integrand.name(), values[p], inputs_[0][p], inputs() + 1, problem_.dimension(), p,
                        text(", change = ", change[p], ", e = ",
                             describe(sizes_.from(), std::max<std::size_t>(rule.vectors.size(), 1), p)));
    }
    if (tilts) sum_tilt(measure, i == 0, rule.masses[i], change, integrand_rows_[kSlope]);
    if (weighs)
      combine(slope, n_,
              {{1, slope}, {rule.masses[i] * rule.sizes[q] / rule.variance, integrand_rows_[kSlope]}});
  }
}

/// The change of the function for each component of a small size.
void Evaluator::hedge_vector_sizes(std::size_t measure, const JumpRule& rule, double* const* hedges) {
  arguments_ = state();
  append_size(rule, rule.nodes(), arguments_);
  for (const Loading& loading : problem_.jump[measure]) arguments_.push_back(gradient_[loading.component]);
  problem_.size_slopes[measure]->evaluate(arguments_.data(), hedges, n_);
}

void Evaluator::jump(std::size_t function, const double* value, const std::vector<JumpRule>& rules,
                     const JumpOutputs& out) {
  if (rules.empty()) return;
  land(function, value, rules);
  double* const* hedges = out.hedges;
  for (std::size_t j = 0; j < rules.size(); ++j) {
    const JumpRule& rule = rules[j];
    const auto integrate = [&](const std::vector<double>& weights, double* result) {
      terms_.assign(1, {0, at_rest_[j]});
      for (std::size_t q = 0; q < weights.size(); ++q) {
        terms_.push_back({weights[q], landed(j)[q]});
        terms_[0].k -= weights[q];
      }
      combine(result, n_, terms_);
    };
    for (const std::vector<double>& weights : rule.hedges) integrate(weights, *hedges++);
    if (hedges != nullptr && !rule.vectors.empty()) {
      hedge_vector_sizes(j, rule, hedges);
      hedges += rule.vectors.size();
    }
    if (out.gamma == nullptr) continue;
    if (problem_.equation.integrand.empty()) {
      integrate(rule.gamma, out.gamma[j]);
    } else {
      apply_integrand(j, rule, out.gamma[j], out.slopes != nullptr ? out.slopes[j] : nullptr);
    }
    if (!problem_.equation.forward.intensity) continue;
    problem_.terms[j].intensity->evaluate(state().data(), own_.from(1), n_);
    combine(out.gamma[j], n_, {{1, out.gamma[j], own_[1]}});
  }
}

}  // namespace levyfbsde::detail
