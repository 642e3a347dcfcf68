#include "forward/steps/cost.hpp"

#include <algorithm>
#include <cmath>

#include "forward/flows/outlook.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

// As measured with AVX2.
constexpr double kElementaryCost = 3;  // a sine, an exponential and the like
constexpr double kCallbackCost = 15;   // and as much again for every four inputs and outputs
constexpr double kGaussianCost = 2.5;
constexpr double kIncrementCost = 6;  // of a gamma or an inverse Gaussian clock
constexpr double kJumpCost = 12;
constexpr double kThinningCost = 3;  // a factor: candidates outnumber jumps, and each takes a trial step

/// The candidates for jumps in a unit of time, at x0. Noise reaches further in a long step, which then has
/// more.
double first_candidates(const Dynamics& dynamics, const Level& level, std::size_t b) {
  const Block& block = dynamics.blocks[b];
  if (!dynamics.equation.intensity || block.measures.empty() || block.brownians.empty()) return 0;
  const BlockScheme& scheme = discretise(dynamics, level).blocks[b];
  const Rows in(3 + scheme.first_clock + scheme.brownians, 1);
  const Rows out(scheme.outlook->outputs(), 1);
  in[1][0] = level.grid.back() / static_cast<double>(level.steps());
  for (int i = 0; i < block.dimension(); ++i) in[2 + i][0] = dynamics.equation.x0[block.components[i]];
  in[2 + scheme.first_clock][0] = kReachInDeviations * std::sqrt(in[1][0]);
  if (!scheme.outlook->attempt(in.from(), out.from(), 1)) return 0;
  double rate = 0;
  for (std::size_t row = block.measures.size(); const int j : block.measures)
    rate += level.measures[j].series->rate() * out[row++][0];
  return std::isfinite(rate) ? rate : 0;
}

}  // namespace

double function_cost(const FunctionPtr& function) {
  if (!function) return 0;
  const Graph* graph = function->graph();
  if (graph == nullptr) return kCallbackCost * (1 + ((function->inputs() + function->outputs()) / 4.0));
  const std::vector<int> uses = graph->uses(graph->outputs);
  double total = kRowCost * function->outputs();
  for (int i = graph->inputs(); i < graph->size(); ++i) {
    const Op op = (*graph)[i].op;
    if (uses[i] > 0 && op != Op::constant)
      total += op >= Op::sqrt && op <= Op::erfc ? kElementaryCost : kRowCost;
  }
  return total;
}

double tilt_cost(const Level& level) {
  constexpr double kRatioCost = 150;
  constexpr double kCandidateCost = 60;
  double total = kRatioCost;
  for (const TruncatedMeasure& cut : level.measures)
    total += kCandidateCost * (1 + (cut.series->rate() * level.grid.back()));
  return total;
}

double forward_cost(const Dynamics& dynamics, const Level& level) {
  const ForwardEquation& equation = dynamics.equation;
  double total = 0;
  for (std::size_t b = 0; const Block& block : dynamics.blocks) {
    double jumps = 0;
    double jump = kJumpCost;
    double node =
        kRowCost * static_cast<double>(4 + block.drift.size() + block.diffusion.size() + block.jump.size());
    for (const FunctionPtr& function : block.functions) node += function_cost(function);
    for (const JumpTerm& term : block.general) {
      const auto share = static_cast<double>(block.general.size());
      node += function_cost(term.intensity) + (equation.compensated ? function_cost(term.change) : 0);
      jump += (function_cost(term.change) + (term.sampler ? kIncrementCost * term.sizes() : 0)) / share;
    }
    node = (node * (level.order == 2 && !block.constant() ? 2.5 : 1)) +
           (kGaussianCost * static_cast<double>(block.brownians.size()));
    for (const int j : block.measures) {
      const TruncatedMeasure& cut = level.measures[j];
      jumps += cut.series->rate() * level.grid.back() * (equation.intensity ? kThinningCost : 1);
      node += (kGaussianCost * cut.stand_ins()) + (cut.exact ? kIncrementCost : 0);
    }
    jumps = std::max(jumps, first_candidates(dynamics, level, b++) * level.grid.back());
    if (equation.domain)
      node += dynamics.watched() ? (2 * node) + (4 * function_cost(equation.domain)) : kRowCost * 4;
    const bool adapted = dynamics.needs_nodes(block, level.adapted);
    total += (jump * jumps) + (node * (static_cast<double>(level.steps()) + (adapted ? jumps : 0)));
  }
  return total;
}

}  // namespace levyfbsde::detail
