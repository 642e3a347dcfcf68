// The mean of functions of the state, on one level or on coupled ones, in memory that does not grow with the
// paths.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "forward/verbs/hinges.hpp"
#include "forward/verbs/simulation.hpp"

namespace levyfbsde::detail {

/// Each of the steps that the settings ask for is cut into `parts`. Without truncations the level takes those
/// of the settings, and if these have none either, it is chosen as for `simulate`.
struct Refinement {
  std::size_t parts = 1;
  std::vector<double> truncations{};
};

class Expectation {
 public:
  /// `function` takes each component at all the times `at` in turn, or at T if there are none. The first
  /// level is the finest. `settings.paths` only steers the choices, and `nodes` join the grid.
  Expectation(const ForwardEquation& equation, FunctionPtr function, Times at,
              const ForwardSettings& settings, const std::vector<Refinement>& levels = {{}}, Times nodes = {},
              ControlVariates controls = {});

  /// Of the paths from `first`, which is a multiple of `strip()`, up to `last`. It does not depend on the
  /// threads.
  [[nodiscard]] SampleMoments moments(std::size_t first, std::size_t last, const Control& control) const;
  /// What the function would read on the first so many paths, by level, input and path.
  [[nodiscard]] std::vector<double> states(std::size_t paths, const Control& control) const;

  [[nodiscard]] const std::vector<Level>& levels() const { return levels_; }
  [[nodiscard]] std::size_t outputs() const { return function_->outputs(); }
  [[nodiscard]] std::size_t strip() const { return tiling_.strip; }
  /// In nanoseconds for each path.
  [[nodiscard]] double cost() const;
  [[nodiscard]] std::vector<std::string> warnings() const;

 private:
  class Worker;

  /// The sums of at most about so many groups of the paths.
  template <class Sums>
  std::vector<Sums> sum_groups(const Function& function, const Sums& none, std::size_t most,
                               std::size_t first, std::size_t last, const Control& control) const;
  /// Outputs with controls take the `spread` of other paths, unless that is null.
  [[nodiscard]] std::optional<SampleMoments> hinge_moments(const Hinges& hinges, std::size_t first,
                                                           std::size_t last, const SampleMoments* spread,
                                                           const Control& control) const;

  std::shared_ptr<const Dynamics> dynamics_;
  FunctionPtr function_;
  ControlVariates controls_;
  std::optional<Hinges> hinges_;
  std::size_t paths_;
  StreamKey key_;
  Tiling tiling_;
  std::vector<Level> levels_;
  std::vector<std::pair<std::size_t, std::size_t>>
      reads_;  // a place on the finest grid and its place in `at`
};

}  // namespace levyfbsde::detail
