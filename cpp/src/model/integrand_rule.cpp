// The nodes and masses on which an integrand is summed.
#include <algorithm>
#include <cmath>
#include <span>

#include "forward/analysis/small_sizes.hpp"
#include "forward/flows/rule_sum.hpp"
#include "measures/vector_sizes.hpp"
#include "model/jump_rule.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

/// Gauss's rule for the sizes of one sign, in a variable that is nearly the size and yet bounded. Its weight
/// function has the least power of the size that an integrand must vanish with.
void add_side(JumpRule& rule, const SizeRule& all, double sign, int power, std::size_t count) {
  constexpr double kNegligible = 1e-12;  // of the variance, for the largest sizes
  const double reach = 8 * rule.scale;
  SizeRule side{{{}}, {}};
  for (std::size_t i = 0; i < all.masses.size(); ++i) {
    const double size = sign * all.sizes[0][i];
    if (size <= 0 || !std::isnormal(all.masses[i]) ||
        (size > rule.scale && all.masses[i] * size * size < kNegligible * rule.variance))
      continue;
    side.sizes[0].push_back(size / (reach + size));
    side.masses.push_back(all.masses[i] * std::pow(size, power));
  }
  const SizeRule gauss = gauss_rule(side, count);
  for (std::size_t q = 0; q < gauss.masses.size(); ++q) {
    const double size = reach * gauss.sizes[0][q] / (1 - gauss.sizes[0][q]);
    rule.sizes.push_back(sign * size);
    rule.masses.push_back(gauss.masses[q] / std::pow(size, power));
  }
}

/// All nodes of a rule that is refined at the jump map's kinks and steps. A table pays for each only once.
void add_refined(JumpRule& rule, const Problem& problem, std::size_t j, const TruncatedMeasure& cut) {
  constexpr double kNegligible = 1e-10;  // of the jumps' number, and of their variance
  const FunctionPtr& change = problem.terms[j].change;
  const Rows points = trial_points(problem.stepped().equation);
  const FunctionPtr along =
      along_size(change, points.from(), change->graph() != nullptr ? kTrialPoints : 1, false);
  const SizeRule all = rule_over(problem.equation.forward.levy[j], *cut.series, Part::kept, along, {}, 0);
  for (std::size_t i = 0; i < all.masses.size(); ++i) {
    const double size = all.sizes[0][i];
    const double mass = all.masses[i];
    if (!std::isnormal(mass) ||
        (mass < kNegligible * cut.series->rate() && mass * size * size < kNegligible * rule.variance))
      continue;
    rule.sizes.push_back(size);
    rule.masses.push_back(mass);
  }
}

/// For each sign one node, with the first and second moments of the discarded jumps.
void add_discarded_sides(JumpRule& rule, const TruncatedMeasure& cut) {
  const Quadrature small = cut.series->quadrature(Part::discarded, nullptr);
  for (const double sign : {1, -1}) {
    double first = 0;
    double second = 0;
    for (std::size_t i = 0; i < small.sizes.size(); ++i) {
      if (sign * small.sizes[i] > 0)
        first += small.weights[i] / std::abs(small.sizes[i]), second += small.weights[i];
    }
    const bool some = std::isnormal(first) && std::isnormal(second);
    rule.infinitesimal.push_back(rule.nodes());
    rule.sizes.push_back(some ? sign * second / first : -sign * kStandInSize * cut.root[0][0]);
    rule.masses.push_back(some ? first * first / second : 0);
  }
}

/// Turns a rule's sizes, after a row of ones, into rows that are orthonormal under its masses. Returns the
/// triangle that turns them back.
Matrix orthonormalise(SizeRule& rule) {
  Matrix& rows = rule.sizes;
  rows.emplace(rows.begin(), rule.masses.size(), 1);
  const auto inner = [&](const std::vector<double>& a, const std::vector<double>& b) {
    double sum = 0;
    for (std::size_t i = 0; i < a.size(); ++i) sum += rule.masses[i] * a[i] * b[i];
    return sum;
  };
  Matrix triangle(rows.size());
  for (std::size_t c = 0; c < rows.size(); ++c) {
    const double whole = inner(rows[c], rows[c]);
    for (std::size_t j = 0; j < c; ++j) {
      const double overlap = triangle[c].emplace_back(inner(rows[c], rows[j]));
      for (std::size_t i = 0; i < rows[c].size(); ++i) rows[c][i] -= overlap * rows[j][i];
    }
    const double rest = inner(rows[c], rows[c]);
    const double length = triangle[c].emplace_back(rest > 1e-14 * whole ? std::sqrt(rest) : 0);
    for (double& value : rows[c]) value = length > 0 ? value / length : 0;
  }
  return triangle;
}

/// A short rule over vector sizes, moved so that its first and second moments are those of a long one.
SizeRule vector_rule(const VectorSizes& law, const SizeRule& terms, std::size_t count) {
  constexpr std::size_t kMostMatched = 64;  // components; the work grows with their square
  constexpr std::size_t kLongRule = 1 << 15;
  const std::vector<int> all = iota(law.dimension());
  SizeRule rule = law.rule(terms, all, std::max(count, 4 * std::min(all.size(), kMostMatched)));
  if (all.size() > kMostMatched) return rule;
  SizeRule reference = law.rule(terms, all, kLongRule);
  const Matrix triangle = orthonormalise(reference);
  orthonormalise(rule);
  Matrix sizes(all.size(), std::vector<double>(rule.masses.size()));
  for (std::size_t c = 0; c < sizes.size(); ++c) {
    for (std::size_t j = 0; j <= c + 1; ++j) {
      for (std::size_t i = 0; i < rule.masses.size(); ++i)
        sizes[c][i] += triangle[c + 1][j] * rule.sizes[j][i];
    }
  }
  return {std::move(sizes), std::move(rule.masses)};
}

}  // namespace

std::vector<int> add_stand_in_nodes(JumpRule& rule, const Problem& problem, std::size_t j,
                                    const TruncatedMeasure& cut) {
  const bool sided = !problem.has_vector_sizes && has_finite_variation(problem.equation.forward.levy[j]);
  std::vector<int> columns;
  for (int column = 0; column < cut.stand_ins(); ++column) {
    if (std::ranges::all_of(cut.root[column], [](double entry) { return entry == 0; })) continue;
    columns.push_back(column);
    if (sided) {
      add_discarded_sides(rule, cut);
      continue;
    }
    for (const double factor : {kStandInSize, -kStandInSize}) {
      const std::vector<double>& root = cut.root[column];
      rule.infinitesimal.push_back(rule.nodes());
      for (std::size_t c = 0; c < root.size(); ++c)
        (rule.vectors.empty() ? rule.sizes : rule.vectors[c]).push_back(factor * root[c]);
      rule.masses.push_back(1 / (2 * factor * factor));
    }
  }
  return columns;
}

void add_mass_nodes(JumpRule& rule, const Problem& problem, std::size_t j, const TruncatedMeasure& cut,
                    std::size_t count) {
  const Measure& measure = problem.equation.forward.levy[j];
  constexpr std::size_t kVectorFactor = 16;
  const SizeRule all = size_rule(cut.series->quadrature(Part::kept, nullptr));
  if (const VectorSizes* sizes = vector_sizes(measure)) {
    SizeRule joint = vector_rule(*sizes, all, kVectorFactor * count);
    rule.vectors = std::move(joint.sizes);
    rule.masses = std::move(joint.masses);
  } else if (problem.rough_gamma && problem.dimension() == 1 && !problem.jump[j].empty()) {
    add_refined(rule, problem, j, cut);
  } else {
    const int power = is_finite(measure) ? 0 : (has_finite_variation(measure) ? 1 : 2);
    for (const double sign : {1, -1}) add_side(rule, all, sign, power, count);
  }
  add_stand_in_nodes(rule, problem, j, cut);
}

void add_integrand_nodes(JumpRule& rule, const Problem& problem, std::size_t j, const TruncatedMeasure& cut,
                         std::size_t count) {
  if (problem.equation.integrand.empty() && !problem.rough_gamma) return;
  add_mass_nodes(rule, problem, j, cut, count);
  if (!problem.equation.integrand.empty()) return;
  const std::size_t first = rule.nodes() - rule.masses.size();
  const Rows rows(2, rule.masses.size());
  std::ranges::copy(std::span(rule.sizes).subspan(first), rows[0]);
  evaluate_rho(*problem.weights[j], rows[0], rows[1], rule.masses.size());
  rule.gamma.assign(first, 0);
  for (std::size_t q = 0; q < rule.masses.size(); ++q) rule.gamma.push_back(rule.masses[q] * rows[1][q]);
}

}  // namespace levyfbsde::detail
