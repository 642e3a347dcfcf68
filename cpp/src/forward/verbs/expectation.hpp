// The mean of functions of the state, on one level or on coupled ones, in memory that does not grow with the
// paths.
#pragma once

#include <algorithm>
#include <cstddef>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "forward/verbs/batches.hpp"
#include "forward/verbs/hinges.hpp"
#include "forward/verbs/simulation.hpp"
#include "noise/tilt.hpp"

namespace levyfbsde::detail {

/// Each of the steps that the settings ask for is cut into `parts`. Without truncations the level takes those
/// of the settings, and if these have none either, it is chosen as for `simulate`.
struct Refinement {
  std::size_t parts = 1;
  std::vector<double> truncations{};
};

/// Control variates and Sobol's points, or else importance sampling.
struct VarianceReduction {
  /// The controls have the mean 0, and read each of the NoiseSums at all these times in turn, which are among
  /// those of `at`. Each output has a multiple of each taken off.
  Times times{};
  FunctionPtr controls{};
  std::vector<double> slopes{};  // by output, and then by control

  /// The likelihood ratio multiplies each output's distance from its origin.
  std::optional<Tilt> tilt{};
  std::vector<double> origins{};

  std::size_t points = 0;  // as in a StreamKey; a tilt takes none
};

class Expectation {
 public:
  /// `function` takes each component at all the times `at` in turn, or at T if there are none. The first
  /// level is the finest. `settings.paths` only steers the choices, and `nodes` join the grid.
  Expectation(const ForwardEquation& equation, FunctionPtr function, Times at,
              const ForwardSettings& settings, const std::vector<Refinement>& levels = {{}}, Times nodes = {},
              VarianceReduction reduction = {});

  /// Of each `unit` of the paths from `first` up to `last`. Both are multiples of `grain()`. They do not
  /// depend on the threads.
  [[nodiscard]] std::vector<SampleMoments> moments(std::size_t first, std::size_t last, std::size_t unit,
                                                   const Control& control) const;

  /// Of the outputs without control variates, by level, output and batch.
  [[nodiscard]] std::vector<double> sums(Batches batches, const Control& control) const;

  /// What the function and then the controls would read on the first so many paths, by level, input and path.
  [[nodiscard]] std::vector<double> states(std::size_t paths, const Control& control) const;

  /// Toward the paths on which those outputs are not `usual`, as `find_tilt` gives it. The errors of their
  /// means do not matter below the `floors`.
  [[nodiscard]] std::optional<Tilt> tilt_toward(const std::vector<int>& outputs,
                                                const std::vector<double>& usual,
                                                const std::vector<double>& floors,
                                                const Control& control) const;

  [[nodiscard]] const Dynamics& dynamics() const { return *dynamics_; }
  /// The times `at`, rising, each with its place there.
  [[nodiscard]] const auto& reads() const { return reads_; }
  [[nodiscard]] const std::vector<Level>& levels() const { return levels_; }
  [[nodiscard]] std::size_t outputs() const { return function_->outputs(); }
  /// The paths of a replicate, or else of a strip.
  [[nodiscard]] std::size_t grain() const { return std::max(replicate_, tiling_.strip); }
  [[nodiscard]] bool replicated() const { return replicate_ > 0; }
  /// In nanoseconds for each path.
  [[nodiscard]] double cost() const;
  [[nodiscard]] std::vector<std::string> warnings() const;

 private:
  class Worker;

  /// Takes the steps of a started ensemble, and calls back at each of the times `at` with its place there.
  template <class Read>
  void follow(Ensemble& ensemble, const Times& grid, const Read& read) const;
  /// As `moments`. Nothing if the sums of the hinges overflow.
  [[nodiscard]] std::optional<std::vector<SampleMoments>> sum_units(const Hinges* hinges, std::size_t first,
                                                                    std::size_t last, std::size_t unit,
                                                                    const Control& control) const;

  std::shared_ptr<const Dynamics> dynamics_;
  FunctionPtr function_;
  VarianceReduction reduction_;
  std::optional<Hinges> hinges_;
  std::size_t paths_;
  StreamKey key_;
  std::size_t replicate_;  // the paths in each, or 0 if all are independent and give their own covariances
  Tiling tiling_;
  std::vector<Level> levels_;
  std::vector<std::pair<double, std::size_t>> reads_;
};

}  // namespace levyfbsde::detail
