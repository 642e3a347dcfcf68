// A function of (t, x, e), summed over a rule for some components of e, at one (t, x) after another.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "measures/size_rule.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

struct RuleIntegral {
  double value = 0;
  double square = 0;  // the integral of the square
  double rare = 0;    // the share of ∫ |f| that lies at the very end of a tail
};

class RuleSum {
 public:
  /// `first` is the place of e among the inputs.
  RuleSum(const Function& function, int first, std::span<const int> components, const SizeRule& rule);

  /// For each output, at point p of the rows. NaN where the function refuses.
  std::vector<RuleIntegral> at(const double* const* point, std::size_t p);

 private:
  const Function& function_;
  const std::vector<double>& masses_;
  std::size_t outermost_;  // the node at the end of a tail, or their number if there is none
  std::vector<int> read_;  // among t and x
  Rows sizes_;
  Rows point_;
  Rows values_;
  std::vector<const double*> arguments_;
};

}  // namespace levyfbsde::detail
