// Where a model's training points lie, and whether it is read far beyond them.
#pragma once

#include <cstddef>
#include <optional>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "results/surface.hpp"
#include "runtime/lazy.hpp"

namespace levyfbsde::detail {

/// The range of each component at each grid time. A model holds that of a scalar state. For a vector it is
/// measured on new paths, when it is first asked for.
class Reach {
 public:
  explicit Reach(ModelPtr model) : model_(std::move(model)) {}

  /// A warning, if the fit is an extrapolation at more than a few of the points, which `Surface::evaluate`
  /// has accepted. With `exact_end`, those at the horizon do not count.
  [[nodiscard]] std::optional<std::string> doubt(bool exact_end, std::span<const double> t, const double* x,
                                                 const Control& control) const;

 private:
  /// By time, and then component.
  [[nodiscard]] std::vector<Interval> measure(const Control& control) const;

  ModelPtr model_;
  Lazy<std::vector<Interval>> ranges_;
};

}  // namespace levyfbsde::detail
