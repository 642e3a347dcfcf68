// Finds where the components of a block stay: their bounds, and whether they keep their sign.
#pragma once

#include <optional>
#include <string>

#include "forward/analysis/dynamics.hpp"

namespace levyfbsde::detail {

/// Sets `block.supports`. Returns a warning if the coefficients would take the process across a declared
/// bound.
std::optional<std::string> find_supports(const ForwardEquation& equation, Block& block);

/// Whether steps of order 2 are exact: each component has constant coefficients, in itself or, as a price
/// has, in its logarithm.
bool has_constant_rates(const Dynamics& dynamics);

}  // namespace levyfbsde::detail
