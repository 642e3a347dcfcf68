// Reports a user's function that gives a value which is not finite.
#pragma once

#include <cstddef>
#include <string>

#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

/// "0.3" or "[0.3, 1.2, ...]": point p of `count` rows.
std::string describe(const double* const* rows, int count, std::size_t p);

/// Throws NumericalError: `name` gave `value` at time t and at point p of the `dimension` rows x.
[[noreturn]] void report_not_finite(const std::string& name, double value, double t, const double* const* x,
                                    int dimension, std::size_t p, const std::string& more = "");

/// The first point at which `row` is not finite, or n.
std::size_t first_not_finite(const double* row, std::size_t n);

/// Evaluates a function of (t, x) or of x, and reports an output that is not finite.
void evaluate_checked(const Function& function, const double* const* in, double* const* out, std::size_t n,
                      double t, int dimension);

}  // namespace levyfbsde::detail
