// Finds a tilt toward a payoff that few paths reach.
#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <vector>

#include "forward/steps/ensemble.hpp"
#include "noise/tilt.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// Some payoffs that are 0 on most paths.
struct RarePayoffs {
  /// Runs the started paths of an ensemble on that level, and sets a row for each payoff.
  std::function<void(Ensemble& ensemble, const Level& level, std::size_t n, double* const* out)> run;
  /// For each, the mean below which it hardly matters.
  std::vector<double> floors;
  bool wants_wide_tiles = false;
};

/// The cross-entropy method (Rubinstein and Kroese), for a mixture whose members may lead to different ways
/// of being paid. Every round also draws paths that are spread widely in all directions, so that a way which
/// the mixture lacks shows as a heavy weight.
///
/// It gives nothing if over `most_paying` of the plain paths are paid, or if it finds no tilt that gains.
std::optional<Tilt> find_tilt(const Dynamics& dynamics, Level level, const RarePayoffs& payoffs,
                              double most_paying, std::uint64_t seed, const Control& control);

}  // namespace levyfbsde::detail
