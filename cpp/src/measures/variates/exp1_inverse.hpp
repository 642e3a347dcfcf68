// The inverse of the exponential integral, which gives the terms of the gamma process.
#pragma once

#include <cstddef>

namespace levyfbsde::detail {

/// out = scale E1⁻¹(n y), for a count that TermKernels take.
void exp1_inverse_terms(double n, double scale, const double* y, double* out, std::size_t count);

/// log E1⁻¹(y), which does not underflow.
double log_exp1_inverse(double y);

}  // namespace levyfbsde::detail
