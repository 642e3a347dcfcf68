// Builds new functions out of users' functions and arithmetic, written as formulas.
#pragma once

#include <map>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "functions/graph.hpp"
#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

class Composer;

/// scale * node + offset. The two numbers cost nothing until a value is needed, so terms that differ only in
/// them merge or cancel. Results may differ from the written order of operations by rounding.
struct Expression {
  Expression(double value = 0) : offset(value) {}
  Expression(Composer* composer, int node, double scale = 1, double offset = 0);

  bool operator==(const Expression&) const = default;
  [[nodiscard]] bool constant() const { return composer == nullptr; }
  [[nodiscard]] bool zero() const { return constant() && offset == 0; }

  Composer* composer = nullptr;  // null for a constant
  int node = 0;
  double scale = 0;
  double offset = 0;
};

using Expressions = std::vector<Expression>;

Expression operator+(const Expression& a, const Expression& b);
Expression operator*(const Expression& a, const Expression& b);
Expression operator/(const Expression& a, const Expression& b);
inline Expression operator-(const Expression& a) { return a * -1.0; }
inline Expression operator-(const Expression& a, const Expression& b) { return a + -b; }
inline Expression& operator+=(Expression& a, const Expression& b) { return a = a + b; }
Expression sqrt(const Expression& a);
/// The operation as it is written.
Expression apply(Op op, const Expression& a, const Expression& b = 0, const Expression& c = 0);
inline Expression min(const Expression& a, const Expression& b) { return apply(Op::minimum, a, b); }
inline Expression max(const Expression& a, const Expression& b) { return apply(Op::maximum, a, b); }
inline Expression less(const Expression& a, const Expression& b) { return apply(Op::less, a, b); }
inline Expression where(const Expression& condition, const Expression& a, const Expression& b) {
  return apply(Op::select, condition, a, b);
}

/// a / input, if that input is a factor of every term of a.
std::optional<Expression> divide_out(const Expression& a, const Expression& input);

/// A function applied to nodes of a graph. Its results are external nodes of that graph.
struct ExternalCall {
  FunctionPtr function;
  std::vector<int> arguments;
  std::vector<int> results;
};

/// Holds the expressions of one new function.
class Composer {
 public:
  explicit Composer(int inputs) : graph(inputs) {}
  Composer(const Composer&) = delete;
  Composer& operator=(const Composer&) = delete;
  ~Composer() = default;

  Expression input(int i) { return {this, i}; }
  Expressions inputs(int count, int first = 0) {
    return transformed(iota(count, first), [&](int i) { return input(i); });
  }
  /// The node that holds an expression's value.
  int node(const Expression& expression);

  /// The outputs `wanted` of a graph, or all.
  Expressions call(const Graph& function, const Expressions& arguments, std::span<const int> wanted = {});
  /// A traced function is written in, and any other is called when the result runs.
  Expressions call(const FunctionPtr& function, const Expressions& arguments);

  /// Tapes, and between them the calls that the outputs need (staged.cpp). The first `uniform` inputs must
  /// then be the same at all points of a call.
  FunctionPtr compile(std::string name, const Expressions& outputs, int uniform = 0);

  Graph graph;

 private:
  std::vector<ExternalCall> calls_;
  std::map<std::pair<const Function*, std::vector<int>>, std::size_t> known_calls_;
};

/// `trace` gives the outputs and then the arguments of each of the `calls`, from the inputs and then the
/// results of each. No call's arguments read its own results or later ones.
FunctionPtr with_calls(const Function& trace, const std::vector<FunctionPtr>& calls);

}  // namespace levyfbsde::detail
