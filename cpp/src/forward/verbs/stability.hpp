// Whether Euler steps can follow the drift.
#pragma once

#include <cstddef>
#include <optional>
#include <string>

#include "forward/analysis/dynamics.hpp"
#include "forward/level.hpp"

namespace levyfbsde::detail {

/// A warning, if the level has order 1 and its steps amplify a displacement more than the equation does.
///
/// An eigenvalue λ of the drift's Jacobian is unstable where |1 + λ Δt| ≥ 1 and exceeds |exp(λ Δt)|. That
/// excess is added up over the horizon along a few paths. The work is a small share of that of a run of
/// `paths`.
std::optional<std::string> instability(const Dynamics& dynamics, const Level& level, std::size_t paths);

}  // namespace levyfbsde::detail
