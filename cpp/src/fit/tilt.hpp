// Importance sampling for a payoff that few paths reach.
#pragma once

#include <cstdint>
#include <vector>

#include "model/model.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// The constant drift of the Brownian motions that takes them to their mean where the terminal function pays,
/// by the cross-entropy method. It is empty unless the driver is 0 at y = 0, and all of the payoff lies one
/// way.
std::vector<double> find_tilt(const Model& model, std::uint64_t seed, const Control& control);

}  // namespace levyfbsde::detail
