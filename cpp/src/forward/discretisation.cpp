#include "forward/discretisation.hpp"

#include <algorithm>
#include <cmath>

#include "forward/second_order.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

/// Lord, Koekkoek and van Dijk's full truncation: the coefficients are read at the state within its bounds,
/// and what a step leaves beyond them is carried on, so that no step gains by it.
Expressions euler_step(Composer& composer, const Block& block, const Level& level, const Expressions& states,
                       const StepNoise& noise) {
  const int d = block.dimension();
  const VectorFields fields = between_jumps(block, level, std::vector<bool>(d));
  Expressions next(states.begin(), states.begin() + d);
  Coordinates coordinates(composer, block, next, fields.logarithmic);
  const Expressions drift = coordinates.evaluate(fields.drift, noise.t, next);
  const Expressions diffusion = coordinates.evaluate(fields.diffusion, noise.t, next);
  for (int i = 0; i < d; ++i) next[i] += drift[i] * noise.length;
  for (std::size_t e = 0; e < diffusion.size(); ++e)
    next[fields.places[e].row] += diffusion[e] * noise.brownian[fields.places[e].column];
  for (int i = 0; i < d; ++i) {
    if (!coordinates.bounded(i)) continue;
    Expression free = next[i] + states[next.size()];
    if (block.supports[i].proportional)
      free = where(less(free * states[i], 0), states[i] / (2.0 - (free / states[i])), free);
    next[i] = coordinates.clamp(i, free);
    next.push_back(block.supports[i].attainable ? free - next[i] : 0);
  }
  return next;
}

void compile_flow(BlockScheme& scheme, const ForwardEquation& equation, const Block& block,
                  const Level& level) {
  // Each of a step's three parts may want Lévy areas and bridges, and the outer two share out the increment.
  constexpr int kMostAuxiliary = 7;
  const auto is_bounded = [](const Support& support) { return support.bounds.bounded(); };
  const auto is_gaussian = [&](int j) { return level.measures[j].gaussian; };
  scheme.states =
      block.dimension() +
      (level.order == 1 ? static_cast<int>(std::ranges::count_if(block.supports, is_bounded)) : 0);
  scheme.brownians =
      static_cast<int>(block.brownians.size() + std::ranges::count_if(block.measures, is_gaussian));
  scheme.uniform = block.measures.empty() || !level.adapted;
  const int first = 2 + scheme.states;
  Composer composer(first + (scheme.brownians * (level.order == 1 ? 1 : 1 + kMostAuxiliary)));
  const StepNoise noise{composer.input(0), composer.input(1), composer.inputs(scheme.brownians, first),
                        [&] { return composer.input(first + scheme.brownians++); }};
  const Expressions states = composer.inputs(scheme.states, 2);
  const Expressions next = level.order == 1
                               ? euler_step(composer, block, level, states, noise)
                               : second_order_step(composer, equation, block, level, states, noise);
  scheme.flow = composer.compile("step", next, scheme.uniform ? 2 : 0);
}

void compile_jumps(BlockScheme& scheme, const ForwardEquation& equation, const Block& block) {
  Composer composer(2 + block.dimension());
  const Expression size = composer.input(1 + block.dimension());
  const Expressions loadings = block.compose(composer).jump;
  std::vector<Expressions> landings(block.measures.size());
  scheme.jumps.resize(block.measures.size());
  for (std::size_t e = 0; e < loadings.size(); ++e) {
    const auto [row, column] = std::pair(block.jump[e].row, block.jump[e].column);
    scheme.jumps[column].moved.push_back(row);
    scheme.jumps[column].loadings.push_back(loadings[e].offset);
    landings[column].push_back(composer.input(1 + row) + (loadings[e] * size));
    const Interval bounds = block.supports[row].bounds;
    const Measure& measure = equation.levy[block.measures[column]];
    const auto moves_away = [&](double bound, double inward) {
      return std::isinf(bound) || is_subordinator(inward * loadings[e].offset > 0 ? measure : -measure);
    };
    scheme.additive = scheme.additive && loadings[e].constant() && moves_away(bounds.lower, 1) &&
                      moves_away(bounds.upper, -1);
  }
  for (std::size_t j = 0; !scheme.additive && j < landings.size(); ++j)
    scheme.jumps[j].landing = composer.compile("jump", landings[j]);
}

}  // namespace

bool is_plain_euler(const Dynamics& dynamics, const Level& level) {
  return !dynamics.bounded() && (level.order == 1 || dynamics.constant());
}

const Discretisation& discretise(const Dynamics& dynamics, const Level& level) {
  std::vector<double> key{static_cast<double>(level.order), level.adapted ? 1.0 : 0.0, level.longest_step()};
  for (const TruncatedMeasure& measure : level.measures)
    key.push_back(measure.gaussian ? -measure.truncation : measure.truncation);
  return dynamics.discretisations->get(key, [&] {
    Discretisation result;
    for (const Block& block : dynamics.blocks) {
      checkpoint();
      BlockScheme& scheme = result.blocks.emplace_back();
      compile_flow(scheme, dynamics.equation, block, level);
      if (!block.measures.empty()) compile_jumps(scheme, dynamics.equation, block);
    }
    return result;
  });
}

}  // namespace levyfbsde::detail
