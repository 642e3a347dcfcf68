// The formulas of each thing that happens along a path.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "adjoint/stage.hpp"
#include "forward/level.hpp"

namespace levyfbsde::detail {

class Stages {
 public:
  /// Y has so many `values`. Without a fit there are no `gammas`, and y and z count as 0.
  Stages(ForwardEquation equation, LiftedProblem problem, int values, int gammas, bool fitted, int controls);

  /// Euler's step of the tangent, and the driver's share of the step. Its extras are the derivatives in each
  /// measure's noise, or under jump maps the p that the step's jumps meet.
  [[nodiscard]] Stage step() const;
  /// One jump of a measure that has a map. The size is its noise, and the derivative in that its extra.
  [[nodiscard]] Stage jump(int measure) const;
  /// Those of these events, one after another.
  [[nodiscard]] Stage events(std::span<const std::size_t> which) const;
  /// At an exercise time. The length is the floor, below which no reward is taken.
  [[nodiscard]] Stage decision() const;
  /// At a time of `monitor`. Here and in the payoff the length is a factor on the widths.
  [[nodiscard]] Stage look() const;
  /// Of so many states. The obstacles apply to it if it `decides`.
  [[nodiscard]] Stage payoff(int states, bool decides) const;

  /// Those of a level, from the nodes and the masses of each measure's rule.
  [[nodiscard]] std::vector<double> numbers(const Level& level, std::span<const double> rules) const;

  ForwardEquation equation;
  LiftedProblem problem;
  int gammas;
  StageShape shape;
};

}  // namespace levyfbsde::detail
