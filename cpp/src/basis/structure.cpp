#include "basis/structure.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <iterator>
#include <map>
#include <set>
#include <span>
#include <tuple>
#include <utility>

#include "functions/derivative.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kMostIndices = 4;
constexpr std::size_t kMostMixed = 1024;  // components; the drift's slopes take their square
/// As the source of a pattern. The payoffs are 0 and 1, and the coefficients negative.
constexpr int kDriver = 2;

/// A problem's functions in one graph, of (t, x, y, z, gamma).
class Analysis {
 public:
  /// So few terms of a sum or maximum may be indices of their own, and an atom reads so few components.
  static constexpr std::size_t kFew = 3;

  explicit Analysis(const Problem& problem)
      : graph(2 + problem.dimension() + problem.brownians() + problem.measures()), d_(problem.dimension()) {}

  /// The nodes of a traced function, whose first input is input `first` here.
  std::vector<int> add(const Function& function, int first) {
    std::vector<int> arguments = iota(std::min(function.inputs(), graph.inputs() - first), first);
    if (std::ssize(arguments) < function.inputs()) arguments.resize(function.inputs(), graph.constant(0));
    std::vector<int> roots = graph.splice(*function.graph(), arguments, function.graph()->outputs);
    while (std::ssize(facts_) < graph.size()) facts_.push_back(examine(static_cast<int>(facts_.size())));
    return roots;
  }

  /// The indices: the nodes at which the components come together on the way to `root`.
  [[nodiscard]] std::set<int> indices(int root) const {
    std::set<int> found;
    std::set<int> pending{root};
    while (!pending.empty()) {
      const int i = *pending.rbegin();
      pending.erase(i);
      if (facts_[i].support.empty()) continue;
      std::vector<int> below;
      for (int j = 0; j < graph[i].arity(); ++j) below.push_back(graph[i].operand(j));
      // The last links of a long chain may read no new component, as in a ring.
      const Op op = graph[i].op;
      const bool link = op == Op::add || op == Op::subtract || op == Op::maximum || op == Op::minimum;
      const auto small = [&](int j) { return reach(j) <= kFew; };
      const bool gathers =
          !facts_[i].backward && (std::ranges::none_of(below, [&](int j) { return reach(j) == reach(i); }) ||
                                  (link && reach(below[0]) > 0 && reach(below[1]) > 0 &&
                                   std::ranges::count_if(terms(i), small) > std::ptrdiff_t{kFew}));
      if (gathers) below = terms(i);
      const bool joins_indices =
          below.size() <= kFew && std::ranges::any_of(below, [&](int j) { return reach(j) > 1; });
      if (gathers && !joins_indices) {
        found.insert(i);
      } else {
        pending.insert(below.begin(), below.end());
      }
    }
    return found;
  }

  /// What a chain of sums, products, maxima or minima that ends at `root` combines.
  [[nodiscard]] std::vector<int> terms(int root) const {
    const auto kind = [&](int i) { return graph[i].op == Op::subtract ? Op::add : graph[i].op; };
    std::vector<int> result;
    std::set<int> pending{root};
    while (!pending.empty()) {
      const int i = *pending.rbegin();
      pending.erase(i);
      const Node& node = graph[i];
      const bool scales =
          kind(root) == Op::add && (node.op == Op::multiply || node.op == Op::divide) && reach(node.b) == 0;
      if (reach(i) > 1 && (kind(i) == kind(root) || scales)) {
        for (int j = 0; j < node.arity(); ++j) pending.insert(node.operand(j));
      } else if (reach(i) > 0) {
        result.push_back(i);
      }
    }
    return result;
  }

  /// The atoms: the largest nonlinear expressions in a few components on the way to `root`, sums apart, with
  /// their weights in those sums. `additive` tells whether `root` is just their sum, plus something linear.
  [[nodiscard]] std::map<int, double> atoms(int root, bool& additive) const {
    std::map<int, double> found;
    std::map<int, double> pending{{root, 1}};
    additive = true;
    while (!pending.empty()) {
      const auto [i, weight] = *pending.rbegin();
      pending.erase(i);
      if (reach(i) == 0 || linear(i)) continue;
      const Node& node = graph[i];
      const auto factor =
          node.op == Op::multiply || node.op == Op::divide ? graph.number(node.b) : std::nullopt;
      if (factor) {
        pending[node.a] += node.op == Op::multiply ? weight * *factor : weight / *factor;
      } else if ((node.op == Op::add || node.op == Op::subtract) &&
                 (facts_[i].backward || reach(i) > 1 || reach(node.a) == 0 || reach(node.b) == 0)) {
        pending[node.a] += weight;
        pending[node.b] += node.op == Op::add ? weight : -weight;
      } else if (reach(i) <= kFew && !facts_[i].backward) {
        found[i] = weight;
      } else {
        additive = false;
        for (int j = 0; j < node.arity(); ++j) pending.try_emplace(node.operand(j), 1);
      }
    }
    return found;
  }

  /// The components that a node reads, in an order that is the same for nodes of the same shape.
  [[nodiscard]] std::vector<int> components(int node) const {
    std::vector<int> found;
    std::set<int> seen;
    for (std::vector pending{node}; !pending.empty() && found.size() < reach(node);) {
      const int i = pending.back();
      pending.pop_back();
      if (!seen.insert(i).second) continue;
      if (i <= d_) found.push_back(i - 1);
      const std::vector<int> operands = ordered_operands(i);
      pending.insert(pending.end(), operands.rbegin(), operands.rend());
    }
    return found;
  }

  [[nodiscard]] bool linear(int node) const { return facts_[node].linear; }
  [[nodiscard]] std::size_t reach(int node) const { return facts_[node].support.size(); }
  /// The same for expressions that differ only in their constants and in which components they read.
  [[nodiscard]] std::uint64_t shape(int node) const { return facts_[node].shape; }

  Graph graph;

 private:
  struct Facts {
    std::vector<int> support;  // the components that it reads
    bool backward = false;     // whether it reads y, z or gamma
    bool linear = true;        // in x, with constant weights
    std::uint64_t shape = 0;
  };

  [[nodiscard]] Facts examine(int i) const {
    const bool state = i > 0 && i <= d_;
    if (i < graph.inputs()) return {state ? std::vector{i - 1} : std::vector<int>{}, i > d_, state, 1};
    const Node& node = graph[i];
    Facts facts;
    facts.linear = node.op == Op::constant || node.op == Op::add || node.op == Op::subtract ||
                   ((node.op == Op::multiply || node.op == Op::divide) && graph.number(node.b));
    const bool keeps_shape = facts.linear;
    for (int j = 0; j < node.arity(); ++j) {
      const Facts& operand = facts_[node.operand(j)];
      std::vector<int> merged;
      std::ranges::set_union(facts.support, operand.support, std::back_inserter(merged));
      facts = {std::move(merged), facts.backward || operand.backward, facts.linear && operand.linear};
    }
    const std::vector<int> operands = ordered_operands(i);
    facts.shape = static_cast<std::uint64_t>(node.op);
    for (const int j : operands)
      facts.shape = (std::rotl(facts.shape, 23) ^ shape(j)) * 0x9e3779b97f4a7c15ULL;
    if (keeps_shape && operands.size() == 1) facts.shape = shape(operands[0]);
    return facts;
  }

  /// Those that read the state. Where their order does not matter, it is that of their shapes.
  [[nodiscard]] std::vector<int> ordered_operands(int node) const {
    std::vector<int> found{graph[node].a, graph[node].b, graph[node].c};
    found.resize(graph[node].arity());
    std::erase_if(found, [&](int j) { return reach(j) == 0; });
    if (graph[node].op == Op::add || graph[node].op == Op::multiply)
      std::ranges::stable_sort(found, {}, [&](int j) { return shape(j); });
    return found;
  }

  int d_;
  std::vector<Facts> facts_;
};

/// Sorts expressions into patterns by their shapes. Arguments that have been seen are not taken again.
class Patterns {
 public:
  explicit Patterns(const Analysis& analysis) : analysis_(analysis) {}

  void add_atoms(const std::map<int, double>& atoms, int source) {
    for (const auto& [atom, weight] : atoms) {
      // An atom that reads a combination of its components is likely to go on doing so.
      for (const int index : analysis_.indices(atom)) {
        if (analysis_.reach(index) > 1 && (analysis_.linear(index) || (index != atom && source != kDriver)))
          add({index}, weight, source, analysis_.shape(atom) + 1, "a combination of components");
      }
    }
    for (const auto& [atom, weight] : atoms) add_components(analysis_.components(atom), weight, source, atom);
  }

  /// Component i and those that one of its coefficients reads.
  void add_coupling(int i, int node, int source) {
    if (analysis_.reach(node) == 0 || analysis_.reach(node) > Analysis::kFew) return;
    std::vector<int> components = analysis_.components(node);
    std::erase(components, i);
    components.insert(components.begin(), i);
    if (components.size() > 1 && components.size() <= Analysis::kFew)
      add_components(components, 1, source, node);
  }

  std::vector<Pattern> found;

 private:
  void add_components(std::vector<int> components, double weight, int source, int node) {
    for (int& component : components) ++component;
    add(components, weight, source, analysis_.shape(node),
        components.size() == 1 ? "a component"
                               : (components.size() == 2 ? "two components" : "three components"));
  }

  void add(const std::vector<int>& nodes, double weight, int source, std::uint64_t shape, const char* name) {
    if (!std::isnormal(weight) || !seen_.insert({nodes.begin(), nodes.end()}).second) return;
    const auto [place, fresh] = places_.try_emplace({source, shape, nodes.size()}, found.size());
    if (fresh) found.push_back({std::vector<std::vector<int>>(nodes.size()), {}, name});
    found[place->second].add(nodes, weight);
  }

  const Analysis& analysis_;
  std::set<std::set<int>> seen_;
  std::map<std::tuple<int, std::uint64_t, std::size_t>, std::size_t> places_;
};

void add_couplings(const Problem& problem, Analysis& analysis, Patterns& patterns) {
  const ForwardEquation& forward = problem.equation.forward;
  int source = 0;
  for (const FunctionPtr& function : {forward.drift, forward.diffusion, forward.jump}) {
    --source;
    if (!function || function->graph() == nullptr || function->outputs() < problem.dimension()) continue;
    const std::vector<int> nodes = analysis.add(*function, 0);
    const int columns = function->outputs() / problem.dimension();
    for (int output = 0; output < function->outputs(); ++output)
      patterns.add_coupling(output / columns, nodes[output], source);
  }
}

/// The drift's derivatives near x0, by row, from its pullback. Empty if it cannot be read there.
std::vector<double> drift_slopes(const Problem& problem, const Function& pulled) {
  constexpr double kAside = 0.01;  // of the size of x0, which may be a point of symmetry
  const ForwardEquation& forward = problem.equation.forward;
  const std::size_t d = forward.x0.size();
  const Rows rows(1 + (3 * d), d);  // t, x, the weights of the rows, and the slopes
  fill(rows[0], d, forward.horizon / 2);
  for (std::size_t i = 0; i < d; ++i) {
    const double aside = kAside * (1 + std::abs(forward.x0[i])) * (2 + std::sin(i)) / 3;
    fill(rows[1 + i], d, problem.dynamics.bounds[i].clamp(forward.x0[i] + aside));
    rows[1 + d + i][i] = 1;
  }
  if (!pulled.attempt(rows.from(), rows.from(1 + (2 * d)), d)) return {};
  std::vector<double> slopes(d * d);
  for (std::size_t i = 0; i < d * d; ++i) slopes[i] = rows[1 + (2 * d) + (i % d)][i / d];
  return slopes;
}

/// Whether the drift mixes many components, or a curved driver mixes their slopes. If not, it sets `turns`.
bool mixes(const Problem& problem, bool& turns) {
  constexpr double kTurn = 0.1;  // radians over the horizon
  const std::size_t d = problem.dimension();
  if (d <= Analysis::kFew || d > kMostMixed) return false;
  if (problem.superlinear) {
    const auto many = [](const std::vector<Loading>& loadings) { return loadings.size() > Analysis::kFew; };
    if (std::ranges::any_of(problem.diffusion, many)) return true;
    if (const Graph* graph = problem.driver_slopes->graph()) {
      const std::vector<int> uses = graph->uses(std::span(graph->outputs).subspan(2, 1));
      const auto read = std::span(uses).subspan(2 + d, problem.brownians());
      if (read.size() - std::ranges::count(read, 0) > Analysis::kFew) return true;
    }
  }
  const FunctionPtr& drift = problem.equation.forward.drift;
  if (!drift || std::ranges::all_of(problem.dynamics.blocks, &Block::constant)) return false;
  const FunctionPtr pulled = pullback(drift, 1);
  // Components that move apart from each other keep their own terms, unless an index stays linear.
  const auto couples = [](const Block& block) { return block.dimension() > 1; };
  if (std::ranges::none_of(problem.dynamics.blocks, couples) &&
      std::ranges::any_of(iota(problem.dimension(), 1), [&](int i) { return pulled->reads(i); }))
    return false;
  const std::vector<double> slopes = drift_slopes(problem, *pulled);
  double trace = 0;
  double square = 0;
  for (std::size_t i = 0; i * d < slopes.size(); ++i) {
    const auto row = std::span(slopes).subspan(i * d, d);
    if (d - std::ranges::count(row, 0.0) > Analysis::kFew) return true;
    trace += row[i];
    for (const double slope : row) square += slope * slope;
  }
  // A multiple of the identity turns nothing.
  const auto count = static_cast<double>(d);
  const double rate = std::sqrt(std::max(square - (trace * trace / count), 0.0) / count);
  turns = rate * problem.equation.forward.horizon > kTurn;
  return false;
}

/// Moves the nodes to a graph of (t, x) alone.
void transplant(const Analysis& analysis, Structure& structure) {
  std::vector<int*> places;
  for (Index& index : structure.indices) {
    places.push_back(&index.node);
    for (int& rival : index.rivals) places.push_back(&rival);
  }
  for (Pattern& pattern : structure.patterns) {
    for (std::vector<int>& axis : pattern.axes) {
      for (int& node : axis) places.push_back(&node);
    }
  }
  std::vector<int> arguments = iota(structure.graph.inputs());
  arguments.resize(analysis.graph.inputs());
  const auto nodes = structure.graph.splice(analysis.graph, arguments,
                                            transformed(places, [](const int* place) { return *place; }));
  for (std::size_t i = 0; i < nodes.size(); ++i) *places[i] = nodes[i];
}

}  // namespace

Structure find_structure(const Problem& problem) {
  const int d = problem.dimension();
  const BackwardEquation& equation = problem.equation;
  Analysis analysis(problem);
  Patterns patterns(analysis);
  Structure result{Graph(1 + d), {}, {}, std::vector<bool>(d), true};
  const auto known = [&](int node) { return std::ranges::count(result.indices, node, &Index::node) > 0; };
  std::vector<int> payoffs;  // which mend what splines of single indices cannot hold
  std::map<int, double> driver_atoms;
  for (const FunctionPtr& integrand : equation.integrand) {
    for (int i = 0; i < d; ++i) {
      result.read[i] = result.read[i] || integrand->reads(1 + i);
      result.complete = result.complete && !integrand->reads(1 + i);
    }
  }
  for (const FunctionPtr& function : {equation.terminal, equation.obstacle, problem.dynamics.clearance,
                                      equation.boundary, equation.driver}) {
    if (!function) continue;
    const int first = function == equation.terminal ? 1 : 0;
    for (int i = 0; i < d; ++i) result.read[i] = result.read[i] || function->reads(1 + i - first);
    if (function->graph() == nullptr) {
      result.complete = false;
      continue;
    }
    const int root = analysis.add(*function, first)[0];
    bool additive = false;
    const std::map<int, double> atoms = analysis.atoms(root, additive);
    additive = additive && atoms.size() > 1;
    if (function == equation.driver) {
      driver_atoms = atoms;
    } else {
      patterns.add_atoms(atoms, first);
    }
    std::set<int> found = analysis.indices(root);
    if (function != equation.driver && found.size() > 1 && found.size() <= kMostIndices && !additive)
      payoffs.push_back(root);
    std::erase_if(found, known);
    const bool structured = std::ranges::any_of(result.indices, &Index::additive);
    // What is made of many wide parts does not keep its shape. A driver's sums may only repeat the payoff's.
    const bool repeats = function == equation.driver && !(result.indices.empty() && patterns.found.empty());
    const auto wide = [&](int node) {
      return analysis.reach(node) > Analysis::kFew && (!repeats || analysis.linear(node));
    };
    const bool crowded = result.indices.size() + found.size() > kMostIndices;
    result.dense = result.dense || (crowded && std::ranges::any_of(found, wide));
    if (crowded) {
      result.complete = false;
      continue;
    }
    for (const int node : found) {
      const Op op = analysis.graph[node].op;
      const bool linear = analysis.linear(node);
      result.indices.push_back(
          {node, linear, op == Op::maximum || op == Op::minimum ? analysis.terms(node) : std::vector<int>(),
           !linear && (function == equation.driver ? structured : additive)});
      result.complete = result.complete && linear;
      result.dense = result.dense || (!linear && !repeats && result.indices.back().rivals.empty() &&
                                      std::ranges::any_of(analysis.terms(node), wide));
    }
  }
  for (const int node : payoffs) {
    if (!known(node)) result.indices.push_back({node});
  }
  add_couplings(problem, analysis, patterns);
  patterns.add_atoms(driver_atoms, kDriver);
  result.patterns = std::move(patterns.found);
  // Pairs that outnumber the components so far are a matrix.
  const auto full = [&](const Pattern& pattern) { return pattern.weights.size() > Analysis::kFew * d; };
  result.dense = std::erase_if(result.patterns, full) > 0 || result.dense || mixes(problem, result.turns);
  transplant(analysis, result);
  return result;
}

}  // namespace levyfbsde::detail
