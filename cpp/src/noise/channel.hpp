// What the noise is made of, and how its listeners hear of it.
#pragma once

#include <cstddef>
#include <utility>
#include <vector>

#include "measures/truncated.hpp"

namespace levyfbsde::detail {

/// Noise that shares a clock.
struct Channel {
  int gaussians = 0;
  std::vector<const Truncated*> series;
  bool adapted = false;  // whether each jump ends a substep
  bool timed = false;    // whether jumps that end none need their times
  bool marked = false;   // whether each jump has a mark
  /// Whether the listeners bound an intensity. The jumps are then marked candidates, and some have size 0.
  bool thinned = false;
  int exponentials = 0;  // standard ones, for each substep
  /// Brownian motions, counted from 0, in whose place a measure's exact increments come.
  std::vector<std::pair<int, const Measure*>> exact{};
  std::vector<int> driving{};  // the motions that are the equation's own, or stand for small jumps
  int first_auxiliary = 0;     // of those that only a scheme needs
};

struct Jumps {
  std::size_t count = 0;
  const int* path = nullptr;  // within the tile
  const double* size = nullptr;
  const double* level = nullptr;  // the series' r, if levels were asked for
  const int* source = nullptr;    // which of the channel's series
  const double* time = nullptr;   // on a timed channel; in a round, `left_after` tells it
  const double* mark = nullptr;   // a uniform number, on a marked channel
  const double* bound = nullptr;  // on a thinned channel, the multiple of its series' rate at which it came
};

/// One substep for each of n paths. A step's first round has all paths that were not dropped; each later
/// one, those that just jumped.
struct Round {
  std::size_t n = 0;
  const int* path = nullptr;  // null if the round has all paths
  double start = 0;           // of the step
  double end = 0;
  const double* left = nullptr;               // from the start of the substep to the end of the step
  const double* const* increments = nullptr;  // of time, then of each Brownian motion
  const double* const* exponentials = nullptr;
  Jumps jumps;                         // those that end a substep
  const int* jumping = nullptr;        // their places in the round
  const double* left_after = nullptr;  // from each of them to the end of the step
};

class Listener {
 public:
  virtual ~Listener() = default;
  /// On a channel that is not adapted, some of the step's jumps. One round for the whole step follows them.
  virtual void on_jumps(std::size_t channel, const Jumps& jumps) = 0;
  virtual void on_round(std::size_t channel, const Round& round) = 0;
  /// On a thinned channel, before a round: raises a row for each series to the intensity that the round's
  /// paths can expect up to the end of the step.
  virtual void raise_bounds(std::size_t /*channel*/, const Round& /*round*/, double* const* /*bounds*/) {}
};

}  // namespace levyfbsde::detail
