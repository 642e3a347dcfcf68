// The final answer, and the warnings that go with it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

#include "valuation/valuation.hpp"

namespace levyfbsde::detail {

/// Y_0 and its standard error, once stopping at once is allowed for.
struct Answer {
  double y0;
  double standard_error;
};
Answer answer(double value, double variance, double reward);

/// What may make an answer worse than its standard error says.
struct Diagnostics {
  std::vector<std::string> warnings;
  /// The bias that a basis which misses part of Y is likely to leave in each component of y0.
  std::vector<double> regression;
};

/// `paths` is the number that the estimate came from.
Diagnostics diagnose(const Hedges& hedges, const StartEstimate& estimate, std::size_t paths,
                     std::uint64_t seed, const Control& control);

}  // namespace levyfbsde::detail
