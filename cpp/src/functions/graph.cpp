#include "functions/graph.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstdint>
#include <iterator>
#include <numeric>
#include <utility>

#include "runtime/require.hpp"

namespace levyfbsde::detail {

std::vector<int> iota(int count, int first) {
  std::vector<int> numbers(count);
  std::iota(numbers.begin(), numbers.end(), first);
  return numbers;
}

Graph::Graph(int inputs) : inputs_(inputs) {
  for (int i = 0; i < inputs; ++i) nodes_.push_back({.op = Op::input, .a = i});
}

Graph Graph::parse(int inputs, std::span<const int> codes, std::span<const double> values,
                   std::span<const int> outputs) {
  constexpr int kMostInputs = 1 << 20;
  require(inputs >= 0 && inputs <= kMostInputs, "a tape cannot have ", inputs, " inputs");
  require(codes.size() == 4 * values.size(), "a tape needs four codes for each of its ", values.size(),
          " nodes");
  Graph graph(inputs);
  std::vector<int> copies;
  const auto earlier = [&](int node) {
    require(node >= 0 && node < std::ssize(copies), "a tape uses node ", node, " before it is defined");
    return copies[node];
  };
  for (std::size_t i = 0; i < values.size(); ++i) {
    const auto code = codes.subspan(4 * i, 4);
    require(code[0] >= 0 && code[0] < kTracedOps, "a tape holds the unknown operation ", code[0]);
    const auto op = static_cast<Op>(code[0]);
    if (op == Op::input) {
      require(code[1] >= 0 && code[1] < inputs, "a tape reads input ", code[1], " of ", inputs);
      copies.push_back(code[1]);
    } else if (op == Op::constant) {
      copies.push_back(graph.constant(values[i]));
    } else {
      std::array<int, 3> operands{};
      for (int j = 0; j < kOps[code[0]].arity; ++j) operands[j] = earlier(code[j + 1]);
      copies.push_back(graph.add(op, operands[0], operands[1], operands[2]));
    }
  }
  for (const int output : outputs) graph.outputs.push_back(earlier(output));
  return graph;
}

std::size_t Graph::Key::operator()(const Node& node) const {
  auto hash = std::bit_cast<std::uint64_t>(node.value);
  for (const int part : {static_cast<int>(node.op), node.a, node.b, node.c}) {
    hash = (std::rotl(hash, 23) ^ static_cast<std::uint64_t>(part)) * 0x9e3779b97f4a7c15ULL;
  }
  return hash;
}

bool Graph::Key::operator()(const Node& left, const Node& right) const {
  return left.op == right.op && left.a == right.a && left.b == right.b && left.c == right.c &&
         std::bit_cast<std::uint64_t>(left.value) == std::bit_cast<std::uint64_t>(right.value);
}

int Graph::intern(const Node& node) {
  const auto [entry, fresh] = known_.try_emplace(node, size());
  if (fresh) nodes_.push_back(node);
  return entry->second;
}

int Graph::constant(double value) { return intern({.value = value}); }

int Graph::external() { return intern({.op = Op::input, .a = size()}); }

std::optional<double> Graph::number(int node) const {
  return nodes_[node].op == Op::constant ? std::optional(nodes_[node].value) : std::nullopt;
}

int Graph::add(Op op, int a, int b, int c) {
  Node node{.op = op, .a = a, .b = b, .c = c};
  std::array<double, 3> numbers{};
  int known = 0;
  for (; known < node.arity() && nodes_[node.operand(known)].op == Op::constant; ++known) {
    numbers[known] = nodes_[node.operand(known)].value;
  }
  if (known == node.arity()) return constant(apply(op, numbers[0], numbers[1], numbers[2]));
  // A sum or product has its constant last, and otherwise its earlier operand first.
  if ((op == Op::add || op == Op::multiply) && (number(a) || (!number(b) && a > b)))
    std::swap(node.a, node.b);
  const auto simpler = simplify(op, node.a, node.b, c);
  return simpler ? *simpler : intern(node);
}

std::optional<int> Graph::simplify(Op op, int a, int b, int c) {
  const auto left = number(a);
  const auto right = number(b);
  switch (op) {
    case Op::add:
      if (right == 0.0) return a;
      break;
    case Op::subtract:
      if (right) return add(Op::add, a, constant(-*right));
      break;
    case Op::multiply:
      if (right == 0.0) return b;
      if (right == 1.0) return a;
      break;
    case Op::divide:  // only a power of two has an exact reciprocal
      if (int exponent = 0;
          right && std::abs(std::frexp(*right, &exponent)) == 0.5 && std::abs(exponent) < 999) {
        return add(Op::multiply, a, constant(1 / *right));
      }
      break;
    case Op::negative:
      return add(Op::multiply, a, constant(-1));
    case Op::power:
      if (right) return expand_power(a, *right);
      break;
    case Op::select:
      if (left) return *left != 0 ? b : c;
      if (b == c) return b;
      break;
    case Op::gate:
      if (left || (right && std::isfinite(*right))) return add(Op::multiply, a, b);
      break;
    default:
      break;
  }
  return std::nullopt;
}

std::optional<int> Graph::expand_power(int base, double exponent) {
  if (!(std::abs(exponent) <= 16) || 2 * exponent != std::rint(2 * exponent)) return std::nullopt;
  if (exponent < 0) return add(Op::divide, constant(1), add(Op::power, base, constant(-exponent)));
  int result = exponent == std::rint(exponent) ? constant(1) : add(Op::sqrt, base);
  for (auto whole = static_cast<unsigned>(exponent); whole > 0; whole /= 2) {
    if (whole % 2 == 1) result = add(Op::multiply, result, base);
    base = add(Op::multiply, base, base);
  }
  return result;
}

std::vector<int> Graph::uses(std::span<const int> roots) const {
  std::vector<int> counts(nodes_.size());
  for (const int root : roots) ++counts[root];
  for (int i = size() - 1; i >= inputs_; --i) {
    for (int j = 0; counts[i] > 0 && j < nodes_[i].arity(); ++j) ++counts[nodes_[i].operand(j)];
  }
  return counts;
}

std::vector<std::vector<int>> Graph::dependence() const {
  constexpr int kBits = 64;
  std::vector<std::vector<int>> result(outputs.size());
  std::vector<std::uint64_t> read(nodes_.size());
  for (int first = 0; first < inputs_; first += kBits) {
    for (int i = 0; i < size(); ++i) {
      read[i] = i >= first && i < std::min(first + kBits, inputs_) ? 1ULL << (i - first) : 0;
      for (int j = 0; j < nodes_[i].arity(); ++j) read[i] |= read[nodes_[i].operand(j)];
    }
    for (std::size_t j = 0; j < outputs.size(); ++j) {
      for (std::uint64_t bits = read[outputs[j]]; bits != 0; bits &= bits - 1)
        result[j].push_back(first + std::countr_zero(bits));
    }
  }
  return result;
}

std::vector<int> Graph::splice(const Graph& other, std::span<const int> arguments,
                               std::span<const int> roots) {
  const auto needed = other.uses(roots);
  std::vector<int> copies(arguments.begin(), arguments.end());
  copies.resize(other.size());
  for (int i = other.inputs(); i < other.size(); ++i) {
    if (needed[i] == 0) continue;
    const Node& node = other[i];
    const auto operand = [&](int j) { return j < node.arity() ? copies[node.operand(j)] : 0; };
    copies[i] =
        node.op == Op::constant ? constant(node.value) : add(node.op, operand(0), operand(1), operand(2));
  }
  std::vector<int> result;
  result.reserve(roots.size());
  for (const int root : roots) result.push_back(copies[root]);
  return result;
}

}  // namespace levyfbsde::detail
