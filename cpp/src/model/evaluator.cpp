#include "model/evaluator.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "runtime/parallel.hpp"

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
      model_(model),
      problem_(*model.problem),
      width_(width),
      inputs_(1 + problem_.dimension()),
      own_(2, width),
      feature_rows_(model.features.plain ? 0 : model.features.count(), width) {}

void Evaluator::visit(std::size_t k, const double* const* x, std::size_t n) {
  k_ = k;
  n_ = n;
  const int d = problem_.dimension();
  fill(own_[0], n, model_.level.grid[k]);
  inputs_[0] = own_[0];
  std::copy_n(x, d, inputs_.begin() + 1);
  used_ = model_.slices[k].features ? model_.slices[k].features.get() : &model_.features;
  if (used_->plain) return features_.assign(x, x + d);
  evaluate_checked(*used_->function, inputs(), feature_rows_.from(), n, model_.level.grid[k], d);
  features_.assign(feature_rows_.from(), feature_rows_.from(feature_rows_.size()));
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
    value(Slice::kValue, out);
  }
  if (!model_.exercise[k_]) return;
  double* reward = own_[1];
  obstacle(reward);
  for (std::size_t p = 0; p < n_; ++p) out[p] = std::max(out[p], reward[p]);
}

void Evaluator::load_coefficients(bool strict) {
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

const double* const* Evaluator::differentiate(std::size_t function, double* value) {
  const Features& features = *used_;
  if (gradients_.size() == 0)
    gradients_ = Rows(features.count() + (features.plain ? 0 : problem_.dimension()), width_);
  const Slice& slice = model_.slices[k_];
  slice.space->evaluate(slice.functions[function], features_.data(), value, gradients_.from(), n_, workspace);
  double* const* gradient = gradients_.from(features.plain ? 0 : features.count());
  if (!features.plain) {
    arguments_ = inputs_;
    arguments_.insert(arguments_.end(), gradients_.from(), gradient);
    features.gradient->evaluate(arguments_.data(), gradient, n_);
  }
  return gradient;
}

void Evaluator::diffuse(std::size_t function, double* value, double* const* z) {
  const double* const* gradient = differentiate(function, value);
  for (const std::vector<Loading>& loadings : problem_.diffusion) {
    terms_.clear();
    for (const Loading& loading : loadings) terms_.push_back(times(loading, gradient[loading.component]));
    combine(*z++, n_, terms_);
  }
}

/// Sets the last rows of `amounts_` to the features that each measure's jump of size q changes.
void Evaluator::move_features(const std::vector<JumpRule>& rules, std::size_t q) {
  double* const* row = amounts_.from();
  arguments_ = inputs_;
  for (std::size_t j = 0; j < rules.size(); ++j) {
    for (const Loading& loading : problem_.jump[j]) {
      const double amount = rules[j].sizes[q] * loading.value;
      if (loading.source < 0) {
        fill(*row, n_, amount);
      } else {
        combine(*row, n_, {{amount, sources_[loading.source]}});
      }
      arguments_.push_back(*row++);
    }
  }
  const Function& moved = *used_->jumped.function;
  moved.evaluate(arguments_.data(), amounts_.from(amounts_.size() - moved.outputs()), n_);
}

void Evaluator::land(std::size_t function, const double* value, const std::vector<JumpRule>& rules) {
  const std::size_t nodes = nodes_ = rules[0].sizes.size();
  const auto& [moved, changed] = used_->jumped;
  if (const std::size_t rows = moved->inputs() - inputs_.size() + moved->outputs(); amounts_.size() < rows)
    amounts_ = Rows(rows, width_);
  if (jumped_.size() < (1 + nodes) * rules.size()) jumped_ = Rows((1 + nodes) * rules.size(), width_);
  const Space& space = *model_.slices[k_].space;
  const Coefficients& coefficients = model_.slices[k_].functions[function];
  at_rest_.assign(rules.size(), value);
  for (std::size_t q = 0; q < nodes; ++q) {
    move_features(rules, q);
    double* const* row = amounts_.from(amounts_.size() - moved->outputs());
    arguments_ = features_;
    for (std::size_t j = 0; j < rules.size(); ++j) {
      checkpoint();
      double* const* own = jumped_.from(j * (1 + nodes));
      double* out = own[1 + q];
      for (const int f : changed[j]) arguments_[f] = *row++;
      const bool part = space.evaluate_part(coefficients, arguments_.data(), changed[j], out, n_, workspace);
      for (const int f : changed[j]) arguments_[f] = features_[f];
      if (part && q == 0) {
        space.evaluate_part(coefficients, features(), changed[j], own[0], n_, workspace);
        at_rest_[j] = own[0];
      }
      // A node can lie where no path goes and a feature is not defined.
      for (std::size_t p = first_not_finite(out, n_); p < n_; ++p)
        out[p] = std::isfinite(out[p]) ? out[p] : at_rest_[j][p];
    }
  }
}

void Evaluator::jump(std::size_t function, const double* value, const std::vector<JumpRule>& rules,
                     double* const* hedges, double* const* gamma) {
  if (rules.empty()) return;
  land(function, value, rules);
  for (std::size_t j = 0; j < rules.size(); ++j) {
    const auto integrate = [&](const std::vector<double>& weights, double* out) {
      terms_.assign(1, {0, at_rest_[j]});
      for (std::size_t q = 0; q < nodes_; ++q) {
        terms_.push_back({weights[q], landed(j)[q]});
        terms_[0].k -= weights[q];
      }
      combine(out, n_, terms_);
    };
    for (const std::vector<double>& weights : rules[j].hedges) integrate(weights, *hedges++);
    if (gamma != nullptr) integrate(rules[j].gamma, gamma[j]);
  }
}

}  // namespace levyfbsde::detail
