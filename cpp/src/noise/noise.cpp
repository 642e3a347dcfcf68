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
  increments_ = Rows(1 + gaussians, tiling.tile);
}

std::size_t Noise::width(std::size_t strip) const {
  return std::min(tiling_.strip, n_ - std::min(n_, strip * tiling_.strip));
}

void Noise::start(StreamKey key, Tile tile) {
  n_ = tile.n;
  for (std::size_t s = 0; width(s) > 0; ++s) {
    Strip& strip = strips_[s];
    strip.stream = Stream(key.seed, key.purpose, (tile.first / tiling_.strip) + s);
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

void Noise::advance(std::size_t channel, double start, double end, std::span<Listener* const> listeners) {
  Round round;
  round.n = n_;
  round.start = start;
  round.end = end;
  round.left = lefts_[0];
  round.increments = increments_.from();
  if (channels_[channel].adapted) {
    advance_adapted(channel, round, listeners);
  } else {
    advance_whole(channel, round, listeners);
  }
}

void Noise::advance_whole(std::size_t channel, Round round, std::span<Listener* const> listeners) {
  const double length = round.end - round.start;
  checkpoint();
  if (!channels_[channel].series.empty()) scatter_jumps(channel, round.start, length, listeners);
  fill(increments_[0], n_, length);
  round.left = increments_[0];
  for (std::size_t s = 0; width(s) > 0; ++s) {
    for (int j = 1; j <= channels_[channel].gaussians; ++j) {
      strips_[s].stream.normal(increments_[j] + (s * tiling_.strip), width(s), std::sqrt(length));
    }
  }
  for (Listener* listener : listeners) listener->on_round(channel, round);
}

/// Lays a strip's steps end to end and runs one Poisson process along them, so a path with no jump costs
/// nothing.
void Noise::scatter_jumps(std::size_t channel, double start, double length,
                          std::span<Listener* const> listeners) {
  int* paths = indices_[kPaths];
  double* times = scratch_[kGap];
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
        times[count] = place;
      }
      for (std::size_t j = 0; channels_[channel].timed && j < count; ++j)
        times[j] = start + (length * (times[j] - (paths[j] - first)));
      const Jumps jumps{count, paths, pool.sizes(), pool.levels(), pool.sources(), times};
      for (Listener* listener : listeners) listener->on_jumps(channel, jumps);
      pool.pop(std::min(count + 1, ready));  // the wait that overshot has no memory, so it is dropped
    }
  }
}

/// Draws the round's increments, and lists the paths that jump. Returns their number.
std::size_t Noise::split_round(std::size_t channel, const Round& round, const double* waits, int* jumping,
                               double* left_after) {
  const int gaussians = channels_[channel].gaussians;
  double* all_waits = waits_[channel];
  double* rest = round.path == nullptr ? all_waits : scratch_[kRest];
  std::size_t count = 0;
  for (std::size_t s = 0, at = 0; at < round.n; ++s) {
    Strip& strip = strips_[s];
    const std::size_t n = strip.active;
    if (n == 0) continue;
    for (int j = 1; j <= gaussians; ++j) strip.stream.normal(increments_[j] + at, n);
    strip.active = kernels<ClockKernels>().split({.wait = waits + at,
                                                  .left = round.left + at,
                                                  .length = increments_[0] + at,
                                                  .rest = rest + at,
                                                  .brownian = gaussians > 0 ? increments_[1] + at : nullptr,
                                                  .root = gaussians > 1 ? scratch_[kRoot] : nullptr,
                                                  .jumping = jumping + count,
                                                  .left_after = left_after + count,
                                                  .offset = static_cast<int>(at)},
                                                 n);
    for (int j = 2; j <= gaussians; ++j) {
      combine(increments_[j] + at, n, {{1, increments_[j] + at, scratch_[kRoot]}});
    }
    count += strip.active;
    at += n;
  }
  if (const int* paths = round.path; paths != nullptr) {
#pragma GCC unroll 4
    for (std::size_t i = 0; i < round.n; ++i) all_waits[paths[i]] = rest[i];
  }
  return count;
}

/// Gives a jump to each active path, and returns the waits that follow. They last until the next call.
const double* Noise::take_jumps(std::size_t channel, Jumps& jumps) {
  const auto take = [&](Strip& strip) {
    JumpPool& pool = strip.pools[channel];
    pool.reserve(strip.stream, strip.active);
    jumps.size = pool.sizes();
    jumps.level = pool.levels();
    jumps.source = pool.sources();
    const double* gaps = pool.gaps();
    pool.pop(strip.active);
    return gaps;
  };
  if (strips_.size() == 1) return take(strips_[0]);
  for (std::size_t s = 0, at = 0; at < jumps.count; at += strips_[s++].active) {
    const std::size_t n = strips_[s].active;
    std::copy_n(take(strips_[s]), n, scratch_[kGap] + at);
    std::copy_n(jumps.size, n, scratch_[kSize] + at);
    std::copy_n(jumps.source, n, indices_[kSource] + at);
    if (with_levels_) std::copy_n(jumps.level, n, scratch_[kLevel] + at);
  }
  jumps = {jumps.count, jumps.path, scratch_[kSize], scratch_[kLevel], indices_[kSource]};
  return scratch_[kGap];
}

void Noise::advance_adapted(std::size_t channel, Round round, std::span<Listener* const> listeners) {
  fill(lefts_[0], n_, round.end - round.start);
  for (std::size_t s = 0; width(s) > 0; ++s) strips_[s].active = width(s);
  const double* waits = waits_[channel];
  for (int turn = 1; round.n > 0; turn = 1 - turn) {
    checkpoint();
    int* paths = indices_[turn];
    int* jumping = round.path == nullptr ? paths : indices_[kJumping];
    const std::size_t count = split_round(channel, round, waits, jumping, lefts_[turn]);
    for (std::size_t j = 0; round.path != nullptr && j < count; ++j) paths[j] = round.path[jumping[j]];
    round.jumps = {.count = count, .path = paths};
    waits = take_jumps(channel, round.jumps);
    round.jumping = jumping;
    round.left_after = lefts_[turn];
    for (Listener* listener : listeners) listener->on_round(channel, round);
    round.n = count;
    round.path = paths;
    round.left = round.left_after;
  }
}

}  // namespace levyfbsde::detail
