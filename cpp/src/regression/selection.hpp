// Chooses among the terms of a space by their gain on held-out points.
#pragma once

#include <array>
#include <vector>

#include "regression/smooth.hpp"

namespace levyfbsde::detail {

/// Whether to keep each term. In their order, each optional one is fitted to one half of the points, together
/// with those kept so far, and tried on the other half, both ways round. It stays if that lowers the sum of
/// squares by more than chance would, and by `share` of the whole.
///
/// `halves` hold one response, whose squares about its mean add up to `squares` over `points` points.
std::vector<bool> select_terms(const SmoothSpace& space, const std::array<Moments, 2>& halves, double noise,
                               double squares, double points, double share);

}  // namespace levyfbsde::detail
