// Tables of an untraced driver's derivatives, which save calls of it.
#pragma once

#include <cstddef>
#include <vector>

#include "hedges/hedges.hpp"

namespace levyfbsde::detail {

/// One for each step, made by the first call. None if the driver is stiff at any node, or not defined there.
const std::vector<SlopeTable>& slope_tables(const Hedges& hedges);

/// Whether the driver's slope in y shapes the step itself, so that a rough slope will not do.
bool stiff(const double* growth, std::size_t n);

}  // namespace levyfbsde::detail
