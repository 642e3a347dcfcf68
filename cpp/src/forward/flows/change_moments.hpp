// What a truncation discards, measured by the changes that the jumps make and not by their sizes.
#pragma once

#include <vector>

#include "levyfbsde/detail/equations.hpp"

namespace levyfbsde::detail {

/// The measures from which truncations are chosen. Where a jump map makes more of small sizes than of large
/// ones, as a root or a cap does, a measure's discarded moments are raised to those of the changes. These are
/// scaled to the measure's own variance, and taken at the worst of a few states.
std::vector<Measure> measures_to_cut(const ForwardEquation& equation);

}  // namespace levyfbsde::detail
