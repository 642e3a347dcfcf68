#pragma once

#include <cstddef>
#include <vector>

#include "backward/table.hpp"

namespace levyfbsde::detail {

struct Guide;

/// The driver's derivatives in y, z and Γ at one step, along the fitted functions of a scalar state.
struct SlopeTable {
  Table slopes;
  double peak = 0;  // the driver's largest size at the nodes
};

/// One for each step of a complete guide. None if the driver is stiff at any node, or not defined there.
std::vector<SlopeTable> tabulate_slopes(const Guide& guide);

/// Whether the driver's slope in y shapes the step itself, so that a rough slope will not do.
bool stiff(const double* growth, std::size_t n);

}  // namespace levyfbsde::detail
