#include "model/evaluator.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

void evaluate_obstacle(const Problem& problem, const double* const* inputs, double* out, std::size_t n) {
  problem.equation.obstacle->evaluate(inputs, &out, n);
  for (std::size_t p = first_not_finite(out, n); p < n; ++p) {
    if (!(out[p] < std::numeric_limits<double>::infinity()))
      report_not_finite("obstacle", out[p], inputs[0][p], inputs + 1, problem.dimension(), p);
  }
}

Evaluator::Evaluator(const Model& model, std::size_t width)
    : workspace(width),
      outside(*model.problem, width),
      model_(model),
      problem_(*model.problem),
      width_(width),
      inputs_(1 + problem_.dimension()),
      own_(2, width),
      feature_rows_(model.features.plain ? 0 : model.features.count(), width) {}

void Evaluator::visit(std::size_t k, const Features* features, const double* const* x, std::size_t n) {
  k_ = k;
  n_ = n;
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

void Evaluator::value(std::size_t function, double* out) {
  const Slice& slice = model_.slices[k_];
  slice.space->evaluate(slice.functions[function], features(), out, nullptr, n_, workspace);
}

void Evaluator::obstacle(double* out) { evaluate_obstacle(problem_, inputs(), out, n_); }

void Evaluator::terminal(double* out) {
  evaluate_checked(*problem_.equation.terminal, inputs() + 1, &out, n_, model_.level.grid.back(),
                   problem_.dimension());
}

void Evaluator::solution(double* out) {
  if (k_ == model_.steps()) {
    terminal(out);
  } else {
    value(kValue, out);
  }
  if (!model_.exercise[k_]) return;
  double* reward = own_[1];
  obstacle(reward);
  for (std::size_t p = 0; p < n_; ++p) out[p] = std::max(out[p], reward[p]);
}

void Evaluator::solution_before(std::size_t k, const double* const* x, std::size_t n, double* out) {
  if (!problem_.interrupted()) {
    visit(k, x, n);
    return solution(out);
  }
  const int d = problem_.dimension();
  const Rows rows(2 + (2 * d), n);  // t, x, and spare ones
  double* reward = rows[rows.size() - 1];
  fill(rows[0], n, model_.level.grid[k]);
  for (int i = 0; i < d; ++i) std::copy_n(x[i], n, rows[1 + i]);
  if (model_.exercise_before[k]) evaluate_obstacle(problem_, rows.from(), reward, n);
  apply_events(model_.due(k), problem_.dynamics.bounds, rows.from(), rows.from(1 + d), n);
  // The functions are read at x0 in place of a point outside, where they need not be defined.
  const std::span<const int> places =
      model_.monitored(k) ? outside.find(rows.from(), n) : std::span<const int>();
  const double* values = places.empty() ? nullptr : outside.boundary(rows.from(), places);
  for (const int p : places) {
    for (int i = 0; i < d; ++i) rows[1 + i][p] = problem_.equation.forward.x0[i];
  }
  visit(k, rows.from(1), n);
  solution(out);
  for (const int p : places) out[p] = *values++;
  for (std::size_t p = 0; model_.exercise_before[k] && p < n; ++p) out[p] = std::max(out[p], reward[p]);
}

void Evaluator::load_coefficients(bool strict) {
  strict_ = strict;
  if (sources_.size() < problem_.sources) sources_ = Rows(problem_.sources, width_);
  double* const* sources = sources_.from();
  const auto computed = [](const Entry& entry) { return entry.source >= 0; };
  for (const Block& block : problem_.dynamics.blocks) {
    if (std::ranges::any_of(block.diffusion, computed) || std::ranges::any_of(block.jump, computed)) {
      arguments_.assign(1, inputs_[0]);
      for (const int i : block.components) arguments_.push_back(inputs_[1 + i]);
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
