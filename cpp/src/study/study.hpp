// The errors of several discretisations, against a finer one on the same noise.
#pragma once

#include <cstddef>
#include <utility>
#include <vector>

#include "forward/verbs/simulation.hpp"
#include "runtime/parallel.hpp"
#include "study/error_sums.hpp"
#include "study/solution_reader.hpp"

namespace levyfbsde::detail {

/// The parts into which a level cuts each step of the study's common grid, and its truncation of every
/// measure.
using Resolution = std::pair<std::size_t, double>;

class Study {
 public:
  /// The first level is the reference, which is always jump-adapted. The common grid has the steps of the
  /// settings, `nodes` and the coefficients' breaks. Levels that cannot be coupled are refused before any
  /// work.
  Study(const ForwardEquation& equation, const ForwardSettings& settings,
        const std::vector<Resolution>& levels, Times nodes, double p);

  /// The path steps that `run` will report.
  [[nodiscard]] double work() const;
  /// The errors of each level but the reference. `candidates` has a solution for the reference and then for
  /// each level, or is empty to compare X alone. It may go on with a twin for each level, and the result then
  /// goes on with the distance of each level from its twin.
  [[nodiscard]] std::vector<Errors> run(const std::vector<SolutionFunctions>& candidates,
                                        const Control& control) const;

 private:
  class Comparison;

  Dynamics dynamics_;
  ForwardSettings settings_;
  double p_;
  std::vector<Level> levels_;
};

}  // namespace levyfbsde::detail
