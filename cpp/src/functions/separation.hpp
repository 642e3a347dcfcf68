// Writes an expression as a sum of products of a function of some inputs and a function of the others.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <utility>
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

  enum class Roughness : std::uint8_t { smooth, kink, step };

  /// If `partial`, what does not separate stays whole, as an inner factor.
  Separation(Composer& composer, int first, bool partial = false)
      : composer_(composer), first_(first), partial_(partial) {}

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

  /// In the inner inputs. If `moving`, only at places that move with the outer ones.
  Roughness roughness(const Expression& value, bool moving) {
    Roughness found = Roughness::smooth;
    for (const int node : nodes_reading(value, moving ? kOuter | kInner : kInner))
      found = std::max(found, roughness(composer_.graph[node].op));
    return found;
  }

  /// The nodes through which the outer inputs meet the inner ones.
  std::set<int> parameters(const Expression& value) {
    std::set<int> found;
    for (const int node : nodes_reading(value, kOuter | kInner)) {
      for (int j = 0; j < composer_.graph[node].arity(); ++j) {
        if (const int operand = composer_.graph[node].operand(j); reads(operand) == kOuter)
          found.insert(operand);
      }
    }
    return found;
  }

 private:
  static constexpr unsigned kOuter = 1;
  static constexpr unsigned kInner = 2;
  static constexpr std::size_t kMostProducts = 256;  // from multiplying sums out, which has no bound

  static Roughness roughness(Op op) {
    if (op == Op::absolute || op == Op::minimum || op == Op::maximum || op == Op::interpolate)
      return Roughness::kink;
    const bool steps =
        op == Op::sign || op == Op::lookup || (op >= Op::floor && op <= Op::not_equal && op != Op::hypot);
    return steps ? Roughness::step : Roughness::smooth;
  }

  std::vector<int> nodes_reading(const Expression& value, unsigned flags) {
    const int root = composer_.node(value);
    const std::vector<int> uses = composer_.graph.uses(std::array{root});
    std::vector<int> nodes = iota(root + 1);
    std::erase_if(nodes, [&](int node) { return uses[node] == 0 || (reads(node) & flags) != flags; });
    return nodes;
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
    if (known_.contains(node)) return known_.at(node);
    std::optional<Sum> sum = expand_anew(node);
    if (!sum && partial_) sum = Sum{{1, Expression(&composer_, node)}};
    return known_.emplace(node, std::move(sum)).first->second;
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
    if (partial_ && (node.op == Op::less || node.op == Op::less_equal)) return comparison(node);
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

  /// As the sum of an outer expression and an inner one.
  std::optional<std::pair<Expression, Expression>> addends(int node) {
    const std::optional<Sum>& terms = expand(node);
    if (!terms) return std::nullopt;
    std::pair<Expression, Expression> both;
    for (const auto& [outer, inner] : *terms) {
      if (!outer.constant() && !inner.constant()) return std::nullopt;
      (inner.constant() ? both.first : both.second) += outer * inner;
    }
    return both;
  }

  /// With the outer inputs on one side.
  std::optional<Sum> comparison(const Node& node) {
    const auto left = addends(node.a);
    const auto right = addends(node.b);
    if (!left || !right) return std::nullopt;
    return Sum{{1, apply(node.op, left->second - right->second, right->first - left->first)}};
  }

  std::optional<Sum> addition_theorem(Op op, int argument) {
    const auto both = addends(argument);
    if (!both) return std::nullopt;
    const auto& [a, b] = *both;
    if (op == Op::exp) return Sum{{apply(op, a), apply(op, b)}};
    if (op == Op::expm1) return Sum{{apply(Op::exp, a), apply(op, b)}, {apply(op, a), 1}};
    const Expression slope = op == Op::sin ? apply(Op::cos, a) : -apply(Op::sin, a);
    return Sum{{apply(op, a), apply(Op::cos, b)}, {slope, apply(Op::sin, b)}};
  }

  Composer& composer_;
  int first_;
  bool partial_;
  std::vector<unsigned> reads_;
  std::map<int, std::optional<Sum>> known_;
};

}  // namespace levyfbsde::detail
