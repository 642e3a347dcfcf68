// Y at time 0 as fresh paths see it, for differences between problems.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "forward/verbs/batches.hpp"
#include "hedges/hedges.hpp"

namespace levyfbsde::detail {

/// The sums of samples of Y_0 if the path goes on, and then those of the hedges that were taken off them,
/// whose mean is 0; each by model, component and batch. The first model has the finest grid and the highest
/// truncations. Problems that differ only in their parameters draw the same random numbers from one seed.
std::vector<double> path_values(const std::vector<const Hedges*>& models, std::uint64_t seed,
                                std::size_t points, Batches batches, const Control& control);

}  // namespace levyfbsde::detail
