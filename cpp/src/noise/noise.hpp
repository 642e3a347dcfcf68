// Brownian increments and jumps in time order, with no knowledge of the equation that they drive.
#pragma once

#include <cstddef>
#include <span>
#include <utility>
#include <vector>

#include "noise/jump_pool.hpp"
#include "noise/tiling.hpp"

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

class Noise {
 public:
  Noise(const std::vector<Channel>& channels, const Tiling& tiling, double horizon, bool with_levels);

  void start(StreamKey key, Tile tile);
  /// The path has no jump after the current round, and no part in later steps.
  void drop(std::size_t path) { dropped_[path] = 1, drops_ = newly_dropped_ = true; }
  /// Tells the listeners what happens on one channel between two times.
  void advance(std::size_t channel, double start, double end, std::span<Listener* const> listeners);

 private:
  struct Strip {
    Stream stream;
    std::vector<JumpPool> pools;  // by channel
    std::size_t active = 0;       // paths in the current round
    std::size_t running = 0;      // paths in the current step
  };

  void advance_whole(std::size_t channel, Round round, std::span<Listener* const> listeners);
  void advance_adapted(std::size_t channel, Round round, std::span<Listener* const> listeners);
  void scatter_jumps(std::size_t channel, double start, double length, std::span<Listener* const> listeners);
  std::size_t split_round(std::size_t channel, const Round& round, const double* waits, int* jumping,
                          double* left_after);
  const double* take_jumps(std::size_t channel, Jumps& jumps);
  const double* draw_waits(std::size_t channel, const Round& round, std::span<Listener* const> listeners);
  void draw_candidates(std::size_t channel, const int* places, Jumps& jumps);
  void list_running();
  [[nodiscard]] std::size_t width(std::size_t strip) const;

  std::vector<Channel> channels_;
  Tiling tiling_;
  bool with_levels_;
  double horizon_;
  std::size_t n_ = 0;
  std::vector<Strip> strips_;
  Rows waits_;  // by channel: from the start of the step to each path's next jump
  Rows increments_;
  Rows lefts_;  // this round's and the next's
  Rows scratch_;
  BasicRows<int> indices_;
  Rows exponentials_;
  Rows bounds_;  // by series
  std::vector<char> dropped_;
  std::vector<int> running_;
  bool drops_ = false;          // since the paths were last listed
  bool newly_dropped_ = false;  // in this round
  std::vector<std::vector<int>> by_source_;
};

}  // namespace levyfbsde::detail
