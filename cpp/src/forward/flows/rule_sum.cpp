#include "forward/flows/rule_sum.hpp"

#include <algorithm>
#include <cmath>

#include "functions/graph.hpp"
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
      arguments_(function.inputs(), sizes_[0]) {
  constexpr double kRare = 1e-12;  // a lighter node is no atom of the measure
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
  std::vector<RuleIntegral> integrals(values_.size(), {defined ? 0 : NAN});
  for (std::size_t j = 0; j < integrals.size(); ++j) {
    double size = 0;
    for (std::size_t i = 0; i < n; ++i) {
      const double term = masses_[i] * values_[j][i];
      integrals[j].value += term;
      integrals[j].square += term * values_[j][i];
      size += std::abs(term);
    }
    if (outermost_ < n && size > 0)
      integrals[j].rare = std::abs(masses_[outermost_] * values_[j][outermost_]) / size;
  }
  return integrals;
}

}  // namespace levyfbsde::detail
