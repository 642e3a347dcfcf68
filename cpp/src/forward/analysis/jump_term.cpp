#include "forward/analysis/jump_term.hpp"

#include <algorithm>

#include "forward/analysis/small_sizes.hpp"
#include "measures/mixture.hpp"
#include "measures/vector_sizes.hpp"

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

/// The arguments of c. It sees a size of 0 as it is, and not the term that stands for one.
Expressions map_arguments(Composer& composer, int first, const Measure& measure) {
  constexpr double kBelowAnySize = 1e-50;  // and above the root of kZeroSize, which a normal size takes
  Expressions arguments = composer.inputs(composer.graph.inputs());
  for (int i = first; has_zero_sizes(measure) && i < std::ssize(arguments); ++i)
    arguments[i] = where(less(apply(Op::absolute, arguments[i]), kBelowAnySize), 0, arguments[i]);
  return arguments;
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

std::vector<JumpTerm> jump_terms(const ForwardEquation& equation, std::optional<int> moving) {
  const int d = equation.dimension();
  std::vector<JumpTerm> terms(equation.measures());
  for (int j = 0, first = 0; j < equation.measures(); ++j) {
    JumpTerm& term = terms[j];
    if (const VectorSizes* sizes = vector_sizes(equation.levy[j])) term.sampler = sizes->sampler;
    Composer composer(1 + d + term.sizes());
    const Expressions all =
        equation.changes.empty()
            ? linear_change(equation, composer, first, term.sizes())
            : composer.call(equation.changes[j], map_arguments(composer, 1 + d, equation.levy[j]));
    first += term.sizes();
    Expressions changes;
    for (int i = 0; i < moving.value_or(d); ++i) {
      if (all[i].zero()) continue;
      term.moved.push_back(i);
      changes.push_back(all[i]);
    }
    term.change = composer.compile("jump", changes);
    if (!equation.changes.empty()) require_summable_changes(equation, term, equation.levy[j]);
    if (!equation.intensity) continue;
    Composer rate(1 + d);
    const Expressions rates = rate.call(equation.intensity, rate.inputs(1 + d));
    term.intensity = rate.compile("intensity", {rates[rates.size() > 1 ? j : 0]});
  }
  return terms;
}

}  // namespace levyfbsde::detail
