// Jumps whose sizes are vectors: a scalar series gives their times, and a term and a mark give each size.
#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "measures/quantile_table.hpp"
#include "measures/size_rule.hpp"

namespace levyfbsde::detail {

using Matrix = std::vector<std::vector<double>>;

/// The law of a size, given the scalar term s. Its mean is s times `mean`.
class VectorSizes {
 public:
  /// ∫ s^p over some part of the scalar series.
  using TermMoments = std::function<double(double p)>;

  VectorSizes() = default;
  VectorSizes(const VectorSizes&) = delete;
  VectorSizes& operator=(const VectorSizes&) = delete;
  virtual ~VectorSizes() = default;

  [[nodiscard]] int dimension() const { return static_cast<int>(mean.size()); }
  /// For some of the components, in about `most` nodes or fewer, from a rule for the terms.
  [[nodiscard]] virtual SizeRule rule(const SizeRule& terms, std::span<const int> components,
                                      std::size_t most) const = 0;
  /// The same for a function with kinks or steps, which Gauss's rules do not suit: evenly spread points.
  [[nodiscard]] virtual SizeRule scattered(const SizeRule& terms, std::span<const int> components,
                                           std::size_t most) const {
    return rule(terms, components, most);
  }
  /// The law of a component, if that is a table.
  [[nodiscard]] virtual const QuantileTable* quantiles(int /*component*/) const { return nullptr; }
  /// ∫ |e|^p over that part. It is exact at p = 0 and 2, and otherwise of the right size, and finite if the
  /// true one is.
  [[nodiscard]] virtual double moment(double p, const TermMoments& terms) const = 0;
  /// The columns of a root of ∫ e eᵀ over the discarded jumps. Their number does not depend on the cut.
  [[nodiscard]] virtual Matrix stand_in(const TermMoments& /*discarded*/) const { return {}; }

  std::vector<double> mean;
  /// From the term and the mark, which is a uniform number, to the size.
  FunctionPtr sampler;
};

using VectorSizesPtr = std::shared_ptr<const VectorSizes>;

/// N(s mean, s cov). Throws std::invalid_argument unless `cov` is a covariance matrix.
VectorSizesPtr normal_sizes(std::vector<double> mean, const Matrix& cov);
/// These two are for terms that are all 1.
VectorSizesPtr independent_sizes(std::vector<std::shared_ptr<const QuantileTable>> laws);
/// `samples` has a row for each component.
VectorSizesPtr observed_sizes(Matrix samples);

/// Uniform number `index` of those that a mark stands for. Coupled levels need share only the mark.
double uniform_of(double mark, std::size_t index);

}  // namespace levyfbsde::detail
