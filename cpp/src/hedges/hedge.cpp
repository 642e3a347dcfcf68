#include "hedges/hedge.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "hedges/hedges.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

class LinearHedge : public Hedge {
 public:
  explicit LinearHedge(const Hedges& hedges) : layout_(hedges.layout) {}

  void close(const HedgeStart& start, const StepIncrements& noise, double* out) override {
    inner(out, start.functions, noise.rows, layout_.shocks > 0 ? layout_.brownians : 0, layout_.hedges,
          start.n);
  }

 protected:
  double* inner(double* out, const double* const* a, const double* const* b, std::size_t first,
                std::size_t last, std::size_t n) {
    terms_.clear();
    for (std::size_t i = first; i < last; ++i) terms_.push_back({1, a[i], b[i]});
    combine(out, n, terms_);
    return out;
  }

  const IncrementLayout& layout_;
  std::vector<Term> terms_;
};

class QuadraticHedge final : public LinearHedge {
 public:
  QuadraticHedge(const Hedges& hedges, std::size_t width)
      : LinearHedge(hedges),
        model_(*hedges.model),
        moved_(model_, width),
        states_(model_.problem->dimension(), width),
        along_(layout_.brownians, width),
        second_(layout_.brownians, width),
        spare_(3, width) {}

  void open(const HedgeStart& start, const Evaluator& evaluator) override {
    constexpr double kDeviations = 0.3;  // of a step's noise: far enough to smooth the fit's ripples over
    constexpr double kTiny = 1e-290;     // keeps a Z of 0 from dividing
    const Problem& problem = *model_.problem;
    const std::size_t n = start.n;
    const double* const* z = start.functions;
    double* inverse = inner(spare_[0], z, z, 0, layout_.brownians, n);
    for (std::size_t p = 0; p < n; ++p) inverse[p] = 1 / std::sqrt(inverse[p] + kTiny);
    const double distance = kDeviations * std::sqrt(start.step);
    for (int i = 0; i < problem.dimension(); ++i) std::copy_n(evaluator.inputs()[1 + i], n, states_[i]);
    for (std::size_t j = 0; j < layout_.brownians; ++j) {
      combine(along_[j], n, {{1, z[j], inverse}});
      for (const Loading& loading : problem.diffusion[j]) {
        double* x = states_[loading.component];
        combine(x, n, {{1, x}, evaluator.times(loading, along_[j], distance)});
      }
    }
    for (int i = 0; i < problem.dimension(); ++i) {
      const Interval bounds = problem.dynamics.bounds[i];
      for (std::size_t p = 0; bounds.bounded() && p < n; ++p) states_[i][p] = bounds.clamp(states_[i][p]);
    }
    moved_.visit(start.slice, states_.from(), n);
    double* const* gradient = moved_.differentiate(model_.plan.function, spare_[0]);
    // The shock of a proportional component is that of its logarithm, in which y curves more.
    for (int i = 0; layout_.shocks > 0 && i < problem.dimension(); ++i) {
      const double* x = evaluator.inputs()[1 + i];
      for (std::size_t p = 0; problem.dynamics.proportional[i] && p < n; ++p)
        gradient[i][p] *= x[p] != 0 ? states_[i][p] / x[p] : 1;
    }
    for (std::size_t j = 0; j < layout_.brownians; ++j) {
      terms_.assign(1, {-1 / distance, z[j]});
      for (const Loading& loading : problem.diffusion[j])
        terms_.push_back(evaluator.times(loading, gradient[loading.component], 1 / distance));
      combine(second_[j], n, terms_);
    }
  }

  /// With u = Z / |Z| and the Hessian H, it adds (u ΔB) (H u ΔB) - (u H u) ((u ΔB)² + Δt) / 2.
  void close(const HedgeStart& start, const StepIncrements& noise, double* out) override {
    LinearHedge::close(start, noise, out);
    const std::size_t n = start.n;
    const double* lead = inner(spare_[0], along_.from(), noise.rows, 0, layout_.brownians, n);
    double* rest = inner(spare_[1], second_.from(), noise.rows, 0, layout_.brownians, n);
    const double* own = inner(spare_[2], along_.from(), second_.from(), 0, layout_.brownians, n);
    combine(rest, n, {{1, rest}, {-0.5, own, lead}});
    combine(out, n, {{1, out}, {1, lead, rest}, {-start.step / 2, own}});
  }

 private:
  const Model& model_;
  Evaluator moved_;
  Rows states_;
  Rows along_;   // u
  Rows second_;  // H u
  Rows spare_;
};

class TabulatedHedge final : public Hedge {
 public:
  TabulatedHedge(const Hedges& hedges, std::size_t width)
      : hedges_(hedges), scratch_(ScalarHedge::kScratchRows, width) {}

  void open(const HedgeStart& start, const Evaluator& evaluator) override {
    std::copy_n(evaluator.inputs()[1], start.n, scratch_[0]);
  }
  void close(const HedgeStart& start, const StepIncrements& noise, double* out) override {
    hedges_.scalar[start.slice]->evaluate(noise, start.step, scratch_, out, start.n);
  }

 private:
  const Hedges& hedges_;
  Rows scratch_;
};

}  // namespace

std::unique_ptr<Hedge> make_linear_hedge(const Hedges& hedges) {
  return std::make_unique<LinearHedge>(hedges);
}

std::unique_ptr<Hedge> make_quadratic_hedge(const Hedges& hedges, std::size_t width) {
  return std::make_unique<QuadraticHedge>(hedges, width);
}

std::unique_ptr<Hedge> make_scalar_hedge(const Hedges& hedges, std::size_t width) {
  return std::make_unique<TabulatedHedge>(hedges, width);
}

}  // namespace levyfbsde::detail
