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
  /// Gives the function that is about to be fitted, or a similar one, at the listed members of the sample,
  /// which have these values. It gives nothing if it knows no such function.
  using Probe =
      std::function<std::vector<double>(const std::vector<int>& members, const std::vector<double>& values)>;

  FeatureSample(const double* values, std::size_t n);

  [[nodiscard]] const Scale& scale() const { return scale_; }

  /// Knots in the units of the scale, for about `intervals` intervals on `paths` points; none if the feature
  /// does not vary. They are evenly spaced in normal score, and closer where `probe` curves, as measured
  /// against its range or `spread`. One that curves much, or is unknown, gets up to `growth` times as many.
  /// Inner knots are at least `resolution` apart.
  [[nodiscard]] std::vector<double> knots(int intervals, double growth, std::size_t paths, const Probe& probe,
                                          double spread, double resolution) const;

 private:
  [[nodiscard]] const std::pair<double, int>& at(double probability) const;

  std::vector<std::pair<double, int>> sorted_;  // values, with their places in the sample
  Scale scale_;
};

}  // namespace levyfbsde::detail
