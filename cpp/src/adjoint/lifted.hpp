// A problem whose moving numbers are inputs, so that a derivative can be taken in each.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "kernels/piecewise.hpp"
#include "levyfbsde/detail/function.hpp"

namespace levyfbsde::detail {

/// A trace in which the numbers that parameters move are inputs. Each such number is a slot, in which the
/// adjoint gives a derivative.
///
/// After its own inputs come its moving constants, an amount that is added to each reading of a moving table,
/// and a switch that negates each step. After its own outputs come the two arguments of each of those tables
/// and steps.
struct Lifted {
  FunctionPtr function;
  std::size_t first;  // of its slots, which are those constants and then the tables' coefficients
  std::vector<double> constants;
  std::vector<PiecewisePtr> tables;
  std::vector<double> widths;  // over which each step is smoothed, or for a domain each side
  bool controlled;             // whether its own inputs end with the control
};

/// The slots of a measure. Each jump e moves by e times the slot of its cell. After the cells come the nodes
/// and then the masses of a rule, which integrates a jump map over the kept jumps.
struct MeasureSlots {
  /// Of the sum of the jumps: a factor, a compensator and a mean. Under a jump map the factor and the mean
  /// are those of the discarded jumps. The next three multiply the value, the first two of them once for each
  /// rise or fall, as a likelihood ratio does.
  enum Own : std::uint8_t { kScale, kCompensator, kMean, kRises, kFalls, kOnce, kCells };
  std::size_t first;
  std::vector<double> knots;
  int nodes;
  double origin;  // the size at which a jump map is expanded for the discarded jumps, or 0 if there are none

  [[nodiscard]] std::size_t first_node() const { return first + kCells + knots.size() + 1; }
};

/// The first slots are those of x0. A function that is left out plays no part in the derivatives.
struct LiftedProblem {
  std::optional<Lifted> drift, diffusion, jump, domain, payoff, driver, boundary, obstacle, ceiling;
  std::vector<Lifted> events;
  std::vector<Lifted> changes;  // for all measures, which then have slots, or for none
  std::vector<std::optional<MeasureSlots>> measures;
  std::vector<bool> logarithmic;  // the components whose tangent is stepped as that of their logarithm
  std::vector<bool> roots;        // the square-root factors
  std::size_t slots = 0;
};

}  // namespace levyfbsde::detail
