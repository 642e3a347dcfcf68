// The size and kind of the regression space, from which each time gets its own.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "regression/feature_sample.hpp"
#include "regression/monomials.hpp"
#include "regression/space.hpp"

namespace levyfbsde::detail {

/// How each time's space is made from a sample of the features at that time.
struct SpaceSpecification {
  MonomialsPtr monomials;
  std::vector<int> intervals;  // of each feature's spline; 0 for none
  int parts = 0;               // if positive, the space is local, with so many parts along each feature
  bool grow = false;           // whether a function that bends much gets more knots

  /// The number of basis functions.
  [[nodiscard]] double size() const;
  /// How many of `paths` points `make` wants to see.
  [[nodiscard]] std::size_t sample(std::size_t paths) const;
  /// A bound on the collocation_points of any of its spaces.
  [[nodiscard]] std::size_t most_collocation_points() const;
  /// `samples` has one for each feature. `probe` serves a spline of the only feature, whose knots go on
  /// toward `reach`.
  [[nodiscard]] SpacePtr make(const double* const* u, const std::vector<FeatureSample>& samples,
                              std::size_t paths, const FeatureSample::Probe& probe, Range reach) const;
};

SpacePtr read_space(const MonomialsPtr& monomials, Reader& reader);

}  // namespace levyfbsde::detail
