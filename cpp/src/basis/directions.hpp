// Linear combinations of the components that are worth regressing on, learnt from a few paths.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "forward/level.hpp"
#include "model/problem.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

struct Direction {
  std::vector<double> weights;  // of unit length, or none
  double share = 0;             // of the gradients' mean square that lies along it
};

class Directions {
 public:
  Directions(const Problem& problem, const Level& level, std::uint64_t seed, const Control& control);

  /// Along which a function of (t, x) or of x, with one output, changes most at the horizon.
  [[nodiscard]] Direction steepest(const FunctionPtr& function) const;
  /// The standard deviation at the horizon of each output of a function of (t, x).
  [[nodiscard]] std::vector<double> deviations(const Function& function) const;
  /// What the drift makes of a direction at the horizon, when it is carried back to T/2 and to 0. Those that
  /// hardly turn are left out.
  [[nodiscard]] std::vector<std::vector<double>> carried_back(std::vector<double> weights) const;

 private:
  const Problem& problem_;
  std::size_t n_;
  Rows inputs_;  // t and x at the horizon
};

}  // namespace levyfbsde::detail
