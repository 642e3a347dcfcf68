#include "forward/flows/small_jumps.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "forward/analysis/small_sizes.hpp"
#include "forward/flows/rule_sum.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

/// A function of the size at a rule's nodes, times the roots of their masses. So ∫ f g ν is a dot product.
using Weighted = std::vector<double>;

constexpr double kNegligibleRest = 1e-4;  // of a function of length 1

double overlap_of(const Weighted& a, const Weighted& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

void add_multiple(std::vector<double>& a, double factor, const std::vector<double>& b) {
  for (std::size_t i = 0; i < a.size(); ++i) a[i] += factor * b[i];
}

void multiply_by(std::vector<double>& a, double factor) {
  for (double& value : a) value *= factor;
}

/// The first of the functions that is about as long as any, so that all levels tend to take the same one.
const Weighted* longest(const Matrix& functions) {
  std::vector<double> squares;
  for (const Weighted& one : functions) squares.push_back(overlap_of(one, one));
  const double most = squares.empty() ? 0 : std::ranges::max(squares);
  if (!(most > kNegligibleRest * kNegligibleRest)) return nullptr;
  return &functions[std::ranges::find_if(squares, [&](double square) { return square > most / 2; }) -
                    squares.begin()];
}

/// Each of the functions is nearly the sum over k of its value at nodes[k] times cardinals[k].
struct Interpolation {
  /// By Gauss and Jordan's elimination.
  Interpolation(Matrix functions, std::size_t most) {
    for (const Weighted* next = nullptr; nodes.size() < most && (next = longest(functions)) != nullptr;) {
      checkpoint();
      Weighted cardinal = *next;
      const std::size_t node = nodes.emplace_back(
          std::ranges::max_element(cardinal, {}, [](double value) { return std::abs(value); }) -
          cardinal.begin());
      multiply_by(cardinal, 1 / cardinal[node]);
      for (Matrix* others : {&functions, &cardinals}) {
        for (Weighted& other : *others) add_multiple(other, -other[node], cardinal);
      }
      cardinals.push_back(std::move(cardinal));
    }
  }

  std::vector<std::size_t> nodes;
  Matrix cardinals;
};

/// Orthonormal functions, each with the loadings of its sum over the small jumps on the Brownian motions.
class StandInBasis {
 public:
  /// Those of a function's projection, which it takes off.
  std::vector<double> project(Weighted& function, std::size_t columns) const {
    std::vector<double> result(columns);
    for (std::size_t b = 0; b < functions_.size(); ++b) {
      const double overlap = overlap_of(function, functions_[b]);
      add_multiple(function, -overlap, functions_[b]);
      add_multiple(result, overlap, loadings_[b]);
    }
    return result;
  }

  void add(Weighted function, std::vector<double> loadings) {
    const double whole = std::sqrt(overlap_of(function, function));
    add_multiple(loadings, -1, project(function, loadings.size()));
    const double length = std::sqrt(overlap_of(function, function));
    if (!(length > kNegligibleRest * whole)) return;
    multiply_by(functions_.emplace_back(std::move(function)), 1 / length);
    multiply_by(loadings_.emplace_back(std::move(loadings)), 1 / length);
  }

  /// Gives each of the last `more` Brownian motions to the longest part of a function that is still left out.
  void extend(Matrix functions, std::size_t columns, std::size_t more) {
    for (std::size_t column = columns - more; column < columns; ++column) {
      for (Weighted& one : functions) project(one, columns);
      const Weighted* rest = longest(functions);
      if (rest == nullptr) return;
      std::vector<double> loadings(columns);
      loadings[column] = std::sqrt(overlap_of(*rest, *rest));
      add(*rest, std::move(loadings));
    }
  }

 private:
  Matrix functions_;
  Matrix loadings_;
};

Weighted weighted(std::vector<double> values, const Weighted& roots) {
  for (std::size_t i = 0; i < values.size(); ++i) values[i] *= roots[i];
  return values;
}

/// Weighted, and of length 1. Those that are 0 or not finite are left out.
Matrix normalised(const Matrix& functions, const Weighted& roots) {
  Matrix result;
  for (const std::vector<double>& values : functions) {
    Weighted one = weighted(values, roots);
    const double square = overlap_of(one, one);
    if (std::isnormal(square)) multiply_by(result.emplace_back(std::move(one)), 1 / std::sqrt(square));
  }
  return result;
}

}  // namespace

int stand_ins_for_kinks(const ForwardEquation& equation, int measure) {
  if (equation.changes.empty()) return 0;
  const int sizes = std::max(equation.levy[measure].dimension(), 1);
  const int kinks = kinks_in_size(*equation.changes[measure], sizes);
  // A kink for each component of a size, and a root of each sign besides.
  return kinks == 0 ? 0 : std::min(std::max(kinks, equation.dimension()), sizes + 2);
}

JumpFields small_jumps(Composer& composer, const JumpTerm& term, const Measure& measure,
                       const TruncatedMeasure& cut, const Probes& probes, int more) {
  constexpr std::size_t kProbesUsed = 16;
  constexpr std::size_t kMostValues = 1 << 21;  // of c, over all probes and nodes
  const Function& change = *term.change;
  const std::size_t outputs = term.moved.size();
  const std::size_t columns = cut.root.size();
  JumpFields fields{Expressions(outputs), std::vector(columns, Expressions(outputs))};
  const int first = change.inputs() - term.sizes();
  const std::vector<int> components = size_components(change, first);
  if (is_finite(measure) || components.empty()) return fields;
  const std::size_t stride = probes.size() / kProbesUsed;
  // The first two probes are at x0, and a callback may refuse the others.
  const FunctionPtr along = term.sampler
                                ? nullptr
                                : along_size(term.change, probes.points(),
                                             change.graph() != nullptr ? kProbesUsed : 1, true, stride);
  const SizeRule rule =
      rule_over(measure, *cut.series, Part::discarded, along, components,
                std::clamp<std::size_t>(kMostValues / kProbesUsed / outputs, 1 << 10, 1 << 15));
  Weighted roots = rule.masses;
  for (double& value : roots) value = std::sqrt(value);
  Matrix functions =
      normalised(changes_on(change, first, components, rule, probes.points(), probes.size(), stride), roots);

  StandInBasis basis;
  for (std::size_t c = 0; c < components.size(); ++c) {
    std::vector<double> loadings;
    for (const std::vector<double>& column : cut.root) loadings.push_back(column[components[c]]);
    basis.add(weighted(rule.sizes[c], roots), std::move(loadings));
  }
  basis.extend(functions, columns, more);
  // Where the probes show nothing, c is still taken to have a slope on each side.
  Matrix slopes = rule.sizes;
  for (std::vector<double> sizes : rule.sizes) {
    for (double& size : sizes) size = std::abs(size);
    slopes.push_back(std::move(sizes));
  }
  for (Weighted& slope : normalised(slopes, roots)) functions.push_back(std::move(slope));
  Interpolation interpolation(std::move(functions), (2 * components.size()) + more + 3);

  Expressions arguments = composer.inputs(first);
  arguments.resize(change.inputs());
  const Expressions origin = composer.call(term.change, arguments);
  for (std::size_t k = 0; const std::size_t node : interpolation.nodes) {
    Weighted& cardinal = interpolation.cardinals[k++];
    multiply_by(cardinal, roots[node]);
    const double mean = overlap_of(cardinal, roots);
    const std::vector<double> loadings = basis.project(cardinal, columns);
    for (std::size_t c = 0; c < components.size(); ++c)
      arguments[first + components[c]] = rule.sizes[c][node];
    for (std::size_t m = 0; const Expression& value : composer.call(term.change, arguments)) {
      const Expression net = value - apply(Op::finite, origin[m]);
      fields.drift[m] += net * mean;
      for (std::size_t column = 0; column < columns; ++column)
        fields.stand_ins[column][m] += net * loadings[column];
      ++m;
    }
  }
  return fields;
}

}  // namespace levyfbsde::detail
