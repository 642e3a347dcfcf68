// What happens along the paths of one level, and what a tile of them did.
#pragma once

#include <cstddef>
#include <optional>
#include <vector>

#include "adjoint/stages.hpp"
#include "forward/verbs/noise_sums.hpp"
#include "hedges/increments.hpp"
#include "results/surface.hpp"

namespace levyfbsde::detail {

/// A stage at its place on a level.
struct Visit {
  const Stage* stage;
  double t;
  double length;
  std::size_t node;       // of the grid
  std::size_t state;      // counts those that a path has had
  std::size_t fit;        // counts the nodes at which the fit is read
  std::size_t steps = 1;  // of the level, that a step of the tangent spans
};

/// One sweep along the paths, and its weight in the derivatives.
struct Pass {
  double weight;
  std::vector<Visit> visits;
};

struct Course {
  Level level;
  HedgesPtr fit;                      // may be null
  std::vector<double> numbers;        // as the stages take them
  std::vector<Pass> passes{};         // the first takes every step
  std::vector<std::size_t> states{};  // after the events of each node
  std::vector<bool> fitted{};         // by node
  std::vector<double> baselines{};    // by output, step and component
  std::vector<double> means{};        // of each output

  /// Where a record keeps the noise of a step. That of each pair of steps follows that of all single ones.
  [[nodiscard]] std::size_t noise_of(std::size_t node, std::size_t steps) const {
    return steps == 1 ? node : level.steps() + (node / 2);
  }
  /// Adds a pass over pairs of steps, with Richardson's weights. Nothing may happen within a pair.
  void extrapolate(const Stage& step);
};

/// Whether the driver reads any of so many of its inputs.
bool reads_any(const std::optional<Lifted>& driver, int first, int count);

class CourseRecord final : public Listener {
 public:
  /// Those of a measure with slots that the level keeps, in the order of the steps.
  struct JumpList {
    std::vector<int> paths;
    std::vector<double> sizes;
    std::vector<std::size_t> starts;  // of each step
  };

  /// Of the ensemble's level l. `finest` is the record of its first, or null for that one.
  CourseRecord(const Dynamics& dynamics, const Stages& stages, const Course& course, Ensemble& ensemble,
               std::size_t l, CourseRecord* finest, std::size_t width);

  /// When n paths have reached node k.
  void arrive(std::size_t k, std::size_t n);
  void on_jumps(std::size_t channel, const Jumps& offered) override;
  void on_round(std::size_t channel, const Round& round) override { on_jumps(channel, round.jumps); }

  Rows states, noise, fits, weights;
  std::vector<JumpList> jumps;  // by measure

 private:
  void read_noise(std::size_t step, std::size_t n);

  const Dynamics& dynamics_;
  const Stages& stages_;
  const Course& course_;
  Stepper& stepper_;
  NoiseSums sums_;
  std::optional<Increments> increments_;  // for the weights of Γ
  std::optional<Evaluator> evaluator_;
  std::vector<Surface> surfaces_;
  std::size_t fitted_ = 0;  // nodes so far
};

}  // namespace levyfbsde::detail
