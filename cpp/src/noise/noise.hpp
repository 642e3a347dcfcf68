// Brownian increments and jumps in time order, with no knowledge of the equation that they drive.
#pragma once

#include <cstddef>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "noise/channel.hpp"
#include "noise/jump_pool.hpp"
#include "noise/tiling.hpp"

namespace levyfbsde::detail {

class JumpSchedule;
class SobolNoise;
class TiltedPaths;
struct Emphasis;
struct Tilt;

class Noise {
 public:
  Noise(const std::vector<Channel>& channels, const Tiling& tiling, double horizon, bool with_levels);

  Noise(const Noise&) = delete;
  Noise& operator=(const Noise&) = delete;
  ~Noise();

  /// Needed once before a key names Sobol's points. Paths then start at time 0, and take the grid's steps.
  void prepare_sobol(std::span<const double> grid, const Emphasis& emphasis);
  [[nodiscard]] bool has_sobol() const { return sobol_ != nullptr; }
  /// From the next start on, paths are drawn under the tilt, and never from Sobol's points.
  void tilt(const Tilt& tilt);
  /// Null without one.
  [[nodiscard]] TiltedPaths* tilted() const { return tilted_.get(); }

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
  void start_schedules(StreamKey key, Tile tile);
  /// Null where all paths take their jumps from one pool.
  [[nodiscard]] JumpSchedule* schedule(std::size_t channel) const {
    return tilted_ || on_points_ ? schedules_[channel].get() : nullptr;
  }
  const double* take_scheduled(std::size_t channel, Jumps& jumps);
  void list_scheduled(std::size_t channel, const Round& round, std::span<Listener* const> listeners);
  /// Turns plain Brownian increments into those of the points, or of the tilt.
  void adjust(std::size_t channel, const Round& round);
  void draw_marks(std::size_t channel, Jumps& jumps);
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
  std::unique_ptr<SobolNoise> sobol_;
  bool on_points_ = false;
  std::unique_ptr<TiltedPaths> tilted_;
  std::vector<std::unique_ptr<JumpSchedule>> schedules_;  // by channel
};

}  // namespace levyfbsde::detail
