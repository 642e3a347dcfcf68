#include "forward/verbs/hinges.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <map>
#include <set>
#include <utility>

#include "forward/steps/kernels.hpp"
#include "functions/graph.hpp"
#include "functions/tape.hpp"
#include "kernels/row_math.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kFewestHinges = 8;  // fewer are evaluated sooner than a path's cell is found
// A cell has 1, u, ..., u^4, on a cache line of its own.
constexpr std::size_t kCellSums = 8;
constexpr std::size_t kPowers = 5;
constexpr double kKnotRounding = 1e-14;  // of the largest knot: what a few operations leave in it

std::optional<Line> apply_to_lines(Op op, Line a, Line b) {
  if (op == Op::multiply && a.slope == 0) std::swap(a, b);
  const bool scales = (op == Op::multiply || op == Op::divide) && b.slope == 0;
  if (!scales && op != Op::add && op != Op::subtract && op != Op::negative) return std::nullopt;
  return Line{apply(op, a.slope, scales ? b.intercept : b.slope, 0), apply(op, a.intercept, b.intercept, 0)};
}

std::optional<Hinge> apply_to_hinges(Op op, const Hinge& a, const Hinge& b) {
  if (op == Op::maximum || op == Op::minimum || op == Op::absolute) {
    const Line one = a.left;
    const Line other = op == Op::absolute ? Line{-one.slope, -one.intercept} : b.left;
    if (!a.straight() || !b.straight() || one.slope == other.slope) return std::nullopt;
    const double knot = (other.intercept - one.intercept) / (one.slope - other.slope);
    return (one.slope < other.slope) == (op != Op::minimum) ? Hinge{one, other, knot}
                                                            : Hinge{other, one, knot};
  }
  const std::optional<Line> left = apply_to_lines(op, a.left, b.left);
  const std::optional<Line> right = apply_to_lines(op, a.right, b.right);
  if (!left || !right || !(a.straight() || b.straight() || a.knot == b.knot)) return std::nullopt;
  return Hinge{*left, *right, a.straight() ? b.knot : a.knot};
}

/// Adds Σ f(u)^p for p = 1, ..., 4.
void add_powers(Line f, const double* sums, std::array<double, 4>& powers) {
  std::array<double, kPowers> mixed{};  // Σ f(u)^p u^k
  std::copy_n(sums, kPowers, mixed.begin());
  for (std::size_t p = 0; p < powers.size(); ++p) {
    for (std::size_t k = 0; k + p + 1 < kPowers; ++k)
      mixed[k] = (f.intercept * mixed[k]) + (f.slope * mixed[k + 1]);
    powers[p] += mixed[0];
  }
}

/// 0 unless the knots are evenly spaced, to rounding.
double even_spacing(std::span<const double> knots) {
  const double spacing = (knots.back() - knots.front()) / static_cast<double>(knots.size() - 1);
  const double rounding = kKnotRounding * std::max(-knots.front(), knots.back());
  for (std::size_t i = 0; i < knots.size(); ++i) {
    if (!(std::abs(knots.front() + (static_cast<double>(i) * spacing) - knots[i]) <= rounding)) return 0;
  }
  return std::isnormal(spacing) ? spacing : 0;
}

/// A table's sums up to each cell and from it on. Each side is summed from its own end, so that an output
/// which is flat there never meets the other's size.
std::array<std::vector<double>, 2> accumulate_cells(std::span<const double> table) {
  std::vector<double> below(table.begin(), table.end());
  std::vector<double> above = below;
  for (std::size_t k = kCellSums; k < table.size(); ++k) {
    below[k] += below[k - kCellSums];
    above[table.size() - 1 - k] += above[table.size() - 1 - k + kCellSums];
  }
  return {std::move(below), std::move(above)};
}

/// For each node, the earliest one of which it is a hinge, and that hinge; a constant has -1. A node that
/// many others read starts anew, since they may each add a kink.
std::vector<std::pair<int, Hinge>> find_hinges(const Graph& graph) {
  const std::vector<int> uses = graph.uses(graph.outputs);
  std::vector<std::pair<int, Hinge>> found;
  for (int i = 0; i < graph.size(); ++i) {
    const Node& node = graph[i];
    found.emplace_back(i, Hinge{{1, 0}, {1, 0}});
    if (const auto number = graph.number(i)) found[i] = {-1, {{0, *number}, {0, *number}}};
    if (node.arity() == 0 || node.arity() > 2 || std::cmp_greater_equal(uses[i], kFewestHinges)) continue;
    const auto& [first, a] = found[node.a];
    const auto [second, b] = node.arity() > 1 ? found[node.b] : std::pair(-1, Hinge{});
    const std::optional<Hinge> hinge = apply_to_hinges(node.op, a, b);
    if ((first == second || std::min(first, second) < 0) && hinge && std::isfinite(hinge->knot))
      found[i] = {std::max(first, second), *hinge};
  }
  return found;
}

}  // namespace

std::optional<Hinges> Hinges::of(const Function& function) {
  const Graph* graph = function.graph();
  if (graph == nullptr || graph->outputs.size() < kFewestHinges) return std::nullopt;
  const auto found = find_hinges(*graph);
  std::map<int, std::vector<std::pair<std::size_t, Hinge>>> by_argument;
  for (std::size_t q = 0; const int node : graph->outputs)
    by_argument[found[node].first < 0 ? 0 : found[node].first].emplace_back(q++, found[node].second);
  if (by_argument.size() * kFewestHinges > graph->outputs.size()) return std::nullopt;
  Hinges hinges;
  std::vector<int> arguments;
  for (auto& [argument, outputs] : by_argument) {
    std::set<double> distinct;
    for (const auto& [q, hinge] : outputs) distinct.insert(hinge.knot);
    const std::vector knots(distinct.begin(), distinct.end());
    hinges.families_.push_back({std::move(outputs), Axis(knots, 1), even_spacing(knots), hinges.width_});
    hinges.width_ += kCellSums * hinges.families_.back().axis.cells();
    arguments.push_back(argument);
  }
  Graph inner(graph->inputs());
  inner.outputs = inner.splice(*graph, iota(graph->inputs()), arguments);
  hinges.arguments_ = compile(function.name(), std::move(inner));
  hinges.outputs_ = graph->outputs.size();
  return hinges;
}

void Hinges::add(const double* const* arguments, std::size_t n, std::span<const double> origins,
                 double* sums) const {
  std::vector<std::int32_t> cells(n);
  std::vector<double> distances;
  for (std::size_t f = 0; f < families_.size(); ++f) {
    const auto& [outputs, axis, spacing, first] = families_[f];
    // The outputs are continuous, so a path within rounding of a kink may fall on either side of it.
    if (spacing > 0) {
      kernels<ForwardKernels>().even_cells(arguments[f], axis.knots()[0], spacing, axis.knots().size(),
                                           cells.data(), n);
    } else {
      distances.resize(n);
      axis.locate(arguments[f], n, cells.data(), distances.data());
    }
    kernels<ForwardKernels>().power_sums_by_cell(arguments[f], origins[f], cells.data(), sums + first, n);
  }
}

std::optional<SampleMoments> Hinges::moments(const double* sums, std::size_t levels,
                                             std::span<const double> origins) const {
  SampleMoments result(outputs_, levels);
  for (std::size_t l = 0; l < levels; ++l) {
    for (std::size_t f = 0; f < families_.size(); ++f) {
      const auto& [outputs, axis, spacing, first] = families_[f];
      const auto [below, above] = accumulate_cells({sums + (l * width_) + first, kCellSums * axis.cells()});
      const double origin = origins[f];
      result.paths = above[0];
      for (const auto& [q, hinge] : outputs) {
        const double centre = (origin < hinge.knot ? hinge.left : hinge.right).at(origin);
        const std::size_t cell = kCellSums * axis.locate(hinge.knot).cell;  // the first on the right
        std::array<double, 4> powers{};
        add_powers({hinge.left.slope, hinge.left.at(origin) - centre}, &below[cell - kCellSums], powers);
        add_powers({hinge.right.slope, hinge.right.at(origin) - centre}, &above[cell], powers);
        if (!std::isfinite(powers[3])) return std::nullopt;
        result.set(q, l, centre, powers.data());
      }
    }
  }
  return result;
}

}  // namespace levyfbsde::detail
