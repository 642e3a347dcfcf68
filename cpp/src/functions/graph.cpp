#include "functions/graph.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstdint>
#include <map>
#include <numeric>
#include <utility>

#include "kernels/piecewise.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

void require_earlier(int node, std::size_t count) {
  require(node >= 0 && std::cmp_less(node, count), "a tape uses node ", node, " before it is defined");
}

std::vector<Node> checked_nodes(int inputs, std::span<const int> codes, std::span<const double> values) {
  require(codes.size() % 4 == 0 && codes.size() <= 4 * values.size(),
          "a tape needs four codes and a value for each node");
  std::vector<Node> nodes;
  for (std::size_t i = 0; i < codes.size() / 4; ++i) {
    const auto code = codes.subspan(4 * i, 4);
    require(code[0] >= 0 && code[0] < kTracedOps, "a tape holds the unknown operation ", code[0]);
    const Node& node =
        nodes.emplace_back(Node{static_cast<Op>(code[0]), code[1], code[2], code[3], values[i]});
    require(node.op != Op::input || (node.a >= 0 && node.a < inputs), "a tape reads input ", node.a, " of ",
            inputs);
    for (int j = 0; j < node.arity(); ++j) require_earlier(node.operand(j), i);
  }
  return nodes;
}

/// Only a power of two has, and not one near the end of the range.
bool has_exact_reciprocal(double value) {
  int exponent = 0;
  return std::abs(std::frexp(value, &exponent)) == 0.5 && std::abs(exponent) < 999;
}

}  // namespace

std::vector<bool> tested(std::span<const Node> nodes) {
  constexpr std::array kSteps{Op::less, Op::less_equal, Op::equal, Op::not_equal, Op::sign,  Op::floor,
                              Op::ceil, Op::rint,       Op::trunc, Op::fmod,      Op::lookup};
  std::vector<bool> result(nodes.size());
  for (std::size_t i = nodes.size(); i-- > 0;) {
    const Node& node = nodes[i];
    const bool all = result[i] || std::ranges::find(kSteps, node.op) != kSteps.end();
    for (int j = 0; j < node.arity(); ++j) {
      if (all || (node.op == Op::select && j == 0) || (node.op == Op::copysign && j == 1))
        result[node.operand(j)] = true;
    }
  }
  return result;
}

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
  const std::vector<Node> nodes = checked_nodes(inputs, codes, values);
  const std::vector<bool> decides = tested(nodes);
  const auto tables = values.subspan(nodes.size());
  std::map<double, PiecewisePtr> read;
  Graph graph(inputs);
  std::vector<int> copies;
  copies.reserve(nodes.size());
  const auto zero = [&](int node) { return graph.number(copies[node]) == 0.0; };
  for (const Node& node : nodes) {
    if (node.op == Op::input) {
      copies.push_back(node.a);
    } else if (reads_table(node.op)) {
      require(node.value >= 0 && node.value < static_cast<double>(tables.size()),
              "a tape reads a table that it lacks");
      PiecewisePtr& table = read[node.value];
      if (!table) table = Piecewise::read(tables.subspan(static_cast<std::size_t>(node.value)));
      copies.push_back(graph.add(*table, copies[node.a], copies[node.b]));
    } else if (node.op == Op::multiply && decides[copies.size()] && (zero(node.a) || zero(node.b))) {
      const int factor = copies[zero(node.a) ? node.b : node.a];
      // 0 times NaN stays NaN for what tests it.
      copies.push_back(factor >= inputs ? graph.add(Op::subtract, factor, factor) : graph.copy(node, copies));
    } else {
      copies.push_back(graph.copy(node, copies));
    }
  }
  for (const int output : outputs) {
    require_earlier(output, copies.size());
    graph.outputs.push_back(copies[output]);
  }
  return graph;
}

Graph::Listing Graph::list() const {
  Listing listing;
  std::vector<double> tables;
  std::map<int, double> places;
  for (const Node& node : nodes_) {
    listing.codes.insert(listing.codes.end(), {static_cast<int>(node.op), node.a, node.b, node.c});
    listing.values.push_back(node.value);
    if (!reads_table(node.op)) continue;
    if (places.try_emplace(node.c, static_cast<double>(tables.size())).second) table(node).write(tables);
    listing.values.back() = places[node.c];
    listing.values[node.c] = 0;  // a handle means nothing to another process
  }
  listing.values.insert(listing.values.end(), tables.begin(), tables.end());
  return listing;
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
  checkpoint();  // a step's formulas are compiled within a run, and in many dimensions that takes long
  return entry->second;
}

const Piecewise& Graph::table(const Node& node) const { return Piecewise::at(nodes_[node.c].value); }

/// The constant for a table. Equal tables are one, so that two coefficients can share a reading.
int Graph::keep(const Piecewise& table) {
  const auto known = std::ranges::find_if(tables_, [&](const PiecewisePtr& kept) { return *kept == table; });
  return constant(
      (known != tables_.end() ? *known : tables_.emplace_back(table.shared_from_this()))->handle());
}

int Graph::add(const Piecewise& table, int a, int b) {
  return add(table.has_steps() ? Op::lookup : Op::interpolate, a, b, keep(table));
}

int Graph::add(Op op, int a, int b, int c) {
  if (reads_table(op)) c = keep(Piecewise::at(nodes_[c].value));
  Node node{.op = op, .a = a, .b = b, .c = c};
  const auto value = [&](int j) { return j < node.arity() ? number(node.operand(j)) : 0.0; };
  if (const auto x = value(0), y = value(1), z = value(2); x && y && z)
    return constant(apply(op, *x, *y, *z));
  // A sum or product has its constant last, and otherwise its earlier operand first.
  if ((op == Op::add || op == Op::multiply) && (number(a) || (!number(b) && a > b)))
    std::swap(node.a, node.b);
  const auto simpler = simplify(op, node.a, node.b, c);
  return simpler ? *simpler : intern(node);
}

int Graph::copy(const Node& node, std::span<const int> copies) {
  const auto operand = [&](int j) { return j < node.arity() ? copies[node.operand(j)] : 0; };
  return node.op == Op::constant ? constant(node.value) : add(node.op, operand(0), operand(1), operand(2));
}

std::optional<int> Graph::simplify(Op op, int a, int b, int c) {
  const auto left = number(a);
  const auto right = number(b);
  if (op == Op::add && right == 0.0) return a;
  if (op == Op::subtract && right) return add(Op::add, a, constant(-*right));
  if (op == Op::multiply && right == 0.0) return b;
  if (op == Op::multiply && right == 1.0) return a;
  if (op == Op::divide && right && has_exact_reciprocal(*right))
    return add(Op::multiply, a, constant(1 / *right));
  if (op == Op::negative) return add(Op::multiply, a, constant(-1));
  if (op == Op::power && right) return expand_power(a, *right);
  if (op == Op::select && (left || b == c)) return left == 0.0 ? c : b;
  if (op == Op::gate && (left || (right && std::isfinite(*right)))) return add(Op::multiply, a, b);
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
  checkpoint();
  const auto needed = other.uses(roots);
  std::vector<int> copies(arguments.begin(), arguments.end());
  copies.resize(other.size());
  for (int i = other.inputs(); i < other.size(); ++i) {
    if (needed[i] > 0) copies[i] = copy(other[i], copies);
  }
  return transformed(roots, [&](int root) { return copies[root]; });
}

}  // namespace levyfbsde::detail
