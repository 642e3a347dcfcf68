// Smooths a fitted spline as far as its data allow.
#pragma once

#include <array>
#include <span>
#include <vector>

namespace levyfbsde::detail {

/// The lower part of a symmetric matrix with seven diagonals. Entry j of row i is in column i - j.
using Band = std::vector<std::array<double, 4>>;

/// Each of `fits` has minimised a sum of squares whose matrix is `gram`. Adds a multiple of `roughness` to
/// that, and makes them the new minima. The multiple has the greatest marginal likelihood for the first fit,
/// whose responses have noise of that `variance`. `roughness` vanishes for three directions.
void smooth_by_likelihood(const Band& gram, const Band& roughness, double variance,
                          std::span<double* const> fits);

}  // namespace levyfbsde::detail
