// The stochastic integral over one step, to weak order 2, at a cost that is linear in the diffusion's
// entries.
#pragma once

#include <functional>
#include <vector>

#include "forward/analysis/coordinates.hpp"
#include "forward/flows/vector_fields.hpp"

namespace levyfbsde::detail {

/// The time and the noise of one step.
struct StepNoise {
  Expression t;
  Expression length;
  Expressions brownian;
  /// Each call gives the increment of one more Brownian motion.
  std::function<Expression()> auxiliary;
};

/// ∫ a dW, for each component.
struct NoiseExpansion {
  Expressions integral;
  Expressions variance;                          // ∫ |a|² dt
  Expressions entries;                           // the mean of each entry of a
  std::vector<std::vector<int>> entries_in_row;  // their places
};

/// `centre` is where the drift alone takes the state on average over the step, and `start` where it begins.
/// `damping` is the share of each component's noise that lasts.
NoiseExpansion expand_noise(const VectorFields& fields, const std::vector<std::vector<Dependence>>& reads,
                            Coordinates& coordinates, const StepNoise& noise, const Expressions& start,
                            const Expressions& centre, const Expressions& damping);

}  // namespace levyfbsde::detail
