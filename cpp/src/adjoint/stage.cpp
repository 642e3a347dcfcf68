#include "adjoint/stage.hpp"

#include <algorithm>
#include <utility>

#include "functions/derivative.hpp"
#include "functions/tape.hpp"

namespace levyfbsde::detail {
namespace {

int slots_of(const std::vector<const Lifted*>& functions, int times) {
  std::size_t count = 0;
  for (const Lifted* one : functions) count += one->constants.size() + (times * one->tables.size());
  return static_cast<int>(count);
}

/// The place of a node in a list, which it joins if it is new.
std::size_t place_of(int node, std::map<int, std::size_t>& places, std::vector<int>& list) {
  const auto [place, fresh] = places.try_emplace(node, list.size());
  if (fresh) list.push_back(node);
  return place->second;
}

/// Replaces the last outputs, which are only summed over the paths into some slots, by their factors. The
/// entries of a matrix then take a row for each of its rows and columns.
void factorise(Graph& graph, const std::vector<std::size_t>& slots, Stage& stage) {
  const std::size_t first = graph.outputs.size() - slots.size();
  std::map<int, std::size_t> left_places;
  std::map<int, std::size_t> right_places;
  std::vector<int> lefts;
  std::vector<int> rights;
  for (std::size_t i = 0; i < slots.size(); ++i) {
    const int output = graph.outputs[first + i];
    if (graph.number(output) == 0.0) continue;
    const Node node = graph[graph[output].op == Op::finite ? graph[output].a : output];
    const bool splits = node.op == Op::gate || node.op == Op::multiply;
    const int left = splits ? graph.add(Op::finite, node.a) : output;
    const int right = splits ? graph.add(Op::finite, node.b) : graph.constant(1);
    stage.products.push_back(
        {slots[i], place_of(left, left_places, lefts), place_of(right, right_places, rights)});
  }
  std::ranges::stable_sort(stage.products, {}, &Stage::Product::left);
  stage.lefts = lefts.size();
  graph.outputs.resize(first);
  for (const std::vector<int>* list : {&lefts, &rights})
    graph.outputs.insert(graph.outputs.end(), list->begin(), list->end());
}

}  // namespace

Expressions concatenated(std::initializer_list<Expressions> parts) {
  Expressions all;
  for (const Expressions& part : parts) all.insert(all.end(), part.begin(), part.end());
  return all;
}

StageBuilder::StageBuilder(const StageShape& shape, int states, const std::vector<const Lifted*>& functions,
                           int times, int more_slots)
    : shape_(shape),
      inputs_(shape.uniform() + states + shape.noises + shape.of_fit() +
              (2 * (shape.dimension + shape.values))),
      composer_(inputs_ + slots_of(functions, times) + more_slots),
      t(take(1)[0]),
      length(take(1)[0]),
      baseline(take(kBaseline * shape.dimension)),
      numbers(take(shape.numbers)),
      x(take(states)),
      next(take(shape.dimension)),
      noise(take(shape.noises)),
      fit(take(shape.fits)),
      control(take(shape.controls)),
      w(take(shape.values)),
      later(take(shape.values)),
      p(take(shape.dimension)) {}

Expressions StageBuilder::take(int count) {
  return composer_.inputs(count, std::exchange(taken_, taken_ + count));
}

std::vector<int> StageBuilder::nodes(const Expressions& all) {
  return transformed(all, [&](const Expression& one) { return composer_.node(one); });
}

Expressions StageBuilder::expressions(const std::vector<int>& all) {
  return transformed(all, [&](int node) { return Expression(&composer_, node); });
}

Expressions StageBuilder::call(const Lifted& lifted, const Expressions& arguments, Expressions* gaps,
                               int negated) {
  const Graph& graph = *lifted.function->graph();
  const std::size_t switches = gaps != nullptr ? lifted.widths.size() : 0;
  auto [constants, fresh] = constants_.try_emplace(&lifted);
  for (std::size_t i = 0; fresh && i < lifted.constants.size(); ++i)
    constants->second.push_back(slot(lifted.first + i, lifted.constants[i]));
  const Expressions added = take(static_cast<int>(lifted.tables.size()));
  Expressions all = arguments;
  all.resize(graph.inputs() - lifted.constants.size() - added.size() - switches);
  if (lifted.controlled) std::ranges::copy(control, all.end() - shape_.controls);
  all = concatenated({all, constants->second, added});
  for (int j = 0; std::cmp_less(j, switches); ++j) all.emplace_back(j == negated ? 1 : 0);
  Expressions outputs = expressions(composer_.graph.splice(graph, nodes(all), graph.outputs));
  const std::size_t own = outputs.size() - (2 * (added.size() + switches));
  for (std::size_t i = 0, first = lifted.first + lifted.constants.size(); i < added.size(); ++i) {
    const Piecewise& table = *lifted.tables[i];
    readings_.push_back({{first, &table}, added[i], outputs[own + (2 * i)], outputs[own + (2 * i) + 1]});
    first += table.axis(0).cells() * table.axis(0).order() * table.axis(1).cells() * table.axis(1).order();
  }
  for (std::size_t i = outputs.size() - (2 * switches); gaps != nullptr && negated < 0 && i < outputs.size();
       i += 2)
    gaps->push_back(outputs[i + 1] - outputs[i]);
  outputs.resize(own);
  return outputs;
}

Expression StageBuilder::held(const Expression& value) {
  held_.push_back({take(1)[0], value, std::nullopt});
  return held_.back().input;
}

Expression StageBuilder::slot(std::size_t number, const Expression& value) {
  const Expression input = held(value);
  held_.back().slot = number;
  return input;
}

Expressions StageBuilder::slopes(const Expressions& of, const Expressions& weights, const Expressions& in) {
  return expressions(gradient(composer_.graph, nodes(of), nodes(weights), nodes(in)));
}

void StageBuilder::add(const Expression& weight, const Expression& term) {
  weights_.push_back(weight);
  terms_.push_back(term);
}

/// With the value of each input that is held, and 0 for what is added to the tables.
Graph StageBuilder::substituted(const Expressions& outputs) {
  Graph graph(inputs_);
  std::vector<int> arguments = iota(inputs_);
  arguments.resize(composer_.graph.inputs(), graph.constant(0));
  for (std::size_t i = 0; !shape_.fitted && i < fit.size(); ++i) arguments[fit[i].node] = graph.constant(0);
  for (const Held& one : held_) {
    const std::vector<int> value = one.value.constant() ? std::vector<int>() : nodes({one.value});
    arguments[one.input.node] =
        value.empty() ? graph.constant(one.value.offset) : graph.splice(composer_.graph, arguments, value)[0];
  }
  const std::vector<int> roots = nodes(outputs);
  graph.outputs = graph.splice(composer_.graph, arguments, roots);
  return graph;
}

Stage StageBuilder::finish(const Expressions& y, const Expressions& inputs, const Expressions& passed) {
  for (std::size_t c = 0; c < y.size(); ++c) add(w[c], y[c]);
  Expressions wanted = concatenated({x, later, inputs});
  std::vector<std::size_t> slots;
  for (const Reading& one : readings_) wanted.push_back(one.added);
  for (const Held& one : held_) {
    if (one.slot) wanted.push_back(one.input), slots.push_back(*one.slot);
  }
  const Expressions found = slopes(terms_, weights_, wanted);
  auto from = found.begin();
  const auto part = [&](std::size_t count) {
    from += static_cast<std::ptrdiff_t>(count);
    return Expressions(from - static_cast<std::ptrdiff_t>(count), from);
  };
  Stage stage;
  stage.states = x.size(), stage.values = y.size(), stage.extras = inputs.size() + passed.size();
  Expressions outputs = part(x.size());
  if (const Expressions weights = part(later.size()); !y.empty())
    stage.forward = compile("adjoint", substituted(weights), shape_.uniform());
  outputs = concatenated({outputs, y, part(inputs.size()), passed});
  for (const Reading& one : readings_) {
    const Expression slope = part(1)[0];
    if (slope.zero()) continue;
    stage.tables.push_back(one.table);
    outputs.insert(outputs.end(), {slope, apply(Op::finite, one.first), apply(Op::finite, one.second)});
  }
  Graph backward = substituted(concatenated({outputs, part(slots.size())}));
  factorise(backward, slots, stage);
  stage.backward = compile("adjoint", std::move(backward), shape_.uniform());
  return stage;
}

}  // namespace levyfbsde::detail
