// A discretisation: a time grid, and a truncation of each measure.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "forward/grid.hpp"
#include "levyfbsde/detail/equations.hpp"
#include "levyfbsde/options.hpp"
#include "measures/truncated.hpp"

namespace levyfbsde::detail {

/// One Lévy measure, cut at a truncation.
struct TruncatedMeasure {
  std::shared_ptr<const Truncated> series;
  double truncation = 0;
  double discarded = 0;   // σ²(n)
  bool gaussian = false;  // whether a Brownian motion of that variance replaces the discarded jumps
  /// What the terms add up to between jumps, for each unit of time: minus their compensator, or if they are
  /// not compensated the mean of the discarded ones.
  double drift = 0;
  /// A root of the discarded jumps' covariance. Each column has an entry for each component of a size.
  std::vector<std::vector<double>> root{};
  /// If set, no term is kept, and exact increments take the place of the Brownian motion.
  bool exact = false;

  /// The Brownian motions that replace the discarded jumps.
  [[nodiscard]] int stand_ins() const { return gaussian ? static_cast<int>(root.size()) : 0; }
};

/// One discretisation of a forward equation.
struct Level {
  Times grid;
  std::vector<TruncatedMeasure> measures;
  bool adapted = true;
  int order = 1;        // the weak order of its steps
  bool shocks = false;  // whether its stepper keeps `Stepper::shocks`

  [[nodiscard]] std::size_t steps() const { return grid.size() - 1; }
  [[nodiscard]] double longest_step() const;
};

/// Whether a Brownian motion replaces a measure's discarded jumps.
bool replaces_small_jumps(const Measure& measure, SmallJumps small_jumps);

/// A truncation for each measure whose effect is about `accuracy` standard deviations of the result.
std::vector<double> choose_truncations(const ForwardEquation& equation, SmallJumps small_jumps,
                                       double accuracy);

std::vector<TruncatedMeasure> truncate_measures(const ForwardEquation& equation,
                                                const std::vector<double>& truncations,
                                                SmallJumps small_jumps);

/// The whole of a measure that `has_exact_increments`, for constant coefficients. It reports `truncation`.
TruncatedMeasure exact_measure(const ForwardEquation& equation, int measure, double truncation);

/// Refuses a run that could never finish.
void require_feasible(const Level& level, double paths);
/// The same for `steps` in place of the level's own.
void require_feasible(const Level& level, double paths, std::size_t steps);

/// Says so if the measures drop a material share of the jumps' variance.
std::optional<std::string> lost_variance(const ForwardEquation& equation,
                                         const std::vector<TruncatedMeasure>& measures);

}  // namespace levyfbsde::detail
