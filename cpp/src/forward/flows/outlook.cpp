#include "forward/flows/outlook.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "forward/flows/passage.hpp"
#include "kernels/stream.hpp"
#include "measures/vector_sizes.hpp"

namespace levyfbsde::detail {
namespace {

struct Enclosure {
  Expression lower;
  Expression upper;

  [[nodiscard]] bool sharp() const { return lower == upper; }
  void include(const Expression& value) { lower = min(lower, value), upper = max(upper, value); }
};

/// The values of operand j among which an operation has its extremes, or for one with many, a few of them.
Expressions extreme_arguments(const Node& node, int j, Enclosure range) {
  constexpr int kCells = 4;
  if (range.sharp()) return {range.lower};
  const Op op = node.op;
  if (j == 0 && (op == Op::sqrt || op == Op::log || op == Op::log2 || op == Op::log10 || op == Op::power)) {
    if (op != Op::power) return {max(range.lower, 0), max(range.upper, 0)};
    return {apply(Op::absolute, range.lower), apply(Op::absolute, range.upper), max(range.lower, 0)};
  }
  Expressions values{range.lower, range.upper};
  if (op == Op::absolute || op == Op::cosh || op == Op::hypot || (op == Op::multiply && node.a == node.b))
    values.push_back(min(max(range.lower, 0), range.upper));
  for (int k = 1; k < kCells && (reads_table(op) || op == Op::fmod); ++k)
    values.push_back(range.lower + ((range.upper - range.lower) * (static_cast<double>(k) / kCells)));
  return values;
}

Enclosure enclose_node(const Node& node, const std::vector<Enclosure>& known) {
  const Enclosure& a = known[node.a];
  const Enclosure& b = known[node.b];
  if (node.op == Op::add) return {a.lower + b.lower, a.upper + b.upper};
  if (node.op == Op::subtract) return {a.lower - b.upper, a.upper - b.lower};
  if ((node.op == Op::sin || node.op == Op::cos) && !a.sharp()) {
    const Expression middle = apply(node.op, (a.lower + a.upper) * 0.5);
    const Expression half = (a.upper - a.lower) * 0.5;
    return {max(middle - half, -1), min(middle + half, 1)};
  }
  const bool squares = node.op == Op::multiply && node.a == node.b;
  std::array<Expressions, 3> arguments;
  for (int j = 0; j < 3; ++j)
    arguments[j] = j < node.arity() ? extreme_arguments(node, j, known[node.operand(j)]) : Expressions(1);
  Expressions values;
  for (const Expression& first : arguments[0]) {
    for (const Expression& second : squares ? Expressions{first} : arguments[1]) {
      for (const Expression& third : arguments[2]) values.push_back(apply(node.op, first, second, third));
    }
  }
  Enclosure result{values[0], values[0]};
  for (std::size_t i = 1; i < values.size(); ++i) result.include(values[i]);
  return result;
}

/// The points (t, x) that span where a path can be.
struct Reach {
  Expressions start;
  Expressions end;                    // if the Brownian motions move no further
  std::vector<Expressions> extremes;  // in pairs: if they move along one direction, and against it
};

/// Of some affine nodes of a graph. The noise of independent directions adds up in squares.
std::vector<Enclosure> enclose_affine(Composer& composer, const Graph& nodes, const Reach& reach) {
  const Expressions start = composer.call(nodes, reach.start);
  const Expressions end = composer.call(nodes, reach.end);
  std::vector<Enclosure> squares(end.size());
  for (std::size_t k = 0; k < reach.extremes.size(); k += 2) {
    const Expressions along = composer.call(nodes, reach.extremes[k]);
    const Expressions against = composer.call(nodes, reach.extremes[k + 1]);
    for (std::size_t i = 0; i < end.size(); ++i) {
      Enclosure moves;
      for (const Expression& value : {along[i], against[i]}) moves.include(apply(Op::finite, value - end[i]));
      squares[i] = {squares[i].lower + (moves.lower * moves.lower),
                    squares[i].upper + (moves.upper * moves.upper)};
    }
  }
  std::vector<Enclosure> result;
  for (std::size_t i = 0; i < end.size(); ++i) {
    Enclosure range{start[i], start[i]};
    if (end[i] != start[i]) range.include(end[i]);
    result.push_back({range.lower - sqrt(squares[i].lower), range.upper + sqrt(squares[i].upper)});
  }
  return result;
}

Expression upper_bound_of(Composer& composer, const Graph& graph, const Reach& reach) {
  const std::vector<int> uses = graph.uses(graph.outputs);
  Graph nodes = graph;
  nodes.outputs.clear();
  std::vector<bool> affine(graph.size());
  for (int i = 0; i < graph.size(); ++i) {
    const Node& node = graph[i];
    const bool scales = (node.op == Op::multiply || node.op == Op::divide) && graph.number(node.b);
    affine[i] = node.arity() == 0 ||
                ((node.op == Op::add || node.op == Op::subtract || node.op == Op::negative || scales) &&
                 affine[node.a] && affine[node.operand(node.arity() - 1)]);
    if (affine[i] && uses[i] > 0) nodes.outputs.push_back(i);
  }
  std::vector<Enclosure> known(graph.size());
  for (std::size_t i = 0; const Enclosure& range : enclose_affine(composer, nodes, reach))
    known[nodes.outputs[i++]] = range;
  for (int i = 0; i < graph.size(); ++i) {
    if (!affine[i] && uses[i] > 0) known[i] = enclose_node(graph[i], known);
  }
  return known[graph.outputs[0]].upper;
}

/// Directions among those Brownian motions: each by itself, or for many, a few with random signs. The squares
/// of a linear function along them then add up to about its variance.
Matrix noise_directions(const std::vector<int>& brownians, int all) {
  constexpr std::size_t kMostDirections = 4;
  Matrix directions(std::min(brownians.size(), kMostDirections), std::vector<double>(all));
  for (std::size_t k = 0; k < directions.size(); ++k) {
    for (std::size_t j = 0; j < brownians.size(); ++j) {
      const double sign = k == 0 || Stream::mix((k * brownians.size()) + j) % 2 == 0 ? 1 : -1;
      directions[k][brownians[j]] =
          brownians.size() > kMostDirections ? sign / std::sqrt(kMostDirections) : (j == k ? 1 : 0);
    }
  }
  return directions;
}

}  // namespace

FunctionPtr compile_outlook(const BlockScheme& scheme, const Block& block, const Level& level,
                            double horizon) {
  // For what a callback does between the states at which it is read: a factor, and candidates in a step.
  constexpr double kHeadroom = 1.5;
  constexpr double kSpareCandidates = 0.5;
  // In a step, beyond what λ itself asks for. The bound is renewed at each, so the state then moves little.
  constexpr double kMostCandidates = 256;
  const int first_brownian = 3 + scheme.first_clock;
  Composer composer(first_brownian + scheme.brownians);
  const Expression length = composer.input(1);
  const auto end_after = [&](const std::vector<double>& direction, double sign) {
    Expressions arguments = composer.inputs(2 + scheme.first_clock);
    arguments.resize(2 + scheme.states);
    for (int j = 0; j < scheme.brownians; ++j)
      arguments.push_back(composer.input(first_brownian + j) +
                          (composer.input(first_brownian - 1) * (sign * direction[j])));
    arguments.resize(scheme.flow->inputs());
    Expressions point = composer.call(scheme.flow, arguments);
    point.resize(block.dimension());
    point.insert(point.begin(), just_before(composer.input(0), length, horizon));
    return point;
  };
  Reach reach{composer.inputs(block.dimension(), 2), end_after(std::vector<double>(scheme.brownians), 0), {}};
  reach.start.insert(reach.start.begin(), composer.input(0));
  Expressions rates = composer.call(scheme.intensities, reach.start);
  const Expressions later = composer.call(scheme.intensities, reach.end);
  std::vector<int> brownians = iota(scheme.brownians);
  const FunctionPtr of_noise = composer.compile("intensity", later);
  std::erase_if(brownians, [&](int j) { return !of_noise->reads(first_brownian + j); });
  for (const std::vector<double>& direction : noise_directions(brownians, scheme.brownians))
    reach.extremes.insert(reach.extremes.end(), {end_after(direction, 1), end_after(direction, -1)});

  for (std::size_t j = 0; j < later.size(); ++j) {
    const FunctionPtr& intensity = block.general[j].intensity;
    const Graph* traced = intensity->graph();
    const Expression calm = max(rates[j], apply(Op::finite, later[j]));
    Expression most = traced != nullptr ? upper_bound_of(composer, *traced, reach) : calm * kHeadroom;
    for (std::size_t k = 0; traced == nullptr && k < reach.extremes.size(); ++k)
      most = max(most, apply(Op::finite, composer.call(intensity, reach.extremes[k])[0]));
    const double rate = level.measures[block.measures[j]].series->rate();
    if (traced == nullptr && rate > 0)
      most += kSpareCandidates / (rate * level.longest_step() * static_cast<double>(later.size()));
    const Expression ceiling = (calm * kHeadroom) + (rate > 0 ? (kMostCandidates / rate) / length : 0);
    rates.push_back(max(calm, apply(Op::finite, min(most, ceiling))));
  }
  return composer.compile("intensity", rates);
}

}  // namespace levyfbsde::detail
