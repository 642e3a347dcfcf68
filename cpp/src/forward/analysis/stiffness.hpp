// Chooses the part of the drift's Jacobian that a second-order step treats implicitly.
#pragma once

#include <vector>

#include "forward/analysis/probes.hpp"

namespace levyfbsde::detail {

/// The step has order 2 whatever the choice, which only decides at what length it is stable and accurate.
struct Stiffness {
  bool diagonal = false;  // whether the component's slope in itself is implicit
  bool fast = false;      // whether every component's slope in it is
  bool bridge =
      false;  // whether its noise fades so much within a step that ΔW alone does not tell its effect
};

/// For each component. `dependence` is that of the drift, and `step` the longest.
std::vector<Stiffness> find_stiffness(const Function& drift,
                                      const std::vector<std::vector<Dependence>>& dependence,
                                      const Block& block, double horizon, double step);

}  // namespace levyfbsde::detail
