// What a fitted control loses against the best one.
#pragma once

#include <cstddef>
#include <cstdint>

#include "hedges/hedges.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// The mean of ∫ (max K - K(u)) dt along the paths of the fitted control u, where K is the Hamiltonian of the
/// `judge`, another fit of the problem. With the true Y in its place that is the loss. With a fit whose
/// errors are its own, it is about the losses of both controls together.
double control_loss(const Hedges& hedges, const Model& judge, std::size_t paths, std::uint64_t seed,
                    const Control& control);

}  // namespace levyfbsde::detail
