// Writes an expression as a sum of products of a function of some inputs and a function of the others.
#pragma once

#include <array>
#include <map>
#include <optional>
#include <vector>

#include "functions/expression.hpp"

namespace levyfbsde::detail {

/// The composer's inputs from `first` on are the inner ones, and those before it the outer ones.
class Separation {
 public:
  struct Summand {
    Expression outer;
    Expression inner;  // which is no sum
  };
  using Sum = std::vector<Summand>;

  Separation(Composer& composer, int first) : composer_(composer), first_(first) {}

  /// Nothing if the algebra of sums, products, exponentials, sines and cosines does not show such a form.
  std::optional<Sum> of(const Expression& value) {
    const int root = composer_.node(value);
    // In the order of the nodes, so that a long sum needs no deep recursion.
    const std::vector<int> uses = composer_.graph.uses(std::array{root});
    for (int node = 0; node < root; ++node) {
      if (uses[node] > 0 && (reads(node) & kInner) != 0) expand(node);
    }
    return expand(root);
  }

  /// Whether it has a kink or a step at a place among the inner inputs that moves with the outer ones.
  bool has_moving_kink(const Expression& value) {
    const int root = composer_.node(value);
    const Graph& graph = composer_.graph;
    const std::vector<int> uses = graph.uses(std::array{root});
    for (int node = graph.inputs(); node <= root; ++node) {
      if (uses[node] > 0 && reads(node) == (kOuter | kInner) && !is_smooth(graph[node].op)) return true;
    }
    return false;
  }

 private:
  static constexpr unsigned kOuter = 1;
  static constexpr unsigned kInner = 2;
  static constexpr std::size_t kMostProducts = 256;  // from multiplying sums out, which has no bound

  static bool is_smooth(Op op) {
    return op < Op::floor ? op != Op::absolute && op != Op::sign : op == Op::hypot;
  }

  unsigned reads(int node) {
    const Graph& graph = composer_.graph;
    for (auto i = static_cast<int>(reads_.size()); i <= node; ++i) {
      unsigned flags = 0;
      if (graph[i].op == Op::input)
        flags = i < first_ ? kOuter : (i < graph.inputs() ? kInner : kOuter | kInner);
      for (int j = 0; j < graph[i].arity(); ++j) flags |= reads_[graph[i].operand(j)];
      reads_.push_back(flags);
    }
    return reads_[node];
  }

  const std::optional<Sum>& expand(int node) {
    if (!known_.contains(node)) known_.emplace(node, expand_anew(node));
    return known_.at(node);
  }

  std::optional<Sum> expand_anew(int index) {
    const Node node = composer_.graph[index];
    const Expression whole(&composer_, index);
    if ((reads(index) & kInner) == 0) return Sum{{whole, 1}};
    const bool sums = node.op == Op::add || node.op == Op::subtract;
    const bool multiplies = node.op == Op::multiply || node.op == Op::divide;
    if (reads(index) == kInner && !sums && !(multiplies && reads(node.b) == 0)) return Sum{{1, whole}};
    if (node.op == Op::exp || node.op == Op::expm1 || node.op == Op::sin || node.op == Op::cos)
      return addition_theorem(node.op, node.a);
    if (!sums && !multiplies) return std::nullopt;

    std::optional<Sum> left = expand(node.a);
    if (!left) return left;
    if (node.op == Op::divide) {
      if (reads(node.b) == (kOuter | kInner)) return std::nullopt;
      for (Summand& product : *left) {
        Expression& factor = reads(node.b) == kInner ? product.inner : product.outer;
        factor = factor / Expression(&composer_, node.b);
      }
      return left;
    }
    const std::optional<Sum>& right = expand(node.b);
    if (!right) return right;
    if (sums) {
      for (const auto& [outer, inner] : *right) left->push_back({node.op == Op::add ? outer : -outer, inner});
      return left;
    }
    if (left->size() > 1 && right->size() > 1 && left->size() * right->size() > kMostProducts)
      return std::nullopt;
    Sum products;
    for (const Summand& a : *left) {
      for (const Summand& b : *right) products.push_back({a.outer * b.outer, a.inner * b.inner});
    }
    return products;
  }

  std::optional<Sum> addition_theorem(Op op, int argument) {
    const std::optional<Sum>& terms = expand(argument);
    if (!terms) return terms;
    Expression a;
    Expression b;
    for (const auto& [outer, inner] : *terms) {
      if (!outer.constant() && !inner.constant()) return std::nullopt;
      (inner.constant() ? a : b) += outer * inner;
    }
    if (op == Op::exp) return Sum{{apply(op, a), apply(op, b)}};
    if (op == Op::expm1) return Sum{{apply(Op::exp, a), apply(op, b)}, {apply(op, a), 1}};
    const Expression slope = op == Op::sin ? apply(Op::cos, a) : -apply(Op::sin, a);
    return Sum{{apply(op, a), apply(Op::cos, b)}, {slope, apply(Op::sin, b)}};
  }

  Composer& composer_;
  int first_;
  std::vector<unsigned> reads_;
  std::map<int, std::optional<Sum>> known_;
};

}  // namespace levyfbsde::detail
