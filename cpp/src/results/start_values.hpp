// Y at time 0 from other states than x0, as fresh paths see it. Its differences give Z and Γ there.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "hedges/hedges.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// A row of samples for each model and each component of Y. The first model has the finest grid. `states` has
/// a row for each component, and its points lie inside the domain, after any events at time 0. A path's
/// random numbers do not depend on where it starts. Unless `to_horizon`, there is one model, whose Y after
/// one step is taken as true.
std::vector<double> start_values(const std::vector<const Hedges*>& hedged_models,
                                 std::span<const double> states, bool to_horizon, std::uint64_t seed,
                                 const Control& control);

/// Estimates of each entry of Γ at time 0, for each component in turn, from so many `batches`, each with so
/// many paths from the start and from every point to which a node of a rule over ν takes it.
std::vector<double> start_gammas(const Hedges& hedges, std::size_t batches, std::size_t paths,
                                 std::uint64_t seed, const Control& control);

/// Whether the valuation's Z at time 0 is free of the error of the first slice, as of the later ones'.
inline bool corrects_first_step(const Model& model) {
  return model.plan.function == kMean || model.plan.exact_steps;
}

}  // namespace levyfbsde::detail
