#include "functions/interval.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "kernels/piecewise.hpp"

namespace levyfbsde::detail {
namespace {

constexpr double kEndless = std::numeric_limits<double>::infinity();
constexpr Interval kNotNegative{0, kEndless};

Interval hull(std::initializer_list<double> values) {
  if (std::ranges::any_of(values, [](double v) { return std::isnan(v); })) return {};
  return {std::min(values), std::max(values)};
}

Interval magnitude(Interval a) { return {std::max({a.lower, -a.upper, 0.0}), std::max(-a.lower, a.upper)}; }

Interval reciprocal(Interval a) {
  if (a.lower >= 0) return hull({1 / std::abs(a.lower), 1 / std::abs(a.upper)});
  return a.upper <= 0 ? hull({-1 / std::abs(a.lower), -1 / std::abs(a.upper)}) : Interval{};
}

/// A sine wave with a crest at `crest`, over x. `ends` holds its values at the ends of x.
Interval oscillating(Interval x, Interval ends, double crest) {
  const auto passes = [&](double phase) {
    constexpr double kPeriod = 2 * std::numbers::pi;
    return x.lower < x.upper &&
           std::ceil((x.lower - phase) / kPeriod) <= std::floor((x.upper - phase) / kPeriod);
  };
  return {passes(crest + std::numbers::pi) ? -1 : ends.lower, passes(crest) ? 1 : ends.upper};
}

/// The distances from a cell's origin that x holds within that cell.
Interval distances(const Axis& axis, std::size_t cell, Interval x) {
  const double origin = axis.origin(cell);
  const Interval inside{origin, axis.origin(std::min(cell + 1, axis.cells() - 1))};
  return {inside.clamp(x.lower) - origin, inside.clamp(x.upper) - origin};
}

template <class Coefficient>
Interval enclose_polynomial(int order, Interval u, const Coefficient& coefficient) {
  Interval value = coefficient(order - 1);
  for (int power = order - 2; power >= 0; --power) {
    const Interval product = value * u;
    const Interval term = coefficient(power);
    value = {product.lower + term.lower, product.upper + term.upper};
  }
  return value;
}

Interval enclose_table(const Piecewise& table, Interval a, Interval b) {
  const Axis& rows = table.axis(0);
  const Axis& columns = table.axis(1);
  Interval all{kEndless, -kEndless};
  for (std::size_t i = rows.locate(a.lower).cell, last_i = rows.locate(a.upper).cell; i <= last_i; ++i) {
    for (std::size_t j = columns.locate(b.lower).cell, last_j = columns.locate(b.upper).cell; j <= last_j;
         ++j) {
      const Interval piece = enclose_polynomial(columns.order(), distances(columns, j, b), [&](int q) {
        return enclose_polynomial(rows.order(), distances(rows, i, a), [&](int p) {
          return Interval{table.polynomial(i, p, j)[q], table.polynomial(i, p, j)[q]};
        });
      });
      all = {std::fmin(all.lower, piece.lower), std::fmax(all.upper, piece.upper)};
    }
  }
  return all.lower <= all.upper ? all : Interval{};
}

Interval enclose_node(const Node& node, Interval a, Interval b, Interval c) {
  const auto monotone = [&](Interval x) {
    return hull({apply(node.op, x.lower, b.lower, 0), apply(node.op, x.upper, b.upper, 0)});
  };
  const Interval positive_part{std::max(a.lower, 0.0), std::max(a.upper, 0.0)};
  // clang-format off
  switch (node.op) {
    case Op::constant: return hull({node.value});
    case Op::subtract: return hull({a.lower - b.upper, a.upper - b.lower});
    case Op::multiply: case Op::gate: return node.a == node.b ? magnitude(a) * magnitude(a) : a * b;
    case Op::divide: return b.zero() ? Interval{} : a * reciprocal(b);
    case Op::absolute: return magnitude(a);
    case Op::cosh: return monotone(magnitude(a));
    case Op::sqrt: case Op::log: case Op::log2: case Op::log10: return monotone(positive_part);
    case Op::ndtri: return monotone({std::min(positive_part.lower, 1.0), std::min(positive_part.upper, 1.0)});
    case Op::interpolate: case Op::lookup: return enclose_table(Piecewise::at(c.lower), a, b);
    case Op::add: case Op::minimum: case Op::maximum: case Op::sign: case Op::cbrt: case Op::exp:
    case Op::expm1: case Op::log1p: case Op::arctan: case Op::sinh: case Op::tanh: case Op::arcsinh: case Op::erf:
    case Op::erfc: case Op::floor: case Op::ceil: case Op::rint: case Op::trunc: return monotone(a);
    case Op::sin: return oscillating(a, monotone(a), std::numbers::pi / 2);
    case Op::cos: return oscillating(a, monotone(a), 0);
    case Op::fmod:
      if (b.lower != b.upper) return {};
      if (a.upper - a.lower < std::abs(b.lower) && std::fmod(a.lower, b.lower) <= std::fmod(a.upper, b.lower) &&
          (a.lower >= 0 || a.upper <= 0)) return monotone(a);
      return {a.lower >= 0 ? 0 : -std::abs(b.lower), a.upper <= 0 ? 0 : std::abs(b.lower)};
    case Op::power:
      if (b.lower != b.upper) return a.lower >= 0 ? kNotNegative : Interval{};
      return a.lower >= 0 || b.lower != std::rint(b.lower) ? monotone(positive_part) : Interval{};
    case Op::hypot: return kNotNegative;
    case Op::less: return {a.upper < b.lower ? 1.0 : 0.0, a.lower < b.upper ? 1.0 : 0.0};
    case Op::less_equal: return {a.upper <= b.lower ? 1.0 : 0.0, a.lower <= b.upper ? 1.0 : 0.0};
    case Op::equal: case Op::not_equal:
      return a.upper < b.lower || b.upper < a.lower || (a.lower == a.upper && a == b) ? monotone(a) : Interval{0, 1};
    case Op::select: return a.zero() ? c : (a.holds(0) ? hull({b.lower, b.upper, c.lower, c.upper}) : b);
    case Op::finite: return hull({a.lower, a.upper, 0});
    default: return {};
  }
  // clang-format on
}

}  // namespace

Interval operator*(Interval a, Interval b) {
  const auto times = [](double u, double v) { return u == 0 || v == 0 ? 0 : u * v; };
  return hull(
      {times(a.lower, b.lower), times(a.lower, b.upper), times(a.upper, b.lower), times(a.upper, b.upper)});
}

std::vector<Interval> enclose(const Graph& graph, std::span<const Interval> inputs) {
  std::vector<Interval> ranges(inputs.begin(), inputs.end());
  ranges.resize(graph.size());
  for (int i = graph.inputs(); i < graph.size(); ++i) {
    const Node& node = graph[i];
    if (node.op != Op::input) ranges[i] = enclose_node(node, ranges[node.a], ranges[node.b], ranges[node.c]);
  }
  return ranges;
}

Graph simplify_within(const Graph& graph, std::span<const Interval> inputs) {
  const std::vector<Interval> ranges = enclose(graph, inputs);
  Graph result(graph.inputs());
  std::vector<int> copies = iota(graph.size());
  for (int i = graph.inputs(); i < graph.size(); ++i) {
    const Node& node = graph[i];
    const bool chooses = node.op == Op::maximum || node.op == Op::minimum;
    const bool above = chooses && ranges[node.a].lower >= ranges[node.b].upper;
    const bool below = chooses && ranges[node.a].upper <= ranges[node.b].lower;
    if (above || below) {
      copies[i] = copies[above == (node.op == Op::maximum) ? node.a : node.b];
    } else if (node.op == Op::absolute && ranges[node.a].lower >= 0) {
      copies[i] = copies[node.a];
    } else {
      copies[i] = result.copy(node, copies);
    }
  }
  result.outputs = transformed(graph.outputs, [&](int output) { return copies[output]; });
  return result;
}

}  // namespace levyfbsde::detail
