// The paths whose Y is settled within a step, since they leave the domain.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "driver/integrator.hpp"
#include "forward/steps/stepper.hpp"

namespace levyfbsde::detail {

/// Follows the paths of one stepper. A path that has left is shown at its last node inside, where the
/// problem's functions are defined.
class PathEnds {
 public:
  PathEnds(const Model& model, std::size_t width);

  /// Those that have already left have `ended`.
  void start(const Stepper& stepper, std::size_t n);
  /// After step k.
  void follow(std::size_t k);
  /// Gives each path that has just left the driver up to its exit, less that of the share `taken` of the
  /// step, along its tangent at the start.
  void add_driver(std::size_t component, const Tangent& start, double taken, const double* const* drift);
  /// `values` are the components of Y just after the events at the end of the step, where one may act before
  /// them. Makes them those just before.
  Decision decide_before_events(double* const* values, bool links);
  /// `values`, but on the paths that have just left what they get. It may be `spare`.
  const double* with_exits(std::size_t component, const double* values, double* spare) const;

  [[nodiscard]] const double* const* states() const {
    return held_.size() > 0 ? held_.from() : stepper_->x();
  }
  /// The same before any events at this node.
  [[nodiscard]] const double* const* states_before() const;
  [[nodiscard]] bool runs(std::size_t path) const { return held_.size() == 0 || running_[path] != 0; }
  /// In the last step.
  [[nodiscard]] std::span<const int> ended() const { return ended_; }

 private:
  void hold(const double* const* x, const Rows& rows);
  /// Applies the obstacle to the exits for which `acts` holds, at those times and states.
  template <class Acts>
  void decide_at_exits(const double* const* inputs, const Acts& acts);

  const Model& model_;
  const Stepper* stepper_ = nullptr;
  std::size_t k_ = 0;
  std::size_t n_ = 0;
  Outside outside_;
  Rows held_;
  Rows before_;
  Decider decider_;
  Rows time_;
  std::vector<char> running_;
  std::vector<int> stopped_;  // all that do not run
  std::vector<double> kept_;
  std::vector<int> ended_;
  std::vector<double> exits_;   // by component, and then for each of those
  std::vector<double> shares_;  // of the step, up to each exit
  std::vector<const double*> inputs_;
};

}  // namespace levyfbsde::detail
