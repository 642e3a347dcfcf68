#include "functions/expression.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>

namespace levyfbsde::detail {
namespace {

/// a + b, or 0 if only rounding is left. A drift that cancels a compensator must leave no term behind.
double add_cancelling(double a, double b) { return std::abs(a + b) < 1e-13 * std::abs(b) ? 0 : a + b; }

/// Drops the last bits, so that proportional sums get the same ratio and share a node.
double round_ratio(double ratio) {
  constexpr std::uint64_t kDropped = 31;
  return std::bit_cast<double>((std::bit_cast<std::uint64_t>(ratio) + (kDropped / 2)) & ~kDropped);
}

/// Whether moving a factor across an operation stays far from overflow.
bool moderate(double scale) { return std::abs(scale) > 1e-50 && std::abs(scale) < 1e50; }

/// The expression as a multiple of one node.
Expression without_offset(const Expression& a) {
  if (a.offset == 0) return a;
  const double shift = a.offset / a.scale;
  if (!moderate(shift)) return {a.composer, a.composer->node(a)};
  return {a.composer, a.composer->node({a.composer, a.node, 1, shift}), a.scale};
}

/// A product or a gate.
Expression product(Op op, const Expression& a, const Expression& b) {
  if (a.zero() || b.zero()) return 0;
  if (a.constant() && b.constant()) return a.offset * b.offset;
  if (a.constant()) return product(op, b, a);
  if (b.constant()) {
    const double scale = a.scale * b.offset;
    return moderate(scale) ? Expression(a.composer, a.node, scale, a.offset * b.offset) : apply(op, a, b);
  }
  const Expression left = without_offset(a);
  const Expression right = without_offset(b);
  Graph& graph = a.composer->graph;
  const bool squares_root = left.node == right.node && graph[left.node].op == Op::sqrt;
  const int node = squares_root ? graph[left.node].a : graph.add(op, left.node, right.node);
  return Expression(a.composer, node) * left.scale * right.scale;
}

bool is_arithmetic(Op op) {
  return op == Op::add || op == Op::subtract || op == Op::multiply || op == Op::divide || op == Op::gate;
}

/// The node under a root, without the positive constants that multiply it, and their product.
std::pair<int, double> radicand(const Graph& graph, int node) {
  double factor = 1;
  while (graph[node].op == Op::multiply && graph.number(graph[node].b) > 0.0) {
    factor *= graph[graph[node].b].value;
    node = graph[node].a;
  }
  return {node, factor};
}

/// The node over the input, if that is a factor. `known` starts with the input's own quotient.
std::optional<Expression> quotient(Composer* composer, int index,
                                   std::map<int, std::optional<Expression>>& known) {
  if (const auto [place, fresh] = known.try_emplace(index); !fresh) return place->second;
  std::optional<Expression>& result = known[index];
  const auto of = [&](int operand) { return quotient(composer, operand, known); };
  const Node node = composer->graph[index];
  const Expression a(composer, node.a);
  const Expression b(composer, node.b);
  if (node.op == Op::constant && node.value == 0) return result = 0.0;
  if (const auto right = node.op == Op::multiply ? of(node.b) : std::nullopt) return result = a * *right;
  if (const auto left = node.op == Op::multiply || node.op == Op::divide ? of(node.a) : std::nullopt)
    return result = node.op == Op::multiply ? *left * b : *left / b;
  if (node.op != Op::add && node.op != Op::subtract && node.op != Op::select) return std::nullopt;
  const auto second = of(node.b);
  const auto other = second ? of(node.op == Op::select ? node.c : node.a) : std::nullopt;
  if (!second || !other) return std::nullopt;
  if (node.op == Op::select) return result = where(a, *second, *other);
  return result = node.op == Op::add ? *other + *second : *other - *second;
}

}  // namespace

Expression::Expression(Composer* composer, int node, double scale, double offset) : offset(offset) {
  if (const auto number = composer->graph.number(node)) {
    this->offset += scale * *number;
  } else if (scale != 0) {
    this->composer = composer;
    this->node = node;
    this->scale = scale;
  }
}

Expression operator+(const Expression& a, const Expression& b) {
  const double offset = add_cancelling(a.offset, b.offset);
  if (a.constant() && b.constant()) return offset;
  if (a.constant() || (!b.constant() && b.node < a.node)) return b + a;
  if (b.constant() || a.node == b.node) return {a.composer, a.node, add_cancelling(a.scale, b.scale), offset};
  Graph& graph = a.composer->graph;
  const int term = graph.add(Op::multiply, b.node, graph.constant(round_ratio(b.scale / a.scale)));
  return {a.composer, graph.add(Op::add, a.node, term), a.scale, offset};
}

Expression operator*(const Expression& a, const Expression& b) { return product(Op::multiply, a, b); }

Expression operator/(const Expression& a, const Expression& b) {
  if (b.constant()) return moderate(b.offset) ? a * (1 / b.offset) : apply(Op::divide, a, b);
  if (a.zero()) return 0;
  const Expression below = without_offset(b);
  const Expression above = a.constant() ? a : without_offset(a);
  if (!a.constant() && above.node == below.node) return above.scale / below.scale;
  const Expression numerator = a.constant() ? Expression(1) : Expression(a.composer, above.node);
  return apply(Op::divide, numerator, {b.composer, below.node}) *
         ((a.constant() ? a.offset : above.scale) / below.scale);
}

Expression sqrt(const Expression& a) {
  if (a.constant() || a.offset != 0 || a.scale < 0) return apply(Op::sqrt, a);
  return apply(Op::sqrt, {a.composer, a.node}) * std::sqrt(a.scale);
}

Expression apply(Op op, const Expression& a, const Expression& b, const Expression& c) {
  Composer* composer = a.constant() ? (b.constant() ? c.composer : b.composer) : a.composer;
  if (composer == nullptr) return apply(op, a.offset, b.offset, c.offset);
  if (op == Op::select && (a.constant() || b == c)) return a.zero() ? c : b;
  const int arity = kOps[static_cast<int>(op)].arity;
  const int first = composer->node(a);
  const int second = arity > 1 ? composer->node(b) : 0;
  return {composer, composer->graph.add(op, first, second, arity > 2 ? composer->node(c) : 0)};
}

std::optional<Expression> divide_out(const Expression& a, const Expression& input) {
  if (a.offset != 0) return std::nullopt;
  if (a.constant()) return a;
  std::map<int, std::optional<Expression>> known{{input.node, 1.0}};
  const auto found = quotient(a.composer, a.node, known);
  return found ? std::optional(*found * a.scale) : std::nullopt;
}

int Composer::node(const Expression& expression) {
  if (expression.constant()) return graph.constant(expression.offset);
  int result = expression.node;
  if (expression.scale != 1) result = graph.add(Op::multiply, result, graph.constant(expression.scale));
  return expression.offset == 0 ? result : graph.add(Op::add, result, graph.constant(expression.offset));
}

// Only the outermost sums and products are rearranged. Under any other operation, such as a root or a
// comparison, rounding can matter, so the expression stays as the user wrote it.
Expressions Composer::call(const Graph& function, const Expressions& arguments, std::span<const int> wanted) {
  const std::vector<int> roots =
      wanted.empty() ? function.outputs : transformed(wanted, [&](int j) { return function.outputs[j]; });
  enum Form : std::uint8_t { kFree = 1, kWritten = 2 };
  std::vector<std::uint8_t> forms(function.size());
  for (const int root : roots) forms[root] = kFree;
  for (int i = function.size() - 1; i >= function.inputs(); --i) {
    const Node& source = function[i];
    if (forms[i] == 0) continue;
    const bool passes = is_arithmetic(source.op) || source.op == Op::finite;
    for (int j = 0; j < source.arity(); ++j)
      forms[source.operand(j)] |= passes ? forms[i] : std::uint8_t{kWritten};
  }
  Expressions free(function.size());
  Expressions written(function.size());
  for (int i = 0; i < function.size(); ++i) {
    const Node& source = function[i];
    if (forms[i] == 0) continue;
    if (source.arity() == 0) {
      written[i] = free[i] = source.op == Op::input ? arguments[i] : source.value;
      continue;
    }
    const auto as_written = [&] {
      return apply(source.op, written[source.a], written[source.b], written[source.c]);
    };
    if ((forms[i] & kWritten) != 0) written[i] = as_written();
    if ((forms[i] & kFree) == 0) continue;
    const Expression& a = free[source.a];
    const Expression& b = free[source.b];
    if (source.op == Op::add || source.op == Op::subtract) {
      free[i] = source.op == Op::add ? a + b : a - b;
    } else if (is_arithmetic(source.op)) {
      free[i] = source.op == Op::divide ? a / b : product(source.op, a, b);
    } else if (source.op == Op::sqrt) {
      const auto [under, factor] = radicand(function, source.a);
      free[i] = apply(Op::sqrt, written[under]) * std::sqrt(factor);
    } else {
      free[i] = source.op == Op::finite ? apply(Op::finite, a) : as_written();
    }
  }
  return transformed(roots, [&](int root) { return free[root]; });
}

Expressions Composer::call(const FunctionPtr& function, const Expressions& arguments) {
  if (const Graph* traced = function->graph()) return call(*traced, arguments);
  std::vector<int> nodes = transformed(iota(function->inputs()), [&](int i) { return node(arguments[i]); });
  const auto [place, fresh] = known_calls_.try_emplace({function.get(), nodes}, calls_.size());
  if (fresh) {
    calls_.push_back({function, std::move(nodes), {}});
    for (int j = 0; j < function->outputs(); ++j) calls_.back().results.push_back(graph.external());
  }
  return transformed(calls_[place->second].results, [&](int result) { return Expression(this, result); });
}

}  // namespace levyfbsde::detail
