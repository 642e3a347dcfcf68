// The derivatives of a value in all parameters, from one sweep back along each path.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <vector>

#include "adjoint/course.hpp"
#include "forward/verbs/expectation.hpp"

namespace levyfbsde::detail {

/// The derivatives of the slots in the parameters, as a sparse matrix with a row for each parameter.
struct SlotSlopes {
  std::vector<std::size_t> starts;  // of the rows, and the end
  std::vector<std::size_t> slots;
  std::vector<double> values;
};

/// The paths are those of the problem's own steps, but for its domain. Their tangent takes Euler's steps, so
/// the derivatives have order 1 unless they are extrapolated. A tile's states and noise are kept until its
/// sweep.
class AdjointSweep {
 public:
  /// Of one level.
  struct Setting {
    SlotSlopes slopes;
    std::vector<double> rules;  // of the jump maps
    double smoothing;           // the factor on the widths of steps
    bool extrapolates;          // from the tangent's steps and those of twice their length
    HedgesPtr fit;              // for all levels or for none; it then gives the grid too
  };

  /// Control variates, as in a VarianceReduction.
  struct Controls {
    FunctionPtr function;  // may be null
    Times times;
  };

  /// `paths` gives the equation, the levels and the times that the payoff reads.
  AdjointSweep(const Expectation& paths, const LiftedProblem& problem, std::vector<Setting> settings,
               Controls controls);
  AdjointSweep(const AdjointSweep&) = delete;
  AdjointSweep& operator=(const AdjointSweep&) = delete;
  ~AdjointSweep() = default;

  /// By level, output, parameter and batch, and then by control and batch.
  [[nodiscard]] std::vector<double> sums(std::uint64_t seed, std::size_t points, Batches batches,
                                         const Control& control) const;

 private:
  class Worker;

  void plan(const Level& level, const Setting& setting, const Schedule& schedule);
  void fit_baselines();
  [[nodiscard]] Tiling tiling(std::size_t batch) const;

  std::vector<Setting> settings_;
  Controls controls_;
  Dynamics dynamics_;
  std::vector<std::pair<double, std::size_t>> reads_;
  Stages stages_;
  Stage step_;
  Stage payoff_;
  Stage stop_;  // a decision, or a look at the domain
  std::vector<Stage> jumps_;
  std::map<std::vector<std::size_t>, Stage> events_;
  std::vector<Course> courses_;
};

}  // namespace levyfbsde::detail
