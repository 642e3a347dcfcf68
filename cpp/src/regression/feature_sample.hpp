// A feature's scale and knots, from the quantiles of a sample.
#pragma once

#include <cstddef>
#include <functional>
#include <utility>
#include <vector>

#include "regression/kernels.hpp"

namespace levyfbsde::detail {

/// A sample of one feature, from which its scale and its knots are chosen. Quantiles stand heavy tails.
class FeatureSample {
 public:
  /// Gives the function that is about to be fitted, or one like it, at the listed members of the sample.
  using Probe = std::function<std::vector<double>(const std::vector<int>& members)>;

  FeatureSample(const double* values, std::size_t n);

  [[nodiscard]] const Scale& scale() const { return scale_; }
  [[nodiscard]] double least() const { return sorted_.front().first; }
  [[nodiscard]] double greatest() const { return sorted_.back().first; }

  /// Knots in the units of the scale, for about `intervals` intervals on `paths` points; none if the feature
  /// does not vary. They are evenly spaced in normal score, and closer where `probe`, if given, bends. With
  /// `grow`, a probe that bends much gets up to kMostGrowth times as many.
  [[nodiscard]] std::vector<double> knots(int intervals, std::size_t paths, const Probe& probe,
                                          bool grow) const;

  static constexpr int kMostGrowth = 3;

 private:
  [[nodiscard]] const std::pair<double, int>& at(double probability) const;

  std::vector<std::pair<double, int>> sorted_;  // values, with their places in the sample
  Scale scale_;
};

}  // namespace levyfbsde::detail
