#include "noise/noise.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/row_math.hpp"
#include "noise/clock.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

enum Scratch : std::uint8_t { kRoot, kRest, kGap, kSize, kLevel, kScratchRows };
enum Indices : std::uint8_t { kPaths, kOtherPaths, kJumping, kSource, kIndexRows };

constexpr std::size_t kSpareNormals =
    256;  // drawn ahead for short rounds, in which a call would be all latency
constexpr std::size_t kShortRound = 64;

}  // namespace

Noise::Noise(const std::vector<Channel>& channels, const Tiling& tiling, double horizon, bool with_levels)
    : channels_(channels),
      tiling_(tiling),
      with_levels_(with_levels),
      strips_(tiling.tile / tiling.strip),
      waits_(channels.size(), tiling.tile),
      lefts_(2, tiling.tile),
      scratch_(kScratchRows, tiling.tile),
      indices_(kIndexRows, tiling.tile) {
  int gaussians = 0;
  const auto paths = static_cast<double>(tiling.strip);
  for (Strip& strip : strips_) strip.normals = Rows(1, kSpareNormals);
  for (Channel& channel : channels_) {
    gaussians = std::max(gaussians, channel.gaussians);
    double rate = 0;
    for (const Truncated* series : channel.series) rate += series->rate();
    if (rate == 0) channel = {.gaussians = channel.gaussians, .series = {}, .adapted = false};
    for (Strip& strip : strips_) {
      strip.pools.emplace_back(channel.series, channel.adapted ? tiling.strip : 1, rate * horizon * paths,
                               channel.adapted ? horizon : horizon * paths, with_levels);
    }
  }
  increments_ = Rows(1 + gaussians, tiling.tile + kPad);
}

std::size_t Noise::width(std::size_t strip) const {
  return std::min(tiling_.strip, n_ - std::min(n_, strip * tiling_.strip));
}

void Noise::start(StreamKey key, Tile tile) {
  n_ = tile.n;
  for (std::size_t s = 0; width(s) > 0; ++s) {
    Strip& strip = strips_[s];
    strip.stream = Stream(key.seed, key.purpose, (tile.first / tiling_.strip) + s);
    strip.normals_left = 0;
    for (std::size_t c = 0; c < channels_.size(); ++c) {
      JumpPool& pool = strip.pools[c];
      pool.clear();
      if (!channels_[c].adapted) continue;
      pool.reserve(strip.stream, width(s));
      std::copy_n(pool.gaps(), width(s), waits_[c] + (s * tiling_.strip));
      pool.pop(width(s));
    }
  }
}

const double* Noise::draw_normals(Strip& strip, double* room, std::size_t n) {
  if (n > kShortRound) {
    strip.stream.normal(room, n);
    return room;
  }
  if (strip.normals_left < n) strip.stream.normal(strip.normals[0], strip.normals_left = kSpareNormals);
  strip.normals_left -= n;
  return strip.normals[0] + strip.normals_left;
}

void Noise::advance(double start, double end, std::span<Listener* const> listeners) {
  Round round;
  round.n = n_;
  round.start = start;
  round.end = end;
  round.left = lefts_[0];
  round.increments = increments_.from();
  for (std::size_t c = 0; c < channels_.size(); ++c) {
    if (channels_[c].adapted) {
      advance_adapted(c, round, listeners);
    } else {
      advance_whole(c, round, listeners);
    }
  }
}

void Noise::advance_whole(std::size_t channel, Round round, std::span<Listener* const> listeners) {
  const double length = round.end - round.start;
  checkpoint();
  if (!channels_[channel].series.empty()) scatter_jumps(channel, length, listeners);
  fill(increments_[0], n_, length);
  round.left = increments_[0];
  for (std::size_t s = 0; width(s) > 0; ++s) {
    for (int j = 1; j <= channels_[channel].gaussians; ++j) {
      double* row = increments_[j] + (s * tiling_.strip);
      combine(row, width(s), {{std::sqrt(length), draw_normals(strips_[s], row, width(s))}});
    }
  }
  for (Listener* listener : listeners) listener->on_round(channel, round);
}

/// Lays a strip's steps end to end and runs one Poisson process along them, so a path with no jump costs
/// nothing.
void Noise::scatter_jumps(std::size_t channel, double length, std::span<Listener* const> listeners) {
  int* paths = indices_[kPaths];
  const double per_time = 1 / length;
  for (std::size_t s = 0; width(s) > 0; ++s) {
    JumpPool& pool = strips_[s].pools[channel];
    const auto first = static_cast<int>(s * tiling_.strip);
    const auto end = static_cast<double>(width(s));
    for (double place = 0; place < end;) {
      pool.reserve(strips_[s].stream, 1);
      const double* gaps = pool.gaps();
      const std::size_t ready = std::min(pool.size(), tiling_.strip);
      std::size_t count = 0;
      for (; count < ready; ++count) {
        place += gaps[count] * per_time;
        if (!(place < end)) break;
        paths[count] = first + static_cast<int>(place);
      }
      const Jumps jumps{count, paths, pool.sizes(), pool.levels(), pool.sources()};
      for (Listener* listener : listeners) listener->on_jumps(channel, jumps);
      pool.pop(std::min(count + 1, ready));  // the wait that overshot has no memory, so it is dropped
    }
  }
}

/// Draws the round's increments and jumps, and sets up the next round's paths. Returns the number of jumps.
std::size_t Noise::split_round(std::size_t channel, const Round& round, int turn) {
  const bool first = round.path == nullptr;
  double* waits = waits_[channel];
  double* rest = first ? waits : scratch_[kRest];
  int* jumping = indices_[kJumping];
  std::size_t count = 0;
  for (std::size_t s = 0, at = 0; at < round.n; at += strips_[s++].active) {
    Strip& strip = strips_[s];
    strip.jumping = 0;
    if (strip.active == 0) continue;
    strip.jumping = kernels<ClockKernels>().split((first ? waits : scratch_[kGap]) + at, round.left + at,
                                                  increments_[0] + at, scratch_[kRoot], rest + at,
                                                  jumping + count, static_cast<int>(at), strip.active);
    count += strip.jumping;
    for (int j = 1; j <= channels_[channel].gaussians; ++j) {
      double* row = increments_[j] + at;
      combine(row, strip.active, {{1, draw_normals(strip, row, strip.active), scratch_[kRoot]}});
    }
  }
  for (std::size_t s = 0, at = 0; width(s) > 0; at += strips_[s++].active) {
    Strip& strip = strips_[s];
    JumpPool& pool = strip.pools[channel];
    strip.active = at < count ? strip.jumping : 0;
    pool.reserve(strip.stream, strip.active);
    std::copy_n(pool.gaps(), strip.active, scratch_[kGap] + at);
    std::copy_n(pool.sizes(), strip.active, scratch_[kSize] + at);
    std::copy_n(pool.sources(), strip.active, indices_[kSource] + at);
    if (with_levels_) std::copy_n(pool.levels(), strip.active, scratch_[kLevel] + at);
    pool.pop(strip.active);
  }
  int* next_paths = indices_[1 - turn];
  double* next_left = lefts_[1 - turn];
  for (std::size_t j = 0; j < count; ++j) next_left[j] = -rest[jumping[j]];
  if (first) {
    std::copy_n(jumping, count, next_paths);
  } else {
    for (std::size_t j = 0; j < count; ++j) next_paths[j] = round.path[jumping[j]];
    for (std::size_t i = 0; i < round.n; ++i) waits[round.path[i]] = rest[i];
  }
  return count;
}

void Noise::advance_adapted(std::size_t channel, Round round, std::span<Listener* const> listeners) {
  fill(lefts_[0], n_, round.end - round.start);
  for (std::size_t s = 0; width(s) > 0; ++s) strips_[s].active = width(s);
  round.jumping = indices_[kJumping];
  for (int turn = 0; round.n > 0; turn = 1 - turn) {
    checkpoint();
    const std::size_t count = split_round(channel, round, turn);
    round.jumps = {count, indices_[1 - turn], scratch_[kSize], scratch_[kLevel], indices_[kSource]};
    round.left_after = lefts_[1 - turn];
    for (Listener* listener : listeners) listener->on_round(channel, round);
    round.n = count;
    round.path = round.jumps.path;
    round.left = round.left_after;
  }
}

}  // namespace levyfbsde::detail
