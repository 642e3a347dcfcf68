// From the equations that users write to those that the core takes.
#pragma once

#include <vector>

#include "levyfbsde/detail/equations.hpp"
#include "levyfbsde/problems.hpp"

namespace levyfbsde::detail {

ForwardEquation lower(const SDE& sde);
ForwardEquation lower(const VectorSDE& sde);
BackwardEquation lower(const FBSDE& problem);
BackwardEquation lower(const VectorFBSDE& problem);
BackwardEquation lower(const SystemFBSDE& problem);

/// A basis's features as a function of (t, x), or null if there are none.
FunctionPtr lower_features(const Coefficient<Vector>& features, const std::vector<double>& x0);

}  // namespace levyfbsde::detail
