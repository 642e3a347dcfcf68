// From values at knots to the piecewise polynomial through them.
#pragma once

#include <span>
#include <string_view>

#include "kernels/piecewise.hpp"

namespace levyfbsde::detail {

/// A curve over `columns` if there are no `rows`, else a surface whose values lie row by row. `kind` is
/// "step", "linear" or "cubic", which is the spline with not-a-knot ends. Bad knots or values are refused.
PiecewisePtr interpolate(std::span<const double> rows, std::span<const double> columns,
                         std::span<const double> values, std::string_view kind);

}  // namespace levyfbsde::detail
