// The size and kind of the regression space, from which each time gets its own.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <vector>

#include "regression/feature_sample.hpp"
#include "regression/smooth.hpp"

namespace levyfbsde::detail {

/// Where the terms that level off do so: at their end knots, somewhat beyond the sample, or out of all reach.
enum class Tails : std::uint8_t { flat, near, far };

/// The features at one time, on the first few of the paths.
struct SpaceSample {
  const double* const* u;
  std::size_t n;
  std::size_t paths;  // in all
  /// For the knots of a term: see FeatureSample::knots.
  std::function<FeatureSample::Probe(const TermForm&)> probe;
  double spread;
  double resolution;  // about the deviation of one step, in those of the sample
  Tails tails;
  int index = -1;  // a feature whose lone spline has far tails whatever the others have
};

/// How each time's space is made from a sample of the features at that time.
struct SpaceSpecification {
  MonomialsPtr monomials;
  TermForms forms;  // of the terms that it may have, the likeliest first
  int parts = 0;    // if positive, the space is local, with so many parts along each feature

  /// The number of basis functions, with or without the optional terms.
  [[nodiscard]] double size(bool optional) const;
  /// How many of `paths` points `make` wants to see.
  [[nodiscard]] std::size_t sample(std::size_t paths) const;
  /// With the terms that are `chosen`, unless their features do not vary.
  [[nodiscard]] std::shared_ptr<const SmoothSpace> make_smooth(const SpaceSample& sample,
                                                               const std::vector<bool>& chosen) const;
  [[nodiscard]] SpacePtr make(const SpaceSample& sample, const std::vector<bool>& chosen) const;
  [[nodiscard]] SpacePtr read(Reader& reader) const;
};

}  // namespace levyfbsde::detail
