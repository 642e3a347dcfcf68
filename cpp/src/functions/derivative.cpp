#include "functions/derivative.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>
#include <vector>

#include "functions/expression.hpp"
#include "functions/tape.hpp"
#include "kernels/piecewise.hpp"
#include "runtime/parallel.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

/// Differentiation in reverse or forward mode, which appends its nodes to the graph.
class Differentiator {
 public:
  explicit Differentiator(Graph& graph) : g_(graph), zero_(graph.constant(0)), one_(graph.constant(1)) {}

  std::vector<int> gradient(const std::vector<int>& roots, const std::vector<int>& weights, int first,
                            int last) {
    std::vector<int> adjoints(g_.size(), zero_);
    for (std::size_t i = 0; i < roots.size(); ++i) adjoints[roots[i]] = plus(adjoints[roots[i]], weights[i]);
    for (int i = static_cast<int>(adjoints.size()) - 1; i >= g_.inputs(); --i) {
      const Node node = g_[i];
      for (int j = 0; adjoints[i] != zero_ && j < node.arity(); ++j) {
        int& total = adjoints[node.operand(j)];
        // The gate keeps a NaN in a branch that `where` did not take out of the sum.
        total = g_.add(Op::add, total, g_.add(Op::gate, adjoints[i], partial(node, i, j)));
      }
    }
    return transformed(iota(last - first, first), [&](int i) { return g_.add(Op::finite, adjoints[i]); });
  }

  /// `tangents` has a node for each of the first inputs.
  std::vector<int> tangent(const std::vector<int>& roots, std::vector<int> tangents) {
    const std::vector<int> uses = g_.uses(roots);
    tangents.resize(g_.size(), zero_);
    for (int i = g_.inputs(); i < std::ssize(uses); ++i) {
      const Node node = g_[i];
      for (int j = 0; uses[i] > 0 && j < node.arity(); ++j) {
        const int change = tangents[node.operand(j)];
        if (change == zero_) continue;
        // Either factor may be infinite or NaN where the other is 0.
        const int slope = partial(node, i, j);
        const bool chooses = node.op == Op::select || node.op == Op::minimum || node.op == Op::maximum;
        tangents[i] =
            plus(tangents[i], chooses ? g_.add(Op::gate, slope, change) : g_.add(Op::gate, change, slope));
      }
    }
    return transformed(roots, [&](int root) { return g_.add(Op::finite, tangents[root]); });
  }

 private:
  int times(int a, int b) { return g_.add(Op::multiply, a, b); }
  int over(int a, int b) { return g_.add(Op::divide, a, b); }
  int plus(int a, int b) { return g_.add(Op::add, a, b); }
  int minus(int a, int b) { return g_.add(Op::subtract, a, b); }
  int scaled(double k, int a) { return times(a, g_.constant(k)); }
  int inverse_root(int a) { return over(one_, g_.add(Op::sqrt, a)); }
  int bell(int a) { return scaled(2 * std::numbers::inv_sqrtpi, g_.add(Op::exp, scaled(-1, times(a, a)))); }

  int table_slope(const Node& node, int axis) {
    const PiecewisePtr& slope = g_.table(node).derivative(axis);
    return slope ? g_.add(*slope, node.a, node.b) : zero_;
  }

  /// The derivative of node `self` in its operand j.
  int partial(const Node& node, int self, int j) {
    const int a = node.a;
    const int b = node.b;
    const bool left = j == 0;
    // clang-format off
    switch (node.op) {
      case Op::add: return one_;
      case Op::subtract: return left ? one_ : g_.constant(-1);
      case Op::multiply: case Op::gate: return left ? b : a;
      case Op::divide: return left ? over(one_, b) : scaled(-1, over(self, b));
      case Op::absolute: return g_.add(Op::sign, a);
      case Op::sqrt: return over(g_.constant(0.5), self);
      case Op::cbrt: return over(self, scaled(3, a));
      case Op::exp: return self;
      case Op::expm1: return plus(self, one_);
      case Op::log: return over(one_, a);
      case Op::log2: return over(g_.constant(std::numbers::log2e), a);
      case Op::log10: return over(g_.constant(std::numbers::log10e), a);
      case Op::ndtri: return scaled(std::sqrt(2 * std::numbers::pi), g_.add(Op::exp, scaled(0.5, times(self, self))));
      case Op::interpolate: case Op::lookup: return j == 2 ? zero_ : table_slope(node, j);
      case Op::log1p: return over(one_, plus(a, one_));
      case Op::power: return left ? times(b, g_.add(Op::power, a, minus(b, one_))) : times(self, g_.add(Op::log, a));
      case Op::sin: return g_.add(Op::cos, a);
      case Op::cos: return scaled(-1, g_.add(Op::sin, a));
      case Op::tan: return plus(one_, times(self, self));
      case Op::arcsin: return inverse_root(minus(one_, times(a, a)));
      case Op::arccos: return scaled(-1, inverse_root(minus(one_, times(a, a))));
      case Op::arctan: return over(one_, plus(one_, times(a, a)));
      case Op::arctan2: return over(left ? b : scaled(-1, a), plus(times(a, a), times(b, b)));
      case Op::sinh: return g_.add(Op::cosh, a);
      case Op::cosh: return g_.add(Op::sinh, a);
      case Op::tanh: return minus(one_, times(self, self));
      case Op::arcsinh: return inverse_root(plus(times(a, a), one_));
      case Op::arccosh: return inverse_root(minus(times(a, a), one_));
      case Op::arctanh: return over(one_, minus(one_, times(a, a)));
      case Op::erf: return bell(a);
      case Op::erfc: return scaled(-1, bell(a));
      case Op::fmod: return left ? one_ : over(minus(self, a), b);
      case Op::hypot: return over(left ? a : b, self);
      case Op::copysign: return left ? times(g_.add(Op::sign, a), g_.add(Op::sign, self)) : zero_;
      case Op::minimum: return left ? g_.add(Op::less, a, b) : g_.add(Op::less_equal, b, a);
      case Op::maximum: return left ? g_.add(Op::less, b, a) : g_.add(Op::less_equal, a, b);
      case Op::select: return left ? zero_ : g_.add(j == 1 ? Op::not_equal : Op::equal, a, zero_);
      case Op::finite: return g_.add(Op::equal, a, self);
      default: return zero_;  // steps and comparisons
    }
    // clang-format on
  }

  Graph& g_;
  int zero_;
  int one_;
};

class Differenced final : public Function {
 public:
  Differenced(FunctionPtr base, int first, int last, bool weighted)
      : Function(base->name(), base->inputs() + (weighted ? base->outputs() : 0),
                 last - first + (weighted ? 0 : 1)),
        base_(std::move(base)),
        first_(first),
        last_(last),
        weighted_(weighted) {}

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    differentiate(in, out, n, [&](auto... rows) { return base_->evaluate(rows..., n), true; });
  }

  [[nodiscard]] bool attempt(const double* const* in, double* const* out, std::size_t n) const override {
    return differentiate(in, out, n, [&](auto... rows) { return base_->attempt(rows..., n); });
  }

  [[nodiscard]] bool wants_wide_tiles() const override { return base_->wants_wide_tiles(); }

 private:
  static constexpr std::size_t kBlock = 128;     // divides the width of every strip
  static constexpr double kRelativeStep = 1e-7;  // near the root of the rounding error
  static constexpr double kLeastSize = 1e-4;     // that a block of zeros is taken to have

  /// Stops at the first call that returns false.
  template <class Call>
  bool differentiate(const double* const* in, double* const* out, std::size_t n, const Call& call) const {
    const std::size_t count = base_->outputs();
    const Rows rows((2 * count) + 1, n);  // the values, the values after a move, and the moved input
    if (!call(in, rows.from())) return false;
    if (!weighted_) std::copy_n(rows[0], n, *out++);
    std::vector<const double*> arguments(in, in + base_->inputs());
    double* moved = rows[2 * count];
    for (int i = first_; i < last_; ++i) {
      double* slope = out[i - first_];
      std::fill_n(slope, n, 0.0);
      if (!base_->reads(i)) continue;
      checkpoint();
      // The step follows the size of the value, so that states of any scale work. The floor keeps it clear of
      // rounding where the value passes through zero, and comes from fixed blocks, whatever the tile width.
      for (std::size_t begin = 0; begin < n; begin += kBlock) {
        const std::size_t end = std::min(n, begin + kBlock);
        double typical = 0;
        for (std::size_t p = begin; p < end; ++p) typical += std::abs(in[i][p]);
        typical = std::max(typical / static_cast<double>(end - begin), kLeastSize);
        for (std::size_t p = begin; p < end; ++p)
          moved[p] = in[i][p] + (kRelativeStep * (std::abs(in[i][p]) + typical));
      }
      arguments[i] = moved;
      if (!call(arguments.data(), rows.from(count))) return false;
      arguments[i] = in[i];
      for (std::size_t j = 0; j < count; ++j) {
        const double* weight = weighted_ ? in[base_->inputs() + j] : nullptr;
        for (std::size_t p = 0; p < n; ++p)
          slope[p] += (weighted_ ? weight[p] : 1) * (rows[count + j][p] - rows[j][p]);
      }
      for (std::size_t p = 0; p < n; ++p) {
        const double quotient = slope[p] / (moved[p] - in[i][p]);
        slope[p] = std::isfinite(quotient) ? quotient : 0;
      }
    }
    return true;
  }

  FunctionPtr base_;
  int first_;
  int last_;
  bool weighted_;
};

/// By one forward difference for each input, with a step that follows the size of them all.
Jacobian differenced_jacobian(const FunctionPtr& function, int first) {
  constexpr double kStep = 1e-7;
  constexpr double kLeastStep = 1e-11;
  const int count = function->inputs() - first;
  Composer composer(function->inputs());
  const Expressions inputs = composer.inputs(function->inputs());
  Expression step = kLeastStep;
  for (int j = 0; j < count; ++j) step += (kStep / count) * apply(Op::absolute, inputs[first + j]);
  std::vector<Expressions> moved;
  for (int j = 0; j < count; ++j) {
    Expressions arguments = inputs;
    arguments[first + j] += step;
    moved.push_back(composer.call(function, arguments));
  }
  Expressions outputs = composer.call(function, inputs);
  Jacobian result;
  for (int i = 0; i < function->outputs(); ++i) {
    for (int j = 0; j < count; ++j) {
      outputs.push_back(apply(Op::finite, (moved[j][i] - outputs[i]) / step));
      result.places.emplace_back(i, j);
    }
  }
  result.function = composer.compile(function->name(), outputs);
  return result;
}

}  // namespace

FunctionPtr with_gradient(const FunctionPtr& function, int first, std::optional<int> count) {
  const int last = count ? first + *count : function->inputs();
  if (function->graph() == nullptr) return std::make_shared<Differenced>(function, first, last, false);
  Graph graph = *function->graph();
  const auto slopes = Differentiator(graph).gradient(graph.outputs, {graph.constant(1)}, first, last);
  graph.outputs.insert(graph.outputs.end(), slopes.begin(), slopes.end());
  return compile(function->name(), std::move(graph));
}

Jacobian jacobian(const FunctionPtr& function, int first) {
  if (function->inputs() == first) return {function, {}};
  if (function->graph() == nullptr) return differenced_jacobian(function, first);
  Graph graph = *function->graph();
  const std::vector<std::vector<int>> read = graph.dependence();
  Jacobian result;
  for (std::size_t i = 0; i < read.size(); ++i) {
    const auto slopes =
        Differentiator(graph).gradient({graph.outputs[i]}, {graph.constant(1)}, first, graph.inputs());
    for (const int input : read[i]) {
      if (input < first) continue;
      graph.outputs.push_back(slopes[input - first]);
      result.places.emplace_back(i, input - first);
    }
  }
  result.function = compile(function->name(), std::move(graph));
  return result;
}

std::vector<int> gradient(Graph& graph, const std::vector<int>& nodes, const std::vector<int>& weights,
                          const std::vector<int>& inputs) {
  const std::vector<int> all = Differentiator(graph).gradient(nodes, weights, 0, graph.inputs());
  return transformed(inputs, [&](int input) { return all[input]; });
}

Graph pushforward(const Graph& source) {
  Graph graph(2 * source.inputs());
  const auto roots = graph.splice(source, iota(source.inputs()), source.outputs);
  graph.outputs = Differentiator(graph).tangent(roots, iota(source.inputs(), source.inputs()));
  return graph;
}

FunctionPtr pullback(const FunctionPtr& function, int first) {
  const Graph* source = function->graph();
  if (source == nullptr) return std::make_shared<Differenced>(function, first, function->inputs(), true);
  const int inputs = function->inputs();
  Graph graph(inputs + function->outputs());
  const auto roots = graph.splice(*source, iota(inputs), source->outputs);
  graph.outputs = Differentiator(graph).gradient(roots, iota(function->outputs(), inputs), first, inputs);
  return compile(function->name(), std::move(graph));
}

}  // namespace levyfbsde::detail
