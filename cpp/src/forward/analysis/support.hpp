// Finds where the components of a block stay: their bounds, and whether they keep their sign.
#pragma once

#include <optional>
#include <string>

#include "forward/analysis/dynamics.hpp"

namespace levyfbsde::detail {

/// Sets `block.supports`. Returns a warning if the coefficients would take the process across a declared
/// bound.
std::optional<std::string> find_supports(const ForwardEquation& equation, Block& block);

}  // namespace levyfbsde::detail
