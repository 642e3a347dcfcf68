#include "model/evaluator.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

Evaluator::Evaluator(const Model& model, std::size_t width, std::size_t component)
    : workspace(width),
      outside(*model.problem, width),
      decider(*model.problem->obstacles, model.problem->dimension(), width),
      model_(model),
      problem_(*model.problem),
      width_(width),
      inputs_(1 + problem_.dimension()),
      own_(2, width),
      feature_rows_(model.features.plain ? 0 : model.features.count(), width) {
  select(component);
}

void Evaluator::visit(std::size_t k, const Features* features, const double* const* x, std::size_t n) {
  k_ = k;
  n_ = n;
  solved_ = false;
  const int d = problem_.dimension();
  fill(own_[0], n, model_.level.grid[k]);
  inputs_[0] = own_[0];
  std::copy_n(x, d, inputs_.begin() + 1);
  used_ = features != nullptr ? features : &model_.features;
  if (used_->plain) return features_.assign(x, x + d);
  evaluate_checked(*used_->function, inputs(), feature_rows_.from(), n, model_.level.grid[k], d);
  features_.assign(feature_rows_.from(), feature_rows_.from(feature_rows_.size()));
  if (!used_->learned) return;
  if (!learned_rows_) learned_rows_ = std::make_unique<LearnedFeatures::Scratch>(d, width_);
  used_->learned->evaluate(x, feature_rows_.from(used_->first_learned()), n, *learned_rows_, workspace);
}

void Evaluator::visit_with(const Evaluator& other) {
  k_ = other.k_;
  n_ = other.n_;
  inputs_ = other.inputs_;
  features_ = other.features_;
}

void Evaluator::value(std::size_t function, double* out) {
  model_.slices[k_].space->evaluate(coefficients(function), features(), out, nullptr, n_, workspace);
}

void Evaluator::values(std::size_t function, double* const* out) {
  const Slice& slice = model_.slices[k_];
  functions_.clear();
  for (std::size_t i = 0; i < problem_.components(); ++i) functions_.push_back(&slice.of(i)[function]);
  slice.space->evaluate_all(functions_, features(), out, n_, workspace);
}

void Evaluator::going_on(double* const* out) {
  if (k_ < model_.steps()) return values(kValue, out);
  evaluate_checked(*problem_.whole->terminal, inputs() + 1, out, n_, model_.level.grid.back(),
                   problem_.dimension());
}

void Evaluator::solutions(double* const* out) {
  going_on(out);
  if (model_.exercise[k_]) decide(out);
}

void Evaluator::solutions_before(std::size_t k, const double* const* x, std::size_t n, double* const* out,
                                 bool decides) {
  if (!problem_.interrupted()) {
    visit(k, x, n);
    return solutions(out);
  }
  const int d = problem_.dimension();
  const Rows rows(1 + (2 * d), n);  // t, x, and spare ones
  fill(rows[0], n, model_.level.grid[k]);
  for (int i = 0; i < d; ++i) std::copy_n(x[i], n, rows[1 + i]);
  apply_events(model_.due(k), problem_.dynamics.bounds, rows.from(), rows.from(1 + d), n);
  // The functions are read at x0 in place of a point outside, where they need not be defined.
  const std::span<const int> places =
      model_.monitored(k) ? outside.find(rows.from(), n) : std::span<const int>();
  std::vector<double> exits;
  for (std::size_t i = 0; !places.empty() && i < problem_.components(); ++i) {
    const double* found = outside.at(problem_.component(i).equation.boundary, rows.from(), places);
    exits.insert(exits.end(), found, found + places.size());
  }
  for (const int p : places) {
    for (int i = 0; i < d; ++i) rows[1 + i][p] = problem_.equation.forward.x0[i];
  }
  visit(k, rows.from(1), n);
  solutions(out);
  for (std::size_t j = 0; j < exits.size(); ++j) out[j / places.size()][places[j % places.size()]] = exits[j];
  std::copy_n(x, d, inputs_.begin() + 1);
  if (decides && model_.exercise_before[k]) decide(out);
}

template <class Find>
void Evaluator::mix(double* out, const Find& find) {
  if (components_.size() == 0) components_ = Rows(problem_.components(), width_);
  find(components_.from());
  terms_.clear();
  for (std::size_t i = 0; i < components_.size(); ++i)
    terms_.push_back({problem_.mixture[i], components_[i]});
  combine(out, n_, terms_);
}

void Evaluator::solution(double* out) {
  mix(out, [&](double* const* rows) { solutions(rows); });
}

void Evaluator::solution_before(std::size_t k, const double* const* x, std::size_t n, double* out) {
  mix(out, [&](double* const* rows) { solutions_before(k, x, n, rows); });
}

void Evaluator::read_for_feedback(std::size_t k, const double* const* point, std::size_t n, bool lands,
                                  double* const* out) {
  const int d = problem_.dimension();
  visit(k, point + 1, n);
  const auto places = lands && problem_.dynamics.watched() ? outside.find(point, n) : std::span<const int>();
  for (std::size_t c = 0; c < problem_.components(); ++c, out += 1 + d) {
    select(c);
    double* level = out[0] != nullptr ? out[0] : own_[1];
    if (std::any_of(out + 1, out + 1 + d, std::identity())) {
      differentiate(kValue, level);
    } else if (out[0] != nullptr) {
      value(kValue, level);
    }
    for (int i = 0; i < d; ++i) {
      if (out[1 + i] == nullptr) continue;
      copy_gradient(i, out[1 + i]);
      for (const int p : places) out[1 + i][p] = 0;
    }
    if (places.empty()) continue;
    for (const double* boundary = outside.boundary(point, places); const int p : places)
      level[p] = *boundary++;
  }
}

FeedbackRule& Evaluator::feedback() {
  if (feedback_source_ != nullptr) return feedback_source_->feedback();
  if (!rule_) {
    displaced_ = std::make_unique<Evaluator>(model_, width_);
    rule_ = std::make_unique<FeedbackRule>(
        model_.hamiltonian(instantaneous),
        [this](auto... given) { displaced_->read_for_feedback(k_, given...); }, width_);
  }
  if (!std::exchange(solved_, true))
    rule_->solve(inputs(), model_.slices[k_].scales, model_.step(std::min(k_, model_.steps() - 1)), n_);
  return *rule_;
}

void Evaluator::load_coefficients(bool strict) {
  strict_ = strict;
  if (problem_.feedback) {
    state_ = inputs_;
    const double* const* held = feedback().held();
    state_.insert(state_.end(), held, held + problem_.feedback->size());
  }
  if (sources_.size() < problem_.sources) sources_ = Rows(problem_.sources, width_);
  double* const* sources = sources_.from();
  const auto computed = [](const Entry& entry) { return entry.source >= 0; };
  for (const Block& block : problem_.stepped().blocks) {
    if (std::ranges::any_of(block.diffusion, computed) || std::ranges::any_of(block.jump, computed)) {
      arguments_.assign(1, inputs_[0]);
      for (const int i : block.components) arguments_.push_back(state()[1 + i]);
      block.evaluate(arguments_.data(), sources, n_);
      for (std::size_t s = 0; strict && s < block.names.size(); ++s) {
        if (const std::size_t p = first_not_finite(sources[s], n_); p < n_) {
          report_not_finite(block.names[s], sources[s][p], inputs_[0][p], inputs() + 1, problem_.dimension(),
                            p);
        }
      }
    }
    sources += block.names.size();
  }
}

double* const* Evaluator::differentiate(const Coefficients& function, double* value) {
  const Features& features = *used_;
  if (gradients_.size() == 0)
    gradients_ = Rows(features.count() + (features.plain ? 0 : problem_.dimension()), width_);
  model_.slices[k_].space->evaluate(function, features_.data(), value, gradients_.from(), n_, workspace);
  double* const* gradient = gradients_.from(features.plain ? 0 : features.count());
  if (!features.plain) {
    arguments_ = inputs_;
    arguments_.insert(arguments_.end(), gradients_.from(), gradient);
    features.gradient->evaluate(arguments_.data(), gradient, n_);
  }
  if (features.learned)
    features.learned->add_gradient(gradients_.from(features.first_learned()), gradient, n_, *learned_rows_);
  return gradient_ = gradient;
}

void Evaluator::diffuse(std::size_t function, double* value, double* const* z) {
  const double* const* gradient = differentiate(function, value);
  for (const std::vector<Loading>& loadings : problem_.diffusion) {
    terms_.clear();
    for (const Loading& loading : loadings) terms_.push_back(times(loading, gradient[loading.component]));
    combine(*z++, n_, terms_);
  }
}

}  // namespace levyfbsde::detail
