// Learns an index from samples of a function's gradient.
#pragma once

#include <cstddef>

#include "regression/learned_features.hpp"

namespace levyfbsde::detail {

inline constexpr std::size_t kMostFormComponents = 256;  // a form's equations take their cube

/// Rows of n points, at which a function and its gradient are known, perhaps with noise.
struct GradientSample {
  std::size_t dimension;
  std::size_t n;
  const double* const* x;
  const double* value;
  const double* const* gradient;
};

/// The index s of which the function is most nearly a rising function: the gradient is fitted by
/// link(value) ∇s, in least squares.
///
/// It starts from `earlier`, unless that is null. It tries adding a form or ridges if it is `curious`, or if
/// that start now fits much worse than it did, as long as over `negligible` of the mean square is left.
RidgeIndex learn_index(const GradientSample& sample, const RidgeIndex* earlier, bool curious,
                       double negligible);

}  // namespace levyfbsde::detail
