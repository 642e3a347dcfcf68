// Makes scalar equations of a system: one for each component, and one for their mixture.
#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>
#include <utility>

#include "functions/expression.hpp"
#include "model/problem.hpp"

namespace levyfbsde::detail {
namespace {

Expression mix(const Expressions& values, const std::vector<double>& weights) {
  Expression sum;
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (!values[i].constant() || std::isfinite(values[i].offset)) sum += weights[i] * values[i];
  }
  return sum;
}

/// For each of the driver's inputs after x, whose it is: they are all y, then all z, then all Γ.
std::vector<Coupling> driver_arguments(const BackwardEquation& equation) {
  const std::size_t brownians = equation.forward.brownians;
  const std::size_t measures = equation.forward.measures();
  std::vector<Coupling> arguments;
  for (const auto& [first, count] :
       {std::pair<std::size_t, std::size_t>(0, 1), {1, brownians}, {1 + brownians, measures}}) {
    for (std::size_t i = 0; std::cmp_less(i, equation.components()); ++i) {
      for (std::size_t j = 0; j < count; ++j) arguments.push_back({i, first + j});
    }
  }
  return arguments;
}

FunctionPtr one_output(const FunctionPtr& function, int i) {
  if (!function) return nullptr;
  Composer composer(function->inputs());
  const Expressions inputs = composer.inputs(function->inputs());
  const Graph* graph = function->graph();
  return composer.compile(function->name(), {graph != nullptr ? composer.call(*graph, inputs, {&i, 1})[0]
                                                              : composer.call(function, inputs)[i]});
}

}  // namespace

/// Multiples of the golden ratio leave remainders that no problem's own numbers will cancel.
std::vector<double> mixture_weights(int components) {
  std::vector<double> weights(components);
  for (int i = 0; i < components; ++i) weights[i] = 1 + std::fmod(i * std::numbers::phi, 1.0);
  const double sum = std::reduce(weights.begin(), weights.end());
  for (double& weight : weights) weight /= sum;
  return weights;
}

BackwardEquation mixture_of(const BackwardEquation& whole) {
  const int count = whole.components();
  const int first_y = 1 + whole.forward.dimension();
  const std::vector<double> weights = mixture_weights(count);
  BackwardEquation mixed = whole;
  if (whole.ceiling || (whole.obstacle && (count > 1 || whole.obstacle->inputs() > first_y))) {
    Composer composer(first_y);
    Expression sum;
    for (const auto& [function, sign] : {std::pair(whole.obstacle, 1.0), {whole.ceiling, -0.5}}) {
      if (!function) continue;
      Expressions arguments = composer.inputs(first_y);
      arguments.insert(arguments.end(), weights.begin(), weights.begin() + (function->inputs() - first_y));
      sum += sign * mix(composer.call(function, arguments), weights);
    }
    mixed.obstacle = composer.compile("obstacle", {sum});
    mixed.ceiling = nullptr;
  }
  if (count == 1) return mixed;
  for (FunctionPtr* function : {&mixed.terminal, &mixed.boundary}) {
    if (!*function) continue;
    Composer composer((*function)->inputs());
    const Expressions values = composer.call(*function, composer.inputs((*function)->inputs()));
    *function = composer.compile((*function)->name(), {mix(values, weights)});
  }
  if (!whole.driver) return mixed;
  const int own = first_y + 1 + whole.forward.brownians + whole.forward.measures();
  Composer composer(own + whole.held);
  Expressions arguments = composer.inputs(first_y);
  for (const auto [i, entry] : driver_arguments(whole))
    arguments.push_back(count * weights[i] * composer.input(first_y + static_cast<int>(entry)));
  for (const Expression& entry : composer.inputs(whole.held, own)) arguments.push_back(entry);
  mixed.driver = composer.compile("driver", {mix(composer.call(whole.driver, arguments), weights)});
  return mixed;
}

void Problem::become_component(const BackwardEquation& whole, int component, const std::vector<int>& read) {
  equation.terminal = one_output(whole.terminal, component);
  equation.boundary = one_output(whole.boundary, component);
  if (!whole.driver) return;
  const int first_y = 1 + dimension();
  const std::vector<Coupling> owners = driver_arguments(whole);
  std::vector<int> places(owners.size(), -1);  // among the new function's inputs
  const int own = first_y + 1 + brownians() + measures();
  for (const int input : read) {
    if (input < first_y || input >= first_y + std::ssize(owners)) continue;
    const Coupling& owner = owners[input - first_y];
    if (std::cmp_equal(owner.component, component)) {
      places[input - first_y] = first_y + static_cast<int>(owner.entry);
    } else if (std::cmp_less_equal(owner.entry, brownians() + gammas())) {
      places[input - first_y] = own + static_cast<int>(couplings.size());
      couplings.push_back(owner);
    }
  }
  const int last = own + static_cast<int>(couplings.size());
  Composer composer(last + whole.held);
  Expressions arguments = composer.inputs(first_y);
  for (const int place : places) arguments.push_back(place < 0 ? Expression() : composer.input(place));
  for (const Expression& entry : composer.inputs(whole.held, last)) arguments.push_back(entry);
  const Graph* graph = whole.driver->graph();
  equation.driver =
      composer.compile("driver", {graph != nullptr ? composer.call(*graph, arguments, {&component, 1})[0]
                                                   : composer.call(whole.driver, arguments)[component]});
  driver_slopes = with_gradient(equation.driver, first_y, last - first_y);
  driver_slope_in_y = with_gradient(equation.driver, first_y, 1);
}

}  // namespace levyfbsde::detail
