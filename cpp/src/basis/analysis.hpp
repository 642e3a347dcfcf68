// What each node of a problem's traces depends on.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <set>
#include <vector>

#include "functions/graph.hpp"
#include "model/problem.hpp"

namespace levyfbsde::detail {

/// A problem's functions in one graph, of (t, x, y, z, gamma).
class Analysis {
 public:
  /// So few terms of a sum or maximum may be indices of their own, and an atom reads so few components.
  static constexpr std::size_t kFew = 3;

  explicit Analysis(const Problem& problem);

  /// The nodes of a traced function, whose first input is input `first` here.
  std::vector<int> add(const Function& function, int first);

  /// The indices: the nodes at which the components come together on the way to `root`.
  [[nodiscard]] std::set<int> indices(int root) const;
  /// What a chain of sums, products, maxima or minima that ends at `root` combines.
  [[nodiscard]] std::vector<int> terms(int root) const;
  /// The atoms: the largest nonlinear expressions in a few components on the way to `root`, sums apart, with
  /// their weights in those sums. `additive` tells whether `root` is just their sum, plus something linear.
  [[nodiscard]] std::map<int, double> atoms(int root, bool& additive) const;
  /// The components that a node reads, in an order that is the same for nodes of the same shape.
  [[nodiscard]] std::vector<int> components(int node) const;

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

  [[nodiscard]] Facts examine(int i) const;
  [[nodiscard]] std::vector<int> ordered_operands(int node) const;

  int d_;
  std::vector<Facts> facts_;
};

}  // namespace levyfbsde::detail
