#include "forward/verbs/hinges.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <map>
#include <numeric>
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
// A cell has 1, u, ..., u^4 on one level, or 1, u, v and u v for a pair with u <= v, on a cache line of its
// own.
constexpr std::size_t kCellSums = 8;
constexpr std::size_t kPowers = 5;
constexpr double kKnotRounding = 1e-14;  // of the largest knot: what a few operations leave in it

/// The last node through which alone the outputs read the inputs, and the nodes after it, falling.
std::pair<int, std::vector<int>> common_argument(const Graph& graph) {
  std::set<int> open;
  const auto reach = [&](int node) {
    if (!graph.number(node)) open.insert(node);
  };
  std::ranges::for_each(graph.outputs, reach);
  std::vector<int> later;
  while (open.size() > 1 && graph[*open.rbegin()].arity() > 0) {
    later.push_back(open.extract(*open.rbegin()).value());
    for (int j = 0; j < graph[later.back()].arity(); ++j) reach(graph[later.back()].operand(j));
  }
  return {open.size() == 1 ? *open.begin() : -1, std::move(later)};
}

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

/// Σ f(u) g(v)
double sum_of_products(Line f, Line g, const double* sums) {
  return (f.intercept * ((g.intercept * sums[0]) + (g.slope * sums[2]))) +
         (f.slope * ((g.intercept * sums[1]) + (g.slope * sums[3])));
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

/// Tables of so many cells, summed up to each cell and from it on. Each side is summed from its own end, so
/// that an output which is flat there never meets the other's size.
std::array<std::vector<double>, 2> accumulate_cells(std::span<const double> tables, std::size_t cells,
                                                    std::size_t stride) {
  std::vector<double> below(tables.begin(), tables.end());
  std::vector<double> above = below;
  const std::size_t length = cells * stride;
  for (std::size_t first = 0; first < below.size(); first += length) {
    for (std::size_t k = stride; k < length; ++k) {
      below[first + k] += below[first + k - stride];
      above[first + length - 1 - k] += above[first + length - 1 - k + stride];
    }
  }
  return {std::move(below), std::move(above)};
}

}  // namespace

Hinges::Hinges(FunctionPtr argument, std::vector<Hinge> outputs, std::span<const double> knots)
    : argument_(std::move(argument)),
      outputs_(std::move(outputs)),
      axis_(knots, 1),
      spacing_(even_spacing(knots)) {}

std::optional<Hinges> Hinges::of(const Function& function) {
  const Graph* graph = function.graph();
  if (graph == nullptr || graph->outputs.size() < kFewestHinges) return std::nullopt;
  const auto [argument, later] = common_argument(*graph);
  if (argument < 0) return std::nullopt;
  std::map<int, Hinge> known{{argument, {{1, 0}, {1, 0}}}};
  const auto hinge = [&](int node) {
    const std::optional<double> number = graph->number(node);
    return number ? Hinge{{0, *number}, {0, *number}} : known.at(node);
  };
  for (std::size_t i = later.size(); i-- > 0;) {
    const Node& node = (*graph)[later[i]];
    const auto found = apply_to_hinges(node.op, hinge(node.a), node.arity() > 1 ? hinge(node.b) : Hinge{});
    if (!found || !std::isfinite(found->knot)) return std::nullopt;
    known[later[i]] = *found;
  }
  std::vector<Hinge> outputs;
  std::set<double> knots;
  for (const int node : graph->outputs) knots.insert(outputs.emplace_back(hinge(node)).knot);
  Graph inner(graph->inputs());
  inner.outputs = inner.splice(*graph, iota(graph->inputs()), std::array{argument});
  return Hinges(compile(function.name(), std::move(inner)), std::move(outputs),
                std::vector(knots.begin(), knots.end()));
}

std::size_t Hinges::table(std::size_t i, std::size_t j, std::size_t levels) const {
  return ((i * levels) + j) * axis_.cells() * kCellSums;
}

std::size_t Hinges::control_table(std::size_t i, std::size_t j, std::size_t levels,
                                  std::size_t controls) const {
  return table(levels, 0, levels) + (((i * levels) + j) * axis_.cells() * 2 * padded(controls));
}

std::size_t Hinges::width(std::size_t levels, std::size_t controls) const {
  return control_table(levels, 0, levels, controls) + (levels * controls * levels * controls);
}

void Hinges::add(std::span<double* const> arguments, std::span<double* const> controls, std::size_t n,
                 double origin, double* sums) const {
  const std::size_t levels = arguments.size();
  const std::size_t count = controls.size() / levels;
  arithmetic().add_products(controls.data(), controls.size(), controls.data(), controls.size(), true,
                            sums + control_table(levels, 0, levels, count), controls.size(), n);
  std::vector<std::int32_t> cells(levels * n);
  std::vector<double> distances(spacing_ > 0 ? 0 : n);
  for (std::size_t i = 0; i < levels; ++i) {
    // The outputs are continuous, so a path within rounding of a kink may fall on either side of it.
    if (spacing_ > 0) {
      kernels<ForwardKernels>().even_cells(arguments[i], axis_.knots()[0], spacing_, axis_.knots().size(),
                                           &cells[i * n], n);
    } else {
      axis_.locate(arguments[i], n, &cells[i * n], distances.data());
    }
    kernels<ForwardKernels>().power_sums_by_cell(arguments[i], origin, &cells[i * n],
                                                 sums + table(i, i, levels), n);
    for (std::size_t j = 0; j < levels && count > 0; ++j) {
      kernels<ForwardKernels>().products_by_cell(arguments[i], origin, &controls[j * count], count,
                                                 &cells[i * n], sums + control_table(i, j, levels, count), n);
    }
    for (std::size_t j = 0; j < i; ++j) {
      double* by_lesser = sums + table(j, i, levels);
      double* by_greater = sums + table(i, j, levels);
      for (std::size_t p = 0; p < n; ++p) {
        const double u = std::min(arguments[i][p], arguments[j][p]) - origin;
        const double v = std::max(arguments[i][p], arguments[j][p]) - origin;
        const std::array<double, 4> terms{1, u, v, u * v};
        double* low = by_lesser + (kCellSums * std::min(cells[(i * n) + p], cells[(j * n) + p]));
        double* high = by_greater + (kCellSums * std::max(cells[(i * n) + p], cells[(j * n) + p]));
        for (std::size_t k = 0; k < terms.size(); ++k) low[k] += terms[k];
        for (std::size_t k = 0; k < terms.size(); ++k) high[k] += terms[k];
      }
    }
  }
}

std::optional<SampleMoments> Hinges::moments(std::span<const double> sums, std::size_t levels, double origin,
                                             const ControlVariates& controls) const {
  const auto [below, above] =
      accumulate_cells(sums.first(table(levels, 0, levels)), axis_.cells(), kCellSums);
  SampleMoments result(outputs_.size(), levels);
  result.paths = above[0];
  for (std::size_t q = 0; q < outputs_.size(); ++q) {
    const Hinge& hinge = outputs_[q];
    const double centre = (origin < hinge.knot ? hinge.left : hinge.right).at(origin);
    const Line left{hinge.left.slope, hinge.left.at(origin) - centre};
    const Line right{hinge.right.slope, hinge.right.at(origin) - centre};
    const std::size_t cell = kCellSums * axis_.locate(hinge.knot).cell;  // the first on the right
    std::vector<double> totals;
    for (std::size_t i = 0; i < levels; ++i) {
      std::array<double, 4> powers{};
      add_powers(left, &below[table(i, i, levels) + cell - kCellSums], powers);
      add_powers(right, &above[table(i, i, levels) + cell], powers);
      if (!std::isfinite(powers[3])) return std::nullopt;
      result.set(q, i, centre, powers.data());
      totals.push_back(powers[0]);
      for (std::size_t j = 0; j < i; ++j) {
        const double* both_left = &below[table(i, j, levels) + cell - kCellSums];
        std::array<double, 4> across{};
        for (std::size_t k = 0; k < across.size(); ++k)
          across[k] = below[table(j, i, levels) + cell - kCellSums + k] - both_left[k];
        const double product = sum_of_products(left, left, both_left) +
                               (across[0] > 0 ? sum_of_products(left, right, across.data()) : 0) +
                               sum_of_products(right, right, &above[table(j, i, levels) + cell]);
        result.set_product(q, i, j, product - (totals[i] * totals[j] / result.paths));
      }
    }
  }
  if (controls.function) subtract_controls(sums, origin, controls, result);
  return result;
}

void Hinges::subtract_controls(std::span<const double> sums, double origin, const ControlVariates& controls,
                               SampleMoments& moments) const {
  const std::size_t levels = moments.levels();
  const std::size_t count = controls.count();
  const std::size_t half = padded(count);
  const std::size_t end = control_table(levels, 0, levels, count);
  const std::size_t start = control_table(0, 0, levels, count);
  const auto [below, above] = accumulate_cells(sums.subspan(start, end - start), axis_.cells(), 2 * half);
  for (std::size_t q = 0; q < outputs_.size(); ++q) {
    const Hinge& hinge = outputs_[q];
    const std::span slopes = controls.of(q);
    const auto weighed = [&](const double* row) {
      return std::inner_product(slopes.begin(), slopes.end(), row, 0.0);
    };
    const auto place = [&](std::size_t i, std::size_t j) {
      return control_table(i, j, levels, count) - start;
    };
    const std::size_t cell = 2 * half * axis_.locate(hinge.knot).cell;
    double* means = &moments.means[q * levels];
    // Σ (f - its mean) on level i, times the controls on level j
    const auto crossed = [&](std::size_t i, std::size_t j) {
      const auto side = [&](Line f, const double* row) {
        return ((f.at(origin) - means[i]) * weighed(row)) + (f.slope * weighed(row + half));
      };
      return side(hinge.left, &below[place(i, j) + cell - (2 * half)]) +
             side(hinge.right, &above[place(i, j) + cell]);
    };
    const auto total = [&](std::size_t j) { return weighed(&above[place(0, j)]); };
    const double* products = &moments.products[q * levels * levels];
    const double before = products[0];
    for (std::size_t i = 0; i < levels; ++i) {
      for (std::size_t j = 0; j <= i; ++j) {
        double product = products[(i * levels) + j] - crossed(i, j) - crossed(j, i) -
                         (total(i) * total(j) / moments.paths);
        for (std::size_t a = i * count; a < (i + 1) * count; ++a) {
          for (std::size_t b = j * count; b < (j + 1) * count; ++b)
            product += slopes[a % count] * slopes[b % count] *
                       sums[end + (std::max(a, b) * levels * count) + std::min(a, b)];
        }
        moments.set_product(q, i, j, i == j ? std::max(product, 0.0) : product);
      }
    }
    for (std::size_t i = 0; i < levels; ++i) means[i] -= total(i) / moments.paths;
    const double left = before > 0 ? products[0] / before : 1;
    moments.thirds[q] *= left * std::sqrt(left);
    moments.fourths[q] *= left * left;
  }
}

}  // namespace levyfbsde::detail
