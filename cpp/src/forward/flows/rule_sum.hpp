// A function of (t, x, e), summed over a rule for some components of e, at one (t, x) after another.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "measures/vector_sizes.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

struct RuleIntegral {
  double value = 0;
  double square = 0;  // the integral of the square
  double size = 0;    // ∫ |f|
  double rare = 0;    // the share of ∫ |f| that lies at the very end of a tail
};

class RuleSum {
 public:
  /// `first` is the place of e among the inputs.
  RuleSum(const Function& function, int first, std::span<const int> components, const SizeRule& rule);

  /// For each output, at point p of the rows. NaN where the function refuses.
  std::vector<RuleIntegral> at(const double* const* point, std::size_t p);
  /// An output at the nodes, after `at`.
  [[nodiscard]] const double* values(std::size_t output) const { return values_[output]; }

 private:
  const Function& function_;
  const std::vector<double>& masses_;
  std::size_t outermost_;  // the node at the end of a tail, or their number if there is none
  std::vector<int> read_;  // among t and x
  Rows sizes_;
  Rows point_;
  Rows values_;
  Rows terms_;  // the masses, and their products with the values
  std::vector<const double*> arguments_;
};

/// The components of e that a function reads. `first` is the place of e among its inputs.
std::vector<int> size_components(const Function& function, int first);

/// A function of a scalar e alone, with the kinks and steps that a function of (t, x, e) has at `count`
/// points of the rows, `stride` apart. If `vanishing`, it is made 0 at e = 0.
FunctionPtr along_size(const FunctionPtr& function, const double* const* points, std::size_t count,
                       bool vanishing, std::size_t stride = 1);

/// A rule over one part of a series: refined for `along` if that is set, or of about `most` vector sizes.
SizeRule rule_over(const Measure& measure, const Truncated& series, Part part, const FunctionPtr& along,
                   std::span<const int> components, std::size_t most);

/// Each output of a function at each node, less its value at e = 0, for every `stride`-th of `count` points.
Matrix changes_on(const Function& function, int first, std::span<const int> components, const SizeRule& rule,
                  const double* const* points, std::size_t count, std::size_t stride = 1);

}  // namespace levyfbsde::detail
