// Importance sampling for a payoff that few paths reach.
#pragma once

#include <cstdint>
#include <vector>

#include "model/model.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// The record of a Tilt toward the paths that the terminal function or the boundary pays. It is empty unless
/// those are rare, and the driver is 0 at y = 0.
std::vector<double> find_tilt(const Model& model, std::uint64_t seed, const Control& control);

}  // namespace levyfbsde::detail
