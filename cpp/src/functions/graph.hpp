// Expression graphs, which is what tracing makes of a function.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <span>
#include <unordered_map>
#include <vector>

#include "kernels/op.hpp"

namespace levyfbsde::detail {

class Piecewise;

struct Node {
  Op op = Op::constant;
  int a = 0;  // the operands are earlier nodes
  int b = 0;
  int c = 0;
  double value = 0;

  [[nodiscard]] int arity() const { return kOps[static_cast<int>(op)].arity; }
  [[nodiscard]] int operand(int i) const { return i == 0 ? a : (i == 1 ? b : c); }
};

/// Expressions in a number of inputs. Node i is input i. Constants are folded and repeats merged as nodes
/// arrive.
class Graph {
 public:
  explicit Graph(int inputs);

  /// From nodes that may have come from a file: throws std::invalid_argument unless they are well formed.
  /// `codes` holds an operation and three operands for each node, and `values` a number. The tables follow in
  /// `values`, and the number of a node that reads one is its place among what follows.
  static Graph parse(int inputs, std::span<const int> codes, std::span<const double> values,
                     std::span<const int> outputs);

  /// What `parse` takes.
  struct Listing {
    std::vector<int> codes;
    std::vector<double> values;
  };
  [[nodiscard]] Listing list() const;

  int constant(double value) { return intern({.value = value}); }
  /// A value that the graph does not compute: its node is an input beyond `inputs()`.
  int external() { return intern({.op = Op::input, .a = size()}); }
  int add(Op op, int a, int b = 0, int c = 0);
  /// The table at (a, b).
  int add(const Piecewise& table, int a, int b);
  /// A constant or an operation of another graph, whose nodes have these `copies` here.
  int copy(const Node& node, std::span<const int> copies);
  /// Copies the nodes `roots` of `other`, with `arguments` for its inputs, and returns the copies.
  std::vector<int> splice(const Graph& other, std::span<const int> arguments, std::span<const int> roots);

  [[nodiscard]] int inputs() const { return inputs_; }
  [[nodiscard]] int size() const { return static_cast<int>(nodes_.size()); }
  [[nodiscard]] std::span<const Node> nodes() const { return nodes_; }
  const Node& operator[](int node) const { return nodes_[node]; }
  [[nodiscard]] std::optional<double> number(int node) const {
    return nodes_[node].op == Op::constant ? std::optional(nodes_[node].value) : std::nullopt;
  }
  /// That of a node which reads one.
  [[nodiscard]] const Piecewise& table(const Node& node) const;
  /// How often each node is used in computing `roots`; 0 for the nodes that are not needed.
  [[nodiscard]] std::vector<int> uses(std::span<const int> roots) const;

  /// The inputs that each output reads, rising.
  [[nodiscard]] std::vector<std::vector<int>> dependence() const;

  std::vector<int> outputs;

 private:
  struct Key {
    std::size_t operator()(const Node& node) const;
    bool operator()(const Node& left, const Node& right) const;
  };

  int intern(const Node& node);
  int keep(const Piecewise& table);
  std::optional<int> simplify(Op op, int a, int b, int c);
  std::optional<int> expand_power(int base, double exponent);

  int inputs_;
  std::vector<Node> nodes_;
  std::unordered_map<Node, int, Key, Key> known_;
  std::vector<std::shared_ptr<const Piecewise>> tables_;
};

/// For each of some nodes, whether it reaches a comparison, a rounding or another step, where its last bit or
/// its being NaN can decide the result.
std::vector<bool> tested(std::span<const Node> nodes);

/// first, first + 1, ..., `count` in all.
std::vector<int> iota(int count, int first = 0);

/// f of each item, in their order.
template <class Items, class F>
auto transformed(const Items& items, const F& f) {
  std::vector<decltype(f(*items.begin()))> results;
  results.reserve(items.size());
  for (const auto& item : items) results.push_back(f(item));
  return results;
}

}  // namespace levyfbsde::detail
