#include "hedges/hedge.hpp"

#include <algorithm>
#include <cmath>
#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "hedges/hedges.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

// Of a step's noise: a difference of gradients goes so far, which smooths the fit's ripples over.
constexpr double kDeviations = 0.3;
constexpr double kTinySquare = 1e-290;  // keeps a length of 0 from dividing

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
        moved_(model_, width, hedges.component),
        states_(model_.problem->dimension(), width),
        along_(layout_.brownians, width),
        second_(layout_.brownians, width),
        spare_(3, width) {}

  void open(const HedgeStart& start, Evaluator& evaluator) override {
    const Problem& problem = *model_.problem;
    const std::size_t n = start.n;
    const double* const* z = start.functions;
    double* inverse = inner(spare_[0], z, z, 0, layout_.brownians, n);
    for (std::size_t p = 0; p < n; ++p) inverse[p] = 1 / std::sqrt(inverse[p] + kTinySquare);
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

/// Each source s of noise moves the state by its loadings L_s times its increment ξ_s, in all by δ. With the
/// Hessian H, this adds (δ H δ - Σ q_s L_s H L_s) / 2. Here q_s is the source's quadratic variation, so the
/// mean is 0 for any H, and the square of a single jump is left to the linear hedge's powers.
class HessianHedge final : public LinearHedge {
 public:
  HessianHedge(const Hedges& hedges, std::size_t width)
      : LinearHedge(hedges),
        hedges_(hedges),
        problem_(*hedges.model->problem),
        moved_(*hedges.model, width, hedges.component),
        states_(problem_.dimension(), width),
        gradient_(problem_.dimension(), width),
        moves_(problem_.dimension(), width),
        own_(kOwnRows, width),
        drivers_(problem_.dimension()) {
    for (const std::vector<Loading>& loadings : problem_.diffusion) add_source(loadings, 1, width);
    // Under an intensity the jumps depend on the other noise, and their products have a mean.
    for (std::size_t j = 0; !problem_.equation.forward.intensity && j < layout_.measures; ++j) {
      const JumpRule& rule = hedges.rules[j];
      if (problem_.jump[j].empty() || !rule.vectors.empty() || rule.sizes.empty()) continue;
      add_source(problem_.jump[j], rule.variance / (rule.scale * rule.scale), width).measure = j;
    }
  }

  void open(const HedgeStart& start, Evaluator& evaluator) override {
    fill(own_[kOne], start.n, 1);
    for (int i = 0; i < problem_.dimension(); ++i) {
      std::copy_n(evaluator.inputs()[1 + i], start.n, states_[i]);
      evaluator.copy_gradient(i, gradient_[i]);
    }
    for (const Source& source : sources_) {
      if (source.measure) {
        load_jumps(source, evaluator, start.n);
        continue;
      }
      for (std::size_t e = 0; e < source.entries.size(); ++e)
        combine(source.loadings[e], start.n, {evaluator.times(source.entries[e], own_[kOne])});
    }
  }

  void close(const HedgeStart& start, const StepIncrements& noise, double* out) override {
    LinearHedge::close(start, noise, out);
    const std::size_t n = start.n;
    for (std::size_t s = 0; s < sources_.size(); ++s) take_noise(s, start, noise);
    for (std::size_t i = 0; i < drivers_.size(); ++i) {
      terms_.clear();
      for (const auto& [s, e] : drivers_[i])
        terms_.push_back({1, sources_[s].loadings[e], sources_[s].increment});
      combine(moves_[i], n, terms_);
    }
    for (std::size_t i = 0; i < drivers_.size(); ++i) {
      if (drivers_[i].empty()) continue;
      double* const* column = gradient_change(start, i);
      double* sum = inner(own_[kSum], moves_.from(), column, 0, drivers_.size(), n);
      combine(sum, n, {{1, sum, moves_[i]}});
      for (const auto& [s, e] : drivers_[i]) {
        const Source& source = sources_[s];
        terms_.clear();
        for (std::size_t other = 0; other < source.entries.size(); ++other)
          terms_.push_back({1, source.loadings[other], column[source.entries[other].component]});
        combine(own_[kSpare], n, terms_);
        combine(own_[kSpare], n, {{1, own_[kSpare], source.loadings[e]}});
        combine(sum, n, {{1, sum}, {-1, own_[kSpare], source.own[0]}});
      }
      for (std::size_t p = 0; p < n; ++p) out[p] += 0.5 * sum[p] / own_[kDistance][p];
    }
  }

 private:
  enum Own : std::uint8_t { kOne, kDistance, kMoved, kSum, kSpare, kOwnRows };

  struct Source {
    std::span<const Loading> entries;
    double variance;  // of ξ, for a unit of time
    Rows loadings;    // by entry
    Rows own;         // q, and a measure's ξ
    std::optional<std::size_t> measure{};
    const double* increment = nullptr;
  };

  Source& add_source(const std::vector<Loading>& entries, double variance, std::size_t width) {
    for (std::size_t e = 0; e < entries.size(); ++e)
      drivers_[entries[e].component].emplace_back(sources_.size(), e);
    return sources_.emplace_back(Source{entries, variance, Rows(entries.size(), width), Rows(2, width)});
  }

  /// A jump map is taken to be linear through the rule's node of the most typical size.
  void load_jumps(const Source& source, Evaluator& evaluator, std::size_t n) const {
    const std::size_t j = source.measure.value_or(0);
    const JumpRule& rule = hedges_.rules[j];
    const auto typical = std::ranges::min_element(
        rule.sizes, {}, [&](double e) { return std::abs(std::log(std::abs(e) / rule.scale)); });
    evaluator.find_moves(j, rule, typical - rule.sizes.begin(), source.loadings.from());
    for (std::size_t e = 0; e < source.entries.size(); ++e) {
      double* row = source.loadings[e];
      // A node can lie where the map is not defined.
      if (!combine(row, n, {{rule.scale / *typical, row}})) fill(row, n, 0);
    }
  }

  void take_noise(std::size_t s, const HedgeStart& start, const StepIncrements& noise) {
    Source& source = sources_[s];
    source.increment = source.measure ? source.own[1] : noise.rows[s];
    if (!source.measure) return fill(source.own[0], start.n, start.step);
    const std::size_t j = *source.measure;
    const double small = hedges_.rules[j].small;
    combine(source.own[0], start.n, {{1, noise.squares[j]}}, small * small * start.step);
    combine(source.own[1], start.n, {{1, noise.rows[layout_.first_power(j)]}, {1, noise.stand_ins[j]}});
  }

  /// Over the distance along component i, which it sets too.
  double* const* gradient_change(const HedgeStart& start, std::size_t i) {
    const std::size_t n = start.n;
    double* distance = own_[kDistance];
    double* moved = own_[kMoved];
    terms_.clear();
    for (const auto& [s, e] : drivers_[i]) {
      const double* loading = sources_[s].loadings[e];
      terms_.push_back({kDeviations * kDeviations * start.step * sources_[s].variance, loading, loading});
    }
    combine(distance, n, terms_, kTinySquare);
    const Interval bounds = problem_.dynamics.bounds[i];
    const double* x = states_[i];
    for (std::size_t p = 0; p < n; ++p) distance[p] = std::sqrt(distance[p]);
    combine(moved, n, {{1, x}, {1, distance}});
    for (std::size_t p = 0; bounds.bounded() && p < n; ++p) moved[p] = bounds.clamp(moved[p]);
    point_.assign(states_.from(), states_.from(states_.size()));
    point_[i] = moved;
    moved_.visit(start.slice, point_.data(), n);
    double* const* gradient = moved_.differentiate(hedges_.model->plan.function, own_[kSpare]);
    // As in the QuadraticHedge.
    for (std::size_t p = 0; layout_.shocks > 0 && problem_.dynamics.proportional[i] && p < n; ++p)
      gradient[i][p] *= x[p] != 0 ? moved[p] / x[p] : 1;
    for (std::size_t k = 0; k < states_.size(); ++k)
      combine(gradient[k], n, {{1, gradient[k]}, {-1, gradient_[k]}});
    return gradient;
  }

  const Hedges& hedges_;
  const Problem& problem_;
  Evaluator moved_;
  Rows states_;
  Rows gradient_;
  Rows moves_;  // δ
  Rows own_;
  std::vector<Source> sources_;  // the Brownian motions, and then the measures
  std::vector<std::vector<std::pair<std::size_t, std::size_t>>>
      drivers_;  // by component: a source and its entry
  std::vector<const double*> point_;
};

class TabulatedHedge final : public Hedge {
 public:
  TabulatedHedge(const Hedges& hedges, std::size_t width)
      : hedges_(hedges), scratch_(ScalarHedge::kScratchRows, width) {}

  void open(const HedgeStart& start, Evaluator& evaluator) override {
    std::copy_n(evaluator.inputs()[1], start.n, scratch_[0]);
  }
  void close(const HedgeStart& start, const StepIncrements& noise, double* out) override {
    hedges_.scalar[start.slice]->evaluate(noise, start.step, scratch_, out, start.n);
  }
  bool brownian_term(const HedgeStart& start, const StepIncrements& noise, double* out) override {
    return hedges_.layout.brownians > 0 &&
           hedges_.scalar[start.slice]->brownian_term(noise, scratch_, out, start.n);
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

std::unique_ptr<Hedge> make_hessian_hedge(const Hedges& hedges, std::size_t width) {
  return std::make_unique<HessianHedge>(hedges, width);
}

std::unique_ptr<Hedge> make_scalar_hedge(const Hedges& hedges, std::size_t width) {
  return std::make_unique<TabulatedHedge>(hedges, width);
}

}  // namespace levyfbsde::detail
