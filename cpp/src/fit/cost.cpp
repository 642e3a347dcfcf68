#include "fit/cost.hpp"

#include <algorithm>

#include "hedges/hedges.hpp"

namespace levyfbsde::detail {
namespace {

// Nanoseconds for each path, as measured with AVX2.
constexpr double kRow = 0.5;       // an operation on a row
constexpr double kElementary = 3;  // a sine, an exponential and the like
constexpr double kCallback = 15;   // and as much again for every four inputs and outputs
constexpr double kGaussian = 2.5;
constexpr double kJump = 20;
constexpr double kSpline = 5;      // and a nanosecond for each monomial
constexpr double kProduct = 0.08;  // an entry of a Gram matrix, over both its halves

double function_cost(const FunctionPtr& function) {
  if (!function) return 0;
  const Graph* graph = function->graph();
  if (graph == nullptr) return kCallback * (1 + ((function->inputs() + function->outputs()) / 4.0));
  const std::vector<int> uses = graph->uses(graph->outputs);
  double total = kRow * function->outputs();
  for (int i = graph->inputs(); i < graph->size(); ++i) {
    const Op op = (*graph)[i].op;
    if (uses[i] > 0 && op != Op::constant) total += op >= Op::sqrt && op <= Op::erfc ? kElementary : kRow;
  }
  return total;
}

double forward_cost(const Model& model) {
  const Level& level = model.level;
  const auto steps = static_cast<double>(level.steps());
  double total = 0;
  for (const Block& block : model.problem->dynamics.blocks) {
    double jumps = 0;
    for (const int j : block.measures) jumps += level.measures[j].series->rate() * level.grid.back();
    double node =
        kRow * static_cast<double>(4 + block.drift.size() + block.diffusion.size() + block.jump.size());
    for (const FunctionPtr& function : block.functions) node += function_cost(function);
    node = (node * (level.order == 2 && !block.constant() ? 2.5 : 1)) +
           (kGaussian * static_cast<double>(block.brownians.size()));
    total += (kJump * jumps) + (node * (steps + (level.adapted && !block.constant() ? jumps : 0)));
  }
  return total;
}

double form_cost(const TermForm& form) {
  return static_cast<double>(form.weights.size()) * (kSpline + static_cast<double>(form.monomials->size()));
}

/// The hedges and the driver at one step, where the fitted function takes `function` to evaluate.
double backward_cost(const Model& model, double function) {
  const Problem& problem = *model.problem;
  const IncrementLayout layout(model);
  const double common = (kRow * static_cast<double>(20 + (4 * layout.mean()))) +
                        function_cost(problem.driver_slopes) + function_cost(problem.equation.obstacle);
  if (problem.dimension() == 1) return common;
  const double features =
      model.features.plain ? 0
                           : function_cost(model.features.function) + function_cost(model.features.gradient);
  const double nodes = layout.measures == 0 ? 0
                                            : static_cast<double>(layout.powers) +
                                                  (model.centred() && problem.reads_gamma() ? 2 : 0);
  const double moves = model.basis.monomials->size() > 1 ? static_cast<double>(layout.measures)
                                                         : std::min<double>(2, layout.measures);
  return common + features + (function * (1.5 + (nodes * moves))) +
         (nodes * function_cost(model.features.jumped.function));
}

}  // namespace

double path_cost(const Model& model) {
  double function = kRow * static_cast<double>(model.basis.monomials->size());
  if (const auto* space = dynamic_cast<const SmoothSpace*>(model.slices[model.steps() / 2].space.get())) {
    for (const SplineTerm& term : space->terms()) function += form_cost(term.form());
  }
  return forward_cost(model) + (static_cast<double>(model.steps()) * backward_cost(model, function));
}

double fit_cost(const Model& model) {
  // Which optional terms are kept is not yet known. The first is likely, and few of the others.
  constexpr double kKept = 0.2;
  constexpr double kChoices = 4;
  const SpaceSpecification& basis = model.basis;
  double function = kRow * static_cast<double>(basis.monomials->size());
  double design = function;
  for (const TermForm& form : *basis.forms) {
    function += form_cost(form) * (form.optional && &form != basis.forms->data() ? kKept : 1);
    design += 3 * form_cost(form);
  }
  const double whole = basis.size(true);
  const double size = basis.size(false) + (kKept * (whole - basis.size(false)));
  const auto paths = static_cast<double>(model.paths);
  const auto steps = static_cast<double>(model.steps());
  const double gram =
      model.local || (basis.forms->size() == 1 && basis.monomials->size() == 1) ? 0 : kProduct * size * size;
  const double choosing =
      whole > basis.size(false)
          ? kChoices * std::min(paths, std::max(4096.0, 16 * whole)) * (design + (kProduct * whole * whole))
          : 0;
  return choosing + (paths * ((1.2 * forward_cost(model)) +
                              (steps * ((2 * backward_cost(model, function)) + (6 * function) + gram))));
}

}  // namespace levyfbsde::detail
