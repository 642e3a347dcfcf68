#include "functions/separation.hpp"

#include <array>

namespace levyfbsde::detail {
namespace {

constexpr unsigned kOuter = 1;
constexpr unsigned kInner = 2;
constexpr std::size_t kMostProducts = 256;  // from multiplying sums out, which could grow without bound

bool is_smooth(Op op) { return op < Op::floor ? op != Op::absolute && op != Op::sign : op == Op::hypot; }

}  // namespace

unsigned Separation::reads(int node) {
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

std::optional<Separation::Products> Separation::of(const Expression& value) {
  const int root = composer_.node(value);
  // In the order of the nodes, so that a long sum needs no deep recursion.
  const std::vector<int> uses = composer_.graph.uses(std::array{root});
  for (int node = 0; node < root; ++node) {
    if (uses[node] > 0 && (reads(node) & kInner) != 0) expand(node);
  }
  return expand(root);
}

bool Separation::has_moving_kink(const Expression& value) {
  const int root = composer_.node(value);
  const std::vector<int> uses = composer_.graph.uses(std::array{root});
  for (int node = composer_.graph.inputs(); node <= root; ++node) {
    if (uses[node] > 0 && reads(node) == (kOuter | kInner) && !is_smooth(composer_.graph[node].op))
      return true;
  }
  return false;
}

const std::optional<Separation::Products>& Separation::expand(int node) {
  if (!known_.contains(node)) known_.emplace(node, expand_anew(node));
  return known_.at(node);
}

std::optional<Separation::Products> Separation::expand_anew(int index) {
  const Node node = composer_.graph[index];
  const Expression whole(&composer_, index);
  if ((reads(index) & kInner) == 0) return Products{{whole, 1}};
  const bool sums = node.op == Op::add || node.op == Op::subtract;
  const bool multiplies = node.op == Op::multiply || node.op == Op::divide;
  if (reads(index) == kInner && !sums && node.op != Op::negative && !(multiplies && reads(node.b) == 0))
    return Products{{1, whole}};
  if (node.op == Op::exp || node.op == Op::expm1 || node.op == Op::sin || node.op == Op::cos)
    return addition_theorem(node.op, node.a);
  if (!sums && !multiplies && node.op != Op::negative) return std::nullopt;

  std::optional<Products> left = expand(node.a);
  if (!left) return left;
  if (node.op == Op::negative || node.op == Op::divide) {
    const Expression divisor = node.op == Op::negative ? Expression(-1) : Expression(&composer_, node.b);
    const unsigned flags = node.op == Op::negative ? 0 : reads(node.b);
    if (flags == (kOuter | kInner)) return std::nullopt;
    for (Product& product : *left) {
      Expression& factor = flags == kInner ? product.inner : product.outer;
      factor = factor / divisor;
    }
    return left;
  }
  const std::optional<Products>& right = expand(node.b);
  if (!right) return right;
  if (sums) {
    for (const auto& [outer, inner] : *right) left->push_back({node.op == Op::add ? outer : -outer, inner});
    return left;
  }
  if (left->size() > 1 && right->size() > 1 && left->size() * right->size() > kMostProducts)
    return std::nullopt;
  Products products;
  for (const Product& a : *left) {
    for (const Product& b : *right) products.push_back({a.outer * b.outer, a.inner * b.inner});
  }
  return products;
}

std::optional<Separation::Products> Separation::addition_theorem(Op op, int argument) {
  const std::optional<Products>& terms = expand(argument);
  if (!terms) return terms;
  Expression a;
  Expression b;
  for (const auto& [outer, inner] : *terms) {
    if (!outer.constant() && !inner.constant()) return std::nullopt;
    (inner.constant() ? a : b) += outer * inner;
  }
  if (op == Op::exp) return Products{{apply(op, a), apply(op, b)}};
  if (op == Op::expm1) return Products{{apply(Op::exp, a), apply(op, b)}, {apply(op, a), 1}};
  const Expression slope = op == Op::sin ? apply(Op::cos, a) : -apply(Op::sin, a);
  return Products{{apply(op, a), apply(Op::cos, b)}, {slope, apply(Op::sin, b)}};
}

}  // namespace levyfbsde::detail
