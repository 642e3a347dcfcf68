#include "basis/structure.hpp"

#include <algorithm>
#include <cmath>
#include <tuple>
#include <utility>

#include "basis/analysis.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kMostIndices = 4;
constexpr int kDriver =
    2;  // as the source of a pattern; the payoffs are 0 and 1, and the coefficients negative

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
    Pattern& pattern = found[place->second];
    for (std::size_t a = 0; a < nodes.size(); ++a) pattern.axes[a].push_back(nodes[a]);
    pattern.weights.push_back(weight);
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
  std::vector<int> nodes(places.size());
  std::ranges::transform(places, nodes.begin(), [](const int* place) { return *place; });
  std::vector<int> arguments = iota(structure.graph.inputs());
  arguments.resize(analysis.graph.inputs());
  nodes = structure.graph.splice(analysis.graph, arguments, nodes);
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
    if (function != equation.driver && found.size() > 1 && !additive) payoffs.push_back(root);
    std::erase_if(found, known);
    const bool structured = std::ranges::any_of(result.indices, &Index::additive);
    if (result.indices.size() + found.size() > kMostIndices) {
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
    }
  }
  for (const int node : payoffs) {
    if (!known(node)) result.indices.push_back({node});
  }
  add_couplings(problem, analysis, patterns);
  patterns.add_atoms(driver_atoms, kDriver);
  result.patterns = std::move(patterns.found);
  transplant(analysis, result);
  return result;
}

}  // namespace levyfbsde::detail
