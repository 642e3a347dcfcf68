// Brownian increments and jumps in time order, with no knowledge of the equation that they drive.
#pragma once

#include <cstddef>
#include <span>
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
};

struct Jumps {
  std::size_t count = 0;
  const int* path = nullptr;  // within the tile
  const double* size = nullptr;
  const double* level = nullptr;  // the series' r, if levels were asked for
  const int* source = nullptr;    // which of the channel's series
  const double* time = nullptr;   // on a timed channel; in a round, `left_after` tells it
};

/// One substep for each of n paths. A step's first round has all paths; each later one, those that just
/// jumped.
struct Round {
  std::size_t n = 0;
  const int* path = nullptr;  // null in the first round
  double start = 0;           // of the step
  double end = 0;
  const double* left = nullptr;               // from the start of the substep to the end of the step
  const double* const* increments = nullptr;  // of time, then of each Brownian motion
  Jumps jumps;                                // those that end a substep
  const int* jumping = nullptr;               // their places in the round
  const double* left_after = nullptr;         // from each of them to the end of the step
};

class Listener {
 public:
  virtual ~Listener() = default;
  /// On a channel that is not adapted, some of the step's jumps. One round for the whole step follows them.
  virtual void on_jumps(std::size_t channel, const Jumps& jumps) = 0;
  virtual void on_round(std::size_t channel, const Round& round) = 0;
};

class Noise {
 public:
  Noise(const std::vector<Channel>& channels, const Tiling& tiling, double horizon, bool with_levels);

  void start(StreamKey key, Tile tile);
  /// Tells the listeners what happens on one channel between two times.
  void advance(std::size_t channel, double start, double end, std::span<Listener* const> listeners);

 private:
  struct Strip {
    Stream stream;
    std::vector<JumpPool> pools;  // by channel
    std::size_t active = 0;       // paths in the current round
  };

  void advance_whole(std::size_t channel, Round round, std::span<Listener* const> listeners);
  void advance_adapted(std::size_t channel, Round round, std::span<Listener* const> listeners);
  void scatter_jumps(std::size_t channel, double start, double length, std::span<Listener* const> listeners);
  std::size_t split_round(std::size_t channel, const Round& round, const double* waits, int* jumping,
                          double* left_after);
  const double* take_jumps(std::size_t channel, Jumps& jumps);
  [[nodiscard]] std::size_t width(std::size_t strip) const;

  std::vector<Channel> channels_;
  Tiling tiling_;
  bool with_levels_;
  std::size_t n_ = 0;
  std::vector<Strip> strips_;
  Rows waits_;  // by channel: from the start of the step to each path's next jump
  Rows increments_;
  Rows lefts_;  // this round's and the next's
  Rows scratch_;
  BasicRows<int> indices_;
};

}  // namespace levyfbsde::detail
