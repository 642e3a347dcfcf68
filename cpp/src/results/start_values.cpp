#include "results/start_values.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>
#include <utility>

#include "kernels/row_math.hpp"
#include "valuation/fresh_paths.hpp"
#include "valuation/valuation.hpp"

namespace levyfbsde::detail {
namespace {

/// Replaces each change by measure j's integrand of it, at the rule's node q.
void apply_integrand(const Problem& problem, std::size_t j, const JumpRule& rule, std::size_t q,
                     const Evaluator& start, double* change, std::size_t n) {
  const std::size_t components = std::max<std::size_t>(rule.vectors.size(), 1);
  const Rows rows(components + 1, n);  // the size, and the result
  std::vector<const double*> arguments(start.inputs(), start.inputs() + 1 + problem.dimension());
  arguments.push_back(change);
  for (std::size_t c = 0; c < components; ++c) {
    fill(rows[c], n, (rule.vectors.empty() ? rule.sizes : rule.vectors[c])[q]);
    arguments.push_back(rows[c]);
  }
  start.append_feedback(arguments);
  problem.integrand(j)->evaluate(arguments.data(), rows.from(components), n);
  std::copy_n(rows[components], n, change);
}

}  // namespace

std::vector<double> start_values(const std::vector<const Hedges*>& hedged_models,
                                 std::span<const double> states, bool to_horizon, std::uint64_t seed,
                                 const Control& control) {
  const Model& finest = *hedged_models.at(0)->model;
  const std::size_t d = finest.problem->dimension();
  const std::size_t paths = states.size() / d;
  require(paths > 0 && paths * d == states.size() && (to_horizon || hedged_models.size() == 1),
          "the states and models of a start do not fit together");
  const Tiling tiling = finest.problem->tiling.limited_to(paths);
  std::vector<double> rows(hedged_models.size() * finest.problem->components() * paths);
  PerWorker<FreshPaths> workers(control);
  parallel_for(control, tiling.count(paths), [&](std::size_t index, int worker) {
    FreshPaths& fresh = workers.get(worker, hedged_models, tiling);
    const Tile tile = tiling.at(index, 0, paths);
    fresh.ensemble.start({seed, Purpose::valuation}, tile);
    for (std::size_t m = 0; m < hedged_models.size(); ++m) {
      for (std::size_t i = 0; i < d; ++i)
        std::copy_n(&states[(i * paths) + tile.first], tile.n, fresh.ensemble.x(m)[i]);
    }
    fresh.run(0, to_horizon ? finest.steps() : 1, tile.n);
    for (std::size_t m = 0; const Correction& correction : fresh.corrections) {
      for (std::size_t i = 0; i < finest.problem->components(); ++i) {
        std::transform(correction.samples(i), correction.samples(i) + tile.n, correction.first_value(i),
                       &rows[(m++ * paths) + tile.first], std::plus());
      }
    }
  });
  if (!std::ranges::all_of(rows, [](double value) { return std::isfinite(value); })) refuse_overflow();
  return rows;
}

std::vector<double> start_gammas(const Hedges& hedges, std::size_t batches, std::size_t paths,
                                 std::uint64_t seed, const Control& control) {
  constexpr int kNodes = 4;  // on each side for an integrand; each costs a sample
  const Model& model = *hedges.model;
  const Problem& problem = *model.problem;
  const std::vector<double> start = problem.start().x;
  const std::size_t d = start.size();
  const std::size_t count = problem.components() * batches;  // of the means at a point
  const Rows point(1 + d, count);                            // t and x
  const auto move_to = [&](const std::vector<double>& x) {
    for (std::size_t i = 0; i < d; ++i) fill(point[1 + i], count, x[i]);
  };
  Evaluator evaluator(model, count);
  const auto batch_means = [&](const std::vector<double>& x, double* out) {
    move_to(x);
    if (problem.dynamics.watched()) {
      const auto places = evaluator.outside.find(point.from(), 1);
      for (std::size_t b = 0; !places.empty() && b < count; ++b) {
        evaluator.select(b / batches);
        out[b] = *evaluator.outside.boundary(point.from(), places);
      }
      if (!places.empty()) return;
    }
    std::vector<double> states;
    for (const double entry : x) states.insert(states.end(), batches * paths, entry);
    const std::vector<double> values = start_values({&hedges}, states, true, seed, control);
    for (std::size_t b = 0; b < count; ++b)
      out[b] = std::reduce(&values[b * paths], &values[b * paths] + paths) / static_cast<double>(paths);
  };

  enum Row : std::uint8_t { kHere, kChange, kRows };
  const Rows rows(kRows, count);
  const Rows moves(d, count);
  batch_means(start, rows[kHere]);
  const bool linear = problem.equation.integrand.empty();
  const std::vector<JumpRule> rules = make_rules(problem, model.level, linear ? 2 * kNodes : 1, 0, kNodes);
  std::vector<double> gammas(problem.gammas() * count);
  for (std::size_t j = 0; std::cmp_less(j, problem.gammas()); ++j) {
    const JumpRule& rule = rules[j];
    const std::vector<double>& weights = linear ? rule.gamma : rule.masses;
    for (std::size_t i = 0, q = linear ? 0 : rule.nodes() - weights.size(); i < weights.size(); ++i, ++q) {
      if (weights[i] == 0) continue;
      move_to(start);
      evaluator.visit(0, point.from(1), count);
      evaluator.load_coefficients(true);
      evaluator.find_moves(j, rule, q, moves.from());
      std::vector<double> x = start;
      for (std::size_t m = 0; const Loading& loading : problem.jump[j]) x[loading.component] += moves[m++][0];
      for (std::size_t c = 0; c < d; ++c) x[c] = problem.dynamics.bounds[c].clamp(x[c]);
      double* change = rows[kChange];
      batch_means(x, change);
      combine(change, count, {{1, change}, {-1, rows[kHere]}});
      move_to(start);
      if (!linear) apply_integrand(problem, j, rule, q, evaluator, change, count);
      if (problem.equation.forward.intensity) {
        problem.terms[j].intensity->evaluate(evaluator.state().data(), moves.from(), count);
        combine(change, count, {{1, change, moves[0]}});
      }
      for (std::size_t b = 0; b < count; ++b)
        gammas[((((b / batches) * problem.gammas()) + j) * batches) + (b % batches)] +=
            weights[i] * change[b];
    }
  }
  return gammas;
}

}  // namespace levyfbsde::detail
