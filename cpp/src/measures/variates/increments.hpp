// Exact increments of the gamma and inverse Gaussian subordinators, and of Brownian motions that run on them.
#pragma once

#include <cstddef>
#include <functional>

#include "kernels/stream.hpp"
#include "measures/variates/increment_kernels.hpp"

namespace levyfbsde::detail {

/// Writes n <= kMostIncrements increments over a time, and perhaps a few values more.
using IncrementSampler = std::function<void(Stream& stream, double time, double* out, std::size_t n)>;

/// Gamma(shape time) variables, times `scale`.
IncrementSampler gamma_increments(double shape, double scale);
/// Inverse Gaussian variables with the mean `mean` time and the shape `shape` time². A negative mean mirrors
/// them.
IncrementSampler inverse_gaussian_increments(double mean, double shape);
/// theta s + sigma B(s), for the increments s of a clock.
IncrementSampler subordinated_increments(IncrementSampler clock, double theta, double sigma);

}  // namespace levyfbsde::detail
