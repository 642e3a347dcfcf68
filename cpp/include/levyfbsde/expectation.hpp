// `expectation`, with its options and result.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "levyfbsde/options.hpp"
#include "levyfbsde/problems.hpp"

namespace levyfbsde {

/// But for `at`, they are those of `simulate`.
struct ExpectationOptions {
  std::size_t steps = 0;
  std::size_t paths = 0;
  /// The times at which the function reads the state, or none for T.
  std::vector<double> at{};
  std::vector<double> truncation{};
  SmallJumps small_jumps = SmallJumps::automatic;
  Grid grid = Grid::jump_adapted;
  std::uint64_t seed = 0;
  int threads = 0;
  std::function<void(double done)> progress{};
  int order = 1;
  Sampling sampling = Sampling::random;
};

/// An entry for each value of the function. The standard error is that of sampling alone.
struct Estimate {
  std::vector<double> value;
  std::vector<double> standard_error;
  std::vector<std::string> warnings;
};

/// The mean of a function of the state, which gives one value or many, in memory that does not grow with the
/// paths.
Estimate expectation(const SDE& sde, const Coefficient<double>& function, const ExpectationOptions& options);
/// With `at`, x holds the first component at each of those times, then the second, and so on.
Estimate expectation(const VectorSDE& sde, const Coefficient<Vector>& function,
                     const ExpectationOptions& options);

}  // namespace levyfbsde
