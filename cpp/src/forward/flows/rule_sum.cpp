#include "forward/flows/rule_sum.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>

#include "functions/expression.hpp"
#include "kernels/row_math.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

RuleSum::RuleSum(const Function& function, int first, std::span<const int> components, const SizeRule& rule)
    : function_(function),
      masses_(rule.masses),
      outermost_(masses_.size()),
      read_(iota(first)),
      sizes_(1 + components.size(), masses_.size()),
      values_(function.outputs(), masses_.size()),
      terms_(2, masses_.size()),
      arguments_(function.inputs(), sizes_[0]) {
  constexpr double kRare = 1e-12;  // a lighter node is no atom of the measure
  std::ranges::copy(masses_, terms_[0]);
  const auto least = std::ranges::min_element(masses_);
  if (least != masses_.end() && *least < kRare * std::ranges::max(masses_))
    outermost_ = least - masses_.begin();
  for (std::size_t c = 0; c < components.size(); ++c) {
    std::ranges::copy(rule.sizes[c], sizes_[1 + c]);
    arguments_[first + components[c]] = sizes_[1 + c];
  }
  std::erase_if(read_, [&](int i) { return !function.reads(i); });
  point_ = Rows(read_.size(), masses_.size());
  for (std::size_t r = 0; r < read_.size(); ++r) arguments_[read_[r]] = point_[r];
}

std::vector<RuleIntegral> RuleSum::at(const double* const* point, std::size_t p) {
  const std::size_t n = masses_.size();
  checkpoint();
  for (std::size_t r = 0; r < read_.size(); ++r) fill(point_[r], n, point[read_[r]][p]);
  const bool defined = n == 0 || function_.attempt(arguments_.data(), values_.from(), n);
  std::vector<RuleIntegral> integrals(values_.size());
  for (std::size_t j = 0; j < integrals.size(); ++j) {
    if (!defined) fill(values_[j], n, NAN);
    auto& [value, square, size, rare] = integrals[j];
    combine(terms_[1], n, {{1, terms_[0], values_[j]}});
    value = arithmetic().sum(terms_[1], n);
    square = arithmetic().dot(terms_[1], values_[j], n);
    size = std::transform_reduce(terms_[1], terms_[1] + n, 0.0, std::plus(),
                                 [](double term) { return std::abs(term); });
    if (outermost_ < n && size > 0) rare = std::abs(terms_[1][outermost_]) / size;
  }
  return integrals;
}

std::vector<int> size_components(const Function& function, int first) {
  std::vector<int> components = iota(function.inputs() - first);
  std::erase_if(components, [&](int c) { return !function.reads(first + c); });
  return components;
}

FunctionPtr along_size(const FunctionPtr& function, const double* const* points, std::size_t count,
                       bool vanishing, std::size_t stride) {
  constexpr int kMostOutputs = 8;  // each kink lengthens the rule
  Composer composer(1);
  const auto sum_at = [&](const Expression& size) {
    Expression sum;
    double weight = 1;
    for (std::size_t p = 0; p < count; ++p) {
      Expressions arguments(function->inputs(), size);
      for (int i = 0; i + 1 < function->inputs(); ++i) arguments[i] = points[i][p * stride];
      const Expressions values = composer.call(function, arguments);
      // Weights of which no two cancel. Only the first point is surely one that a path takes.
      for (int m = 0; m < std::min(function->outputs(), kMostOutputs); ++m, weight = std::sqrt(weight + 2.5))
        sum += (p == 0 && !size.constant() ? values[m] : apply(Op::finite, values[m])) * weight;
    }
    return sum;
  };
  return composer.compile("jump", {sum_at(composer.input(0)) - (vanishing ? sum_at(0) : 0)});
}

SizeRule rule_over(const Measure& measure, const Truncated& series, Part part, const FunctionPtr& along,
                   std::span<const int> components, std::size_t most) {
  const VectorSizes* sizes = vector_sizes(measure);
  const SizeRule terms = size_rule(series.quadrature(part, sizes != nullptr ? nullptr : along.get()));
  if (sizes != nullptr && terms.masses.empty()) return {Matrix(components.size()), {}};
  return sizes != nullptr ? sizes->rule(terms, components, most) : terms;
}

Matrix changes_on(const Function& function, int first, std::span<const int> components, const SizeRule& rule,
                  const double* const* points, std::size_t count, std::size_t stride) {
  SizeRule with_origin = rule;
  with_origin.masses.push_back(0);
  for (std::vector<double>& sizes : with_origin.sizes) sizes.push_back(0);
  RuleSum sum(function, first, components, with_origin);
  const std::size_t n = rule.masses.size();
  Matrix result;
  for (std::size_t p = 0; p < count; p += stride) {
    sum.at(points, p);
    for (int m = 0; m < function.outputs(); ++m) {
      std::vector<double> row(sum.values(m), sum.values(m) + n);
      const double origin = sum.values(m)[n];
      for (double& value : row) value -= std::isfinite(origin) ? origin : 0;
      result.push_back(std::move(row));
    }
  }
  return result;
}

}  // namespace levyfbsde::detail
