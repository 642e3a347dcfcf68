#include "fit/cost.hpp"

#include <algorithm>
#include <utility>

#include "forward/steps/cost.hpp"
#include "hedges/hedges.hpp"

namespace levyfbsde::detail {
namespace {

// Nanoseconds for each path, as measured with AVX2.
constexpr double kSplineCost = 3.5;    // and a nanosecond for each monomial
constexpr double kProductCost = 0.08;  // an entry of a Gram matrix, over both its halves
constexpr double kHedgedJumpCost = 6;
// And for a whole fit.
constexpr double kSliceCost = 3e5;
constexpr std::pair kLearningCost{3e6, 3e3};  // of a slice's features, and for each d²

double form_cost(const TermForm& form) {
  return static_cast<double>(form.weights.size()) *
         (kSplineCost + static_cast<double>(form.monomials->size()));
}

/// Of a path, with the sums of its jumps.
double noise_cost(const Model& model) {
  double jumps = 0;
  for (const TruncatedMeasure& cut : model.level.measures)
    jumps += cut.series->rate() * model.level.grid.back();
  return forward_cost(model.problem->stepped(), model.level) + (kHedgedJumpCost * jumps);
}

/// The hedges and the driver at one step, where the fitted function takes `function` to evaluate. The
/// features take `share` of their cost.
double backward_cost(const Model& model, double function, const Features& features, double share,
                     double gradients) {
  const Problem& problem = *model.problem;
  const IncrementLayout layout(model);
  const double common =
      (kRowCost * static_cast<double>(20 + (2 * layout.mean()))) +
      (function_cost(problem.component(0).driver_slopes) / 2) +
      (function_cost(problem.equation.obstacle) / static_cast<double>(problem.components()));
  if (problem.dimension() == 1) return common;
  if (gradients == 0) return common + function + (share * function_cost(features.function) / 2);
  // A learned form, which a fit is taken to have until it has run, or some ridges; and a jump's change of
  // them.
  const double d = problem.dimension();
  const bool curved = features.learned ? !features.learned->index().form.empty() : features.learns();
  const double ridges = features.learned ? static_cast<double>(features.learned->count()) : 0;
  const double learned = (kProductCost * (curved ? d * d : 0)) + (ridges * (kSplineCost + (kRowCost * d)));
  const double slope =
      learned + (1.5 * function) +
      (features.plain ? 0
                      : share * (function_cost(features.function) + function_cost(features.gradient)) / 2);
  double nodes = 0;
  double integrands = 0;
  const QuadratureSize size = model.plan.quadrature(model.richness);
  for (std::size_t j = 0; j < layout.measures; ++j) {
    const bool vector = problem.equation.forward.levy[j].dimension() > 0;
    const double own = layout.slopes > 0 ? (vector ? 16 : 2) * size.side : 0;
    nodes = std::max(nodes, own + (vector ? 0 : size.nodes));
    integrands += own > 0 ? own * (2 + function_cost(problem.integrand_slopes[j])) : 0;
  }
  const double moves = model.basis.monomials->size() > 1 || learned > 0
                           ? static_cast<double>(layout.measures)
                           : std::min<double>(2, layout.measures);
  if (problem.feedback) gradients += model.hamiltonian().readings();
  return common + integrands + (slope * gradients) +
         (nodes * ((function * moves) + (share * function_cost(features.jumped.function) / 2)));
}

/// Of the steps of all fresh paths, the share that is taken. Those that have stopped are left behind, but a
/// tile's last few still cost a good part of a full one.
double running_share(const Model& model) {
  constexpr double kIdle = 1.2;      // places for each running path, between packings
  constexpr double kLastFew = 0.15;  // of a full tile's cost
  const auto strip = static_cast<double>(model.problem->tiling.strip);
  double running = 1;
  double sum = 0;
  for (std::size_t k = 0; k < model.steps(); running *= 1 - model.slices[k++].leaving)
    sum += std::min((kIdle * running) + (kLastFew * std::min(strip * running, 1.0)), 1.0);
  return sum / static_cast<double>(model.steps());
}

}  // namespace

double path_cost(const Model& model) { return path_cost(model, model.plan); }

double path_cost(const Model& model, const Plan& plan) {
  const Slice& slice = model.slices[model.steps() / 2];
  double function = kRowCost * static_cast<double>(model.basis.monomials->size());
  if (const auto* space = dynamic_cast<const SmoothSpace*>(slice.space.get())) {
    for (const SplineTerm& term : space->terms()) function += form_cost(term.form());
  }
  const double step =
      backward_cost(model, function, slice.features ? *slice.features : model.features, 1, plan.gradients);
  return running_share(model) *
         (noise_cost(model) + (static_cast<double>(model.steps() * model.problem->components()) * step));
}

double fit_cost(const Model& model, bool chooses_terms) {
  // Which optional terms are kept is not yet known. The first is likely, and few of the others.
  constexpr double kKept = 0.15;
  constexpr double kChoices = 3.5;
  const SpaceSpecification& basis = model.basis;
  double function = kRowCost * static_cast<double>(basis.monomials->size());
  double design = function;
  for (const TermForm& form : *basis.forms) {
    function += form_cost(form) * (form.optional && &form != basis.forms->data() ? kKept : 1);
    design += 3 * form_cost(form);
  }
  const double whole = basis.size(true);
  const double size = basis.size(false) + (kKept * (whole - basis.size(false)));
  const auto paths = static_cast<double>(model.paths);
  const auto steps = static_cast<double>(model.steps());
  // The sums of a lone term are banded, so they are dense only if another is kept.
  const auto fixed_terms = std::ranges::count(*basis.forms, false, &TermForm::optional);
  const bool banded = fixed_terms == 1 && basis.monomials->size() == 1;
  const double dense = model.plan.options.local ? 0 : (banded ? (whole > size ? kKept : 0) : 1);
  const double gram = dense * kProductCost * size * size;
  const double choosing = chooses_terms && whole > basis.size(false)
                              ? kChoices * std::min(paths, std::max(4096.0, 16 * whole)) *
                                    (design + (kProductCost * whole * whole))
                              : 0;
  const Problem& problem = *model.problem;
  const double visits = problem.reads_z() || problem.reads_gamma() ? 2 : 1.2;
  const double each = (visits * backward_cost(model, function, model.features, whole > size ? 0.3 : 1, 1)) +
                      ((problem.discounts() ? 3 : 5) * function);
  const double step = (static_cast<double>(problem.components()) * each) + gram;
  // The fresh steps, and the paths with their burn-in, which most fits of a vector state take from another.
  const double noises = problem.dimension() == 1 || problem.interrupted() ? 2.5 : 1.5;
  const double d = problem.dimension();
  const double learning = model.features.learns() ? kLearningCost.first + (kLearningCost.second * d * d) : 0;
  const double fixed = (steps * (kSliceCost + learning)) + Hedges::cost(model);
  return fixed + choosing + (paths * ((noises * noise_cost(model)) + (steps * step)));
}

}  // namespace levyfbsde::detail
