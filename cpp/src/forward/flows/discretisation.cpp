#include "forward/flows/discretisation.hpp"

#include <algorithm>
#include <cmath>

#include "forward/flows/outlook.hpp"
#include "forward/flows/second_order.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

/// Lord, Koekkoek and van Dijk's full truncation: the coefficients are read at the state within its bounds,
/// and what a step leaves beyond them is carried on, so that no step gains by it.
StepResult euler_step(Composer& composer, const ForwardEquation& equation, const Block& block,
                      const Level& level, const Expressions& states, const StepNoise& noise) {
  const int d = block.dimension();
  const VectorFields fields = between_jumps(equation, block, level, std::vector<bool>(d));
  Expressions next(states.begin(), states.begin() + d);
  Coordinates coordinates(composer, block, next, fields.logarithmic);
  const Expressions drift = coordinates.evaluate(fields.drift, noise.t, next);
  const Expressions diffusion = coordinates.evaluate(fields.diffusion, noise.t, next);
  for (int i = 0; i < d; ++i) next[i] += drift[i] * noise.length;
  Expressions shocks(d);
  for (std::size_t e = 0; e < diffusion.size(); ++e)
    shocks[fields.places[e].row] += diffusion[e] * noise.brownian[fields.places[e].column];
  for (int i = 0; i < d; ++i) next[i] += shocks[i];
  for (int i = 0; i < d; ++i) {
    if (!coordinates.bounded(i)) continue;
    Expression free = next[i] + states[next.size()];
    if (block.supports[i].proportional)
      free = where(less(free * states[i], 0), states[i] / (2.0 - (free / states[i])), free);
    next[i] = coordinates.clamp(i, free);
    next.push_back(block.supports[i].attainable ? free - next[i] : 0);
  }
  return {next, shocks};
}

Expressions intensities_at(Composer& composer, const Block& block, const Expression& t,
                           const Expressions& states) {
  Expressions point{t};
  point.insert(point.end(), states.begin(), states.begin() + block.dimension());
  Expressions rates;
  for (const JumpTerm& term : block.general) {
    if (term.intensity) rates.push_back(composer.call(term.intensity, point)[0]);
  }
  return rates;
}

/// An Euler step is exact for constant coefficients, whatever the order.
void compile_flow(BlockScheme& scheme, const Dynamics& dynamics, const Block& block, const Level& level) {
  // Each of a step's three parts may want Lévy areas and bridges, and the outer two share out the increment.
  constexpr int kMostAuxiliary = 7;
  const ForwardEquation& equation = dynamics.equation;
  const auto bounded =
      static_cast<int>(std::ranges::count_if(block.supports, &Interval::bounded, &Support::bounds));
  const bool euler = level.order == 1 || (block.constant() && bounded == 0);
  scheme.first_clock = block.dimension() + (euler ? bounded : 0);
  scheme.first_shock =
      scheme.first_clock + (equation.intensity ? static_cast<int>(block.measures.size()) : 0);
  scheme.states = scheme.first_shock + (level.shocks ? block.dimension() : 0);
  scheme.brownians = static_cast<int>(block.brownians.size());
  for (const int j : block.measures) scheme.brownians += level.measures[j].stand_ins();
  scheme.uniform = block.measures.empty() || !dynamics.follows_jumps(level.adapted);
  const int first = 2 + scheme.states;
  Composer composer(first + (scheme.brownians * (euler ? 1 : 1 + kMostAuxiliary)));
  const StepNoise noise{composer.input(0), composer.input(1), composer.inputs(scheme.brownians, first),
                        [&] { return composer.input(first + scheme.brownians++); }};
  const Expressions states = composer.inputs(scheme.first_clock, 2);
  auto [next, shocks] = euler ? euler_step(composer, equation, block, level, states, noise)
                              : second_order_step(composer, equation, block, level, states, noise);
  const Expressions before = intensities_at(composer, block, noise.t, states);
  const Expressions after =
      intensities_at(composer, block, just_before(noise.t, noise.length, equation.horizon), next);
  const auto add_sum = [&](const Expression& increment) {
    next.push_back(composer.input(2 + static_cast<int>(next.size())) + increment);
  };
  for (std::size_t j = 0; j < before.size(); ++j)
    add_sum((before[j] + apply(Op::finite, after[j])) * noise.length * 0.5);
  if (level.shocks) std::ranges::for_each(shocks, add_sum);
  scheme.flow = composer.compile("step", next, scheme.uniform ? 2 : 0);
}

void compile_intensities(BlockScheme& scheme, const Block& block, const Level& level, double horizon) {
  Composer now(1 + block.dimension());
  scheme.intensities =
      now.compile("intensity", intensities_at(now, block, now.input(0), now.inputs(block.dimension(), 1)));
  scheme.outlook = compile_outlook(scheme, block, level, horizon);
}

void compile_general_jumps(BlockScheme& scheme, const Block& block) {
  scheme.additive = false;
  for (const JumpTerm& term : block.general) {
    const int d = block.dimension();
    Composer composer(3 + d);
    Expressions landing =
        term.drawn(composer, composer.inputs(1 + d), composer.input(1 + d), composer.input(2 + d));
    for (std::size_t m = 0; m < landing.size(); ++m) landing[m] += composer.input(1 + term.moved[m]);
    scheme.jumps.push_back({term.moved, composer.compile("jump", landing), {}});
  }
}

void compile_jumps(BlockScheme& scheme, const ForwardEquation& equation, const Block& block) {
  Composer composer(3 + block.dimension());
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
  const ForwardEquation& equation = dynamics.equation;
  return !dynamics.bounded() && !equation.domain && equation.events.empty() &&
         !equation.has_general_jumps() && (level.order == 1 || dynamics.constant());
}

const Discretisation& discretise(const Dynamics& dynamics, const Level& level) {
  std::vector<double> key{static_cast<double>(level.order), level.adapted ? 1.0 : 0.0,
                          level.shocks ? 1.0 : 0.0, level.longest_step()};
  for (const TruncatedMeasure& measure : level.measures)
    key.push_back(measure.exact ? 0 : (measure.gaussian ? -measure.truncation : measure.truncation));
  return dynamics.discretisations->get(key, [&] {
    Discretisation result;
    for (const Block& block : dynamics.blocks) {
      checkpoint();
      BlockScheme& scheme = result.blocks.emplace_back();
      compile_flow(scheme, dynamics, block, level);
      if (!block.jump.empty()) compile_jumps(scheme, dynamics.equation, block);
      if (!block.general.empty()) compile_general_jumps(scheme, block);
      if (scheme.first_shock > scheme.first_clock)
        compile_intensities(scheme, block, level, dynamics.equation.horizon);
      if (dynamics.watched()) result.passage = compile_passage(dynamics.equation, block, level, scheme);
    }
    return result;
  });
}

}  // namespace levyfbsde::detail
