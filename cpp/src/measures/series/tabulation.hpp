// From a user's Lévy density to a table of it.
#pragma once

#include <optional>

#include "levyfbsde/detail/function.hpp"
#include "measures/series/density_table.hpp"

namespace levyfbsde::detail {

/// Tabulates a user's density at e = sign size, for sizes between lo and hi; nothing if it is zero there.
/// Throws std::invalid_argument, with the reason, unless it is a Lévy density with a second moment.
std::optional<DensityTable> tabulate_density(const Function& density, double sign, double lo, double hi);

}  // namespace levyfbsde::detail
