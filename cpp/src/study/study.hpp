// The errors of several discretisations, against a finer one on the same noise.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "forward/analysis/dynamics.hpp"
#include "forward/level.hpp"
#include "runtime/parallel.hpp"
#include "study/error_sums.hpp"
#include "study/solution_reader.hpp"

namespace levyfbsde::detail {

struct Resolution {
  std::size_t parts = 1;  // into which each step of the study's common grid is cut
  double truncation = 0;  // of every measure
  bool adapted = true;
};

struct StudySettings {
  std::size_t steps = 0;  // of the common grid, which has the `extra` times and the coefficients' breaks too
  Times extra;
  std::vector<Resolution> levels;  // the reference comes first
  std::size_t paths = 0;
  double p = 2;
  SmallJumps small_jumps = SmallJumps::drop;
  std::uint64_t seed = 0;
  int order = 1;
  FunctionPtr observed;  // of x at the horizon, for the weak errors; null for x itself
};

class Study {
 public:
  /// Refuses levels that cannot be coupled, before any work.
  Study(const ForwardEquation& equation, const StudySettings& settings);

  /// The path steps that `run` will report.
  [[nodiscard]] double work() const;
  /// The errors of each level but the reference. `candidates` has a solution for the reference and then for
  /// each level, or is empty to compare X alone. It may go on with a twin for each level, and the result then
  /// goes on with the distance of each level from its twin.
  [[nodiscard]] std::vector<Errors> run(const std::vector<SolutionFunctions>& candidates,
                                        const Control& control) const;

 private:
  Dynamics dynamics_;
  StudySettings settings_;
  std::vector<Level> levels_;
};

}  // namespace levyfbsde::detail
