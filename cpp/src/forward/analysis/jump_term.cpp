#include "forward/analysis/jump_term.hpp"

#include <algorithm>
#include <cmath>

#include "functions/tape.hpp"
#include "kernels/row_math.hpp"
#include "measures/vector_sizes.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

/// h e, for the measure whose sizes meet the columns of h from `first` on.
Expressions linear_change(const ForwardEquation& equation, Composer& composer, int first, int sizes) {
  const int d = equation.dimension();
  const int columns = equation.size_components();
  const Expressions h = composer.call(equation.jump, composer.inputs(1 + d));
  Expressions changes(d);
  for (int c = 0; c < sizes; ++c) {
    const Expression e = composer.input(1 + d + c);
    if (equation.diagonal_jump) changes[first + c] = h[first + c] * e;
    for (int i = 0; !equation.diagonal_jump && i < d; ++i) changes[i] += h[(i * columns) + first + c] * e;
  }
  return changes;
}

/// Infinitely many jumps have a sum only if the small ones change little.
void require_vanishing(const ForwardEquation& equation, const JumpTerm& term, const Measure& measure) {
  const Rows in(term.change->inputs(), 1);
  const Rows out(term.moved.size(), 1);
  for (int i = 0; i < equation.dimension(); ++i) in[1 + i][0] = equation.x0[i];
  if (is_finite(measure) || !term.change->attempt(in.from(), out.from(), 1)) return;
  for (std::size_t m = 0; m < out.size(); ++m) {
    require(!(std::abs(out[m][0]) > 1e-12 * (1 + std::abs(equation.x0[term.moved[m]]))), "jump gives ",
            out[m][0],
            " at e = 0, but must give 0 there, since levy has infinitely many small jumps; return the change "
            "of x, "
            "not its new value");
  }
}

}  // namespace

Expressions JumpTerm::drawn(Composer& composer, Expressions point, const Expression& term,
                            const Expression& mark) const {
  const Expressions e = sampler ? composer.call(sampler, {term, mark}) : Expressions{term};
  point.insert(point.end(), e.begin(), e.end());
  return composer.call(change, point);
}

std::vector<int> JumpTerm::reads() const {
  std::vector<int> components = iota(change->inputs() - 1 - sizes());
  std::erase_if(components,
                [&](int i) { return !change->reads(1 + i) && !(intensity && intensity->reads(1 + i)); });
  return components;
}

JumpTerm JumpTerm::within(const std::vector<int>& components, const std::vector<int>& places) const {
  const int d = change->inputs() - 1 - sizes();
  const auto own = static_cast<int>(components.size());
  const auto restricted = [&](const FunctionPtr& function, int more) {
    if (!function || own == d) return function;
    Composer composer(1 + own + more);
    Expressions arguments(1 + d + more, composer.input(0));
    for (int i = 0; i < own; ++i) arguments[1 + components[i]] = composer.input(1 + i);
    for (int c = 0; c < more; ++c) arguments[1 + d + c] = composer.input(1 + own + c);
    return composer.compile(function->name(), composer.call(function, arguments));
  };
  JumpTerm result{moved, restricted(change, sizes()), restricted(intensity, 0), sampler};
  for (int& i : result.moved) i = places[i];
  return result;
}

std::vector<JumpTerm> jump_terms(const ForwardEquation& equation) {
  const int d = equation.dimension();
  std::vector<JumpTerm> terms(equation.measures());
  for (int j = 0, first = 0; j < equation.measures(); ++j) {
    JumpTerm& term = terms[j];
    if (const VectorSizes* sizes = vector_sizes(equation.levy[j])) term.sampler = sizes->sampler;
    Composer composer(1 + d + term.sizes());
    const Expressions all = equation.changes.empty()
                                ? linear_change(equation, composer, first, term.sizes())
                                : composer.call(equation.changes[j], composer.inputs(1 + d + term.sizes()));
    first += term.sizes();
    Expressions changes;
    for (int i = 0; i < d; ++i) {
      if (all[i].zero()) continue;
      term.moved.push_back(i);
      changes.push_back(all[i]);
    }
    term.change = composer.compile("jump", changes);
    require_vanishing(equation, term, equation.levy[j]);
    if (!equation.intensity) continue;
    Composer rate(1 + d);
    const Expressions rates = rate.call(equation.intensity, rate.inputs(1 + d));
    term.intensity = rate.compile("intensity", {rates[rates.size() > 1 ? j : 0]});
  }
  return terms;
}

}  // namespace levyfbsde::detail
