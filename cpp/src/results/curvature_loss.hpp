// Measures the bias that a fit's errors leave in y0 under a curved driver or integrand.
#pragma once

#include <cstddef>
#include <cstdint>

#include "results/misfit.hpp"

namespace levyfbsde::detail {

/// The valuation corrects the driver's tangent. If Z and the changes U at jumps are off by δZ and δU, the
/// term of second order remains:
///
///     ∫ E[δZ f_zz δZ + f_Γ ∫ k'' δU² ν] / 2 dt,    for an integrand k.
///
/// This gives its size, from so many points. Corrections sample the error of y, so two from neighbouring
/// states, with the same noise, sample δZ or δU. The product of two such differences has the mean of the
/// square. No basis enters, and what the hedges miss adds only noise.
///
/// It is 0 unless the driver grows faster than z, or reads a curved integrand.
SampleMean measure_curvature_loss(const Hedges& hedges, std::size_t component, std::size_t points,
                                  std::uint64_t seed, const Control& control);

}  // namespace levyfbsde::detail
