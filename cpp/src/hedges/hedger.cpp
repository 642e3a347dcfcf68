#include "hedges/hedger.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

Hedger::Hedger(const Hedges& hedges, std::size_t width)
    : hedges_(hedges), width_(width), scratch_(ScalarHedge::kScratchRows, width) {}

void Hedger::open(std::size_t k, const Evaluator& evaluator, const double* const* coefficients,
                  std::size_t n) {
  k_ = k;
  n_ = n;
  coefficients_ = coefficients;
  bent_ = false;
  if (hedges_.model->scalar()) std::copy_n(evaluator.inputs()[1], n, scratch_[0]);
}

void Hedger::bend(const Evaluator& evaluator, double step) {
  const Problem& problem = *hedges_.model->problem;
  const std::size_t brownians = hedges_.layout.brownians;
  if (!moved_) {
    moved_.emplace(*hedges_.model, width_);
    states_ = Rows(problem.dimension(), width_);
    along_ = Rows(brownians, width_);
    second_ = Rows(brownians, width_);
  }
  const double* const* z = coefficients_;
  double* inverse = scratch_[0];
  terms_.clear();
  for (std::size_t j = 0; j < brownians; ++j) terms_.push_back({1, z[j], z[j]});
  combine(inverse, n_, terms_, 1e-290);
  for (std::size_t p = 0; p < n_; ++p) inverse[p] = 1 / std::sqrt(inverse[p]);
  const double distance = 0.3 * std::sqrt(step);
  for (int i = 0; i < problem.dimension(); ++i) std::copy_n(evaluator.inputs()[1 + i], n_, states_[i]);
  for (std::size_t j = 0; j < brownians; ++j) {
    combine(along_[j], n_, {{1, z[j], inverse}});
    for (const Loading& loading : problem.diffusion[j]) {
      double* x = states_[loading.component];
      combine(x, n_, {{1, x}, evaluator.times(loading, along_[j], distance)});
    }
  }
  for (int i = 0; i < problem.dimension(); ++i) {
    const Interval bounds = problem.dynamics.bounds[i];
    for (std::size_t p = 0; bounds.bounded() && p < n_; ++p) states_[i][p] = bounds.clamp(states_[i][p]);
  }
  moved_->visit(k_, states_.from(), n_);
  double* const* gradient = moved_->differentiate(hedges_.function, scratch_[0]);
  // The shock of a proportional component is that of its logarithm, in which y bends more.
  for (int i = 0; hedges_.layout.shocks > 0 && i < problem.dimension(); ++i) {
    const double* x = evaluator.inputs()[1 + i];
    for (std::size_t p = 0; problem.dynamics.proportional[i] && p < n_; ++p)
      gradient[i][p] *= x[p] != 0 ? states_[i][p] / x[p] : 1;
  }
  for (std::size_t j = 0; j < brownians; ++j) {
    terms_.assign(1, {-1 / distance, z[j]});
    for (const Loading& loading : problem.diffusion[j])
      terms_.push_back(evaluator.times(loading, gradient[loading.component], 1 / distance));
    combine(second_[j], n_, terms_);
  }
  bent_ = true;
}

void Hedger::close(const StepIncrements& noise, double step, double* out) {
  const double* const* increments = noise.rows;
  const IncrementLayout& layout = hedges_.layout;
  if (hedges_.model->scalar()) return hedges_.scalar[k_]->evaluate(noise, step, scratch_, out, n_);
  terms_.clear();
  for (std::size_t i = layout.shocks > 0 ? layout.brownians : 0; i < layout.hedges; ++i)
    terms_.push_back({1, coefficients_[i], increments[i]});
  combine(out, n_, terms_);
  if (!bent_) return;
  const auto inner = [&](double* result, const double* const* a, const double* const* b) {
    terms_.clear();
    for (std::size_t j = 0; j < layout.brownians; ++j) terms_.push_back({1, a[j], b[j]});
    combine(result, n_, terms_);
    return result;
  };
  // With u = Z / |Z| and the Hessian H: (u ΔB) (H u ΔB) - (u H u) ((u ΔB)² + Δt) / 2.
  const double* lead = inner(scratch_[0], along_.from(), increments);
  double* rest = inner(scratch_[1], second_.from(), increments);
  const double* own = inner(scratch_[2], along_.from(), second_.from());
  combine(rest, n_, {{1, rest}, {-0.5, own, lead}});
  combine(out, n_, {{1, out}, {1, lead, rest}, {-step / 2, own}});
}

}  // namespace levyfbsde::detail
