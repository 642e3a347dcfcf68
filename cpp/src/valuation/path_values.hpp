// Y at time 0 as each fresh path sees it, for differences between problems.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "hedges/hedges.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// For each model a row of samples of Y_0 if the path goes on, and then a row of the hedges that were taken
/// off them, whose mean is 0. The first model has the finest grid and the highest truncations.
///
/// Problems that differ only in their parameters draw the same random numbers from one seed.
std::vector<double> path_values(const std::vector<const Hedges*>& hedged_models, std::uint64_t seed,
                                std::size_t paths, const Control& control);

}  // namespace levyfbsde::detail
