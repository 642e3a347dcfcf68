#include "noise/noise.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "noise/clock.hpp"
#include "noise/jump_schedule.hpp"
#include "noise/sobol_noise.hpp"
#include "noise/tilt.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

enum Scratch : std::uint8_t {
  kRoot,
  kRest,
  kGap,
  kSize,
  kLevel,
  kWait,
  kMark,
  kBound,
  kRate,
  kTime,
  kScratchRows
};
enum Indices : std::uint8_t { kPaths, kOtherPaths, kJumping, kSource, kPortion, kIndexRows };

}  // namespace

Noise::Noise(const std::vector<Channel>& channels, const Tiling& tiling, double horizon, bool with_levels)
    : channels_(channels),
      tiling_(tiling),
      with_levels_(with_levels),
      horizon_(horizon),
      strips_(tiling.tile / tiling.strip),
      waits_(channels.size(), tiling.tile),
      lefts_(2, tiling.tile),
      scratch_(kScratchRows, tiling.tile),
      indices_(kIndexRows, tiling.tile),
      dropped_(tiling.tile) {
  int gaussians = 0;
  int exponentials = 0;
  const auto paths = static_cast<double>(tiling.strip);
  for (Channel& channel : channels_) {
    gaussians = std::max(gaussians, channel.gaussians);
    double rate = 0;
    for (const Truncated* series : channel.series) rate += series->rate();
    exponentials = std::max(exponentials, channel.exponentials);
    if (rate == 0) channel.series.clear(), channel.adapted = channel.thinned = false;
    if (channel.thinned) by_source_.resize(std::max(by_source_.size(), channel.series.size()));
    for (Strip& strip : strips_) {
      strip.pools.emplace_back(std::vector<const Terms*>(channel.series.begin(), channel.series.end()),
                               channel.adapted ? tiling.strip : 1, rate * horizon * paths,
                               channel.adapted ? horizon : horizon * paths, with_levels);
    }
  }
  increments_ = Rows(1 + gaussians, tiling.tile);
  exponentials_ = Rows(exponentials, tiling.tile);
  bounds_ = Rows(by_source_.size(), tiling.tile);
}

Noise::~Noise() = default;

void Noise::prepare_sobol(std::span<const double> grid, const Emphasis& emphasis) {
  sobol_ = std::make_unique<SobolNoise>(channels_, grid, emphasis, tiling_, with_levels_);
  for (const std::unique_ptr<LeadingTerms>& own : sobol_->leading) {
    schedules_.push_back(
        own ? std::make_unique<JumpSchedule>(own->rest(), own.get(), tiling_, horizon_, with_levels_)
            : nullptr);
  }
}

void Noise::tilt(const Tilt& tilt) {
  schedules_.clear();
  tilted_ = std::make_unique<TiltedPaths>(tilt, channels_, horizon_, tiling_.tile);
  for (std::size_t c = 0; c < channels_.size(); ++c) {
    const std::vector<SourcePortion>& portions = tilted_->portions(c);
    schedules_.push_back(portions.empty() ? nullptr
                                          : std::make_unique<JumpSchedule>(portions, nullptr, tiling_,
                                                                           horizon_, with_levels_));
  }
}

void Noise::start_schedules(StreamKey key, Tile tile) {
  for (std::size_t s = 0; width(s) > 0; ++s) {
    Stream& stream = strips_[s].stream;
    const std::size_t at = s * tiling_.strip;
    if (on_points_) sobol_->start(key, {tile.first + at, width(s)}, stream, at);
    if (tilted_) tilted_->start(stream, at, width(s));
    for (std::size_t c = 0; c < channels_.size(); ++c) {
      if (schedule(c) == nullptr) continue;
      schedule(c)->start(s, stream, width(s), tilted_ ? tilted_->chances(c) : nullptr);
      std::copy_n(schedule(c)->times() + at, width(s), waits_[c] + at);
    }
  }
}

std::size_t Noise::width(std::size_t strip) const {
  return std::min(tiling_.strip, n_ - std::min(n_, strip * tiling_.strip));
}

void Noise::start(StreamKey key, Tile tile) {
  n_ = tile.n;
  for (std::size_t s = 0; width(s) > 0; ++s)
    strips_[s].stream = Stream(key.seed, key.purpose, (tile.first / tiling_.strip) + s);
  std::fill_n(dropped_.begin(), n_, 0);
  running_.clear();
  drops_ = newly_dropped_ = false;
  on_points_ = key.points > 0 && !tilted_;
  start_schedules(key, tile);
  for (std::size_t s = 0; s < strips_.size(); ++s) strips_[s].running = width(s);
  for (std::size_t s = 0; width(s) > 0; ++s) {
    Strip& strip = strips_[s];
    for (std::size_t c = 0; c < channels_.size(); ++c) {
      JumpPool& pool = strip.pools[c];
      pool.clear();
      if (!channels_[c].adapted || channels_[c].thinned || schedule(c) != nullptr) continue;
      pool.reserve(strip.stream, width(s));
      std::copy_n(pool.gaps(), width(s), waits_[c] + (s * tiling_.strip));
      pool.pop(width(s));
    }
  }
}

void Noise::list_running() {
  drops_ = newly_dropped_ = false;
  running_.resize(n_ + 1);
  std::size_t count = 0;
  for (std::size_t s = 0; width(s) > 0; ++s) {
    const std::size_t before = count;
    for (std::size_t path = s * tiling_.strip; path < (s * tiling_.strip) + width(s); ++path) {
      running_[count] = static_cast<int>(path);
      count += static_cast<std::size_t>(dropped_[path] == 0);
    }
    strips_[s].running = count - before;
  }
}

void Noise::advance(std::size_t channel, double start, double end, std::span<Listener* const> listeners) {
  if (drops_) list_running();
  Round round;
  for (Strip& strip : strips_) round.n += strip.active = strip.running;
  if (round.n == 0) return;
  round.path = round.n < n_ ? running_.data() : nullptr;
  round.exponentials = exponentials_.from();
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
  if (schedule(channel) != nullptr) {
    list_scheduled(channel, round, listeners);
  } else if (!channels_[channel].series.empty()) {
    scatter_jumps(channel, round.start, length, listeners);
  }
  fill(increments_[0], round.n, length);
  round.left = increments_[0];
  const Channel& own = channels_[channel];
  for (std::size_t s = 0, at = 0; at < round.n; at += strips_[s++].running) {
    auto& [stream, pools, active, n] = strips_[s];
    auto exact = own.exact.begin();
    for (int j = 0; j < own.gaussians; ++j) {
      if (exact != own.exact.end() && exact->first == j) {
        draw_increments(*(exact++)->second, stream, length, increments_[1 + j] + at, n);
      } else if (!on_points_ || !sobol_->bridges.settles(channel, j, round.start, round.end)) {
        stream.normal(increments_[1 + j] + at, n, std::sqrt(length));
      }
    }
    for (int j = 0; j < own.exponentials; ++j) stream.exponential(exponentials_[j] + at, n);
  }
  adjust(channel, round);
  for (Listener* listener : listeners) listener->on_round(channel, round);
}

void Noise::adjust(std::size_t channel, const Round& round) {
  if (on_points_) sobol_->bridges.condition(channel, round, increments_.from(1));
  if (tilted_) tilted_->shift(channel, round, increments_.from(1));
}

/// Gives each listed path its next jump, and returns the waits that follow. They last until the next call.
const double* Noise::take_scheduled(std::size_t channel, Jumps& jumps) {
  const JumpSchedule::Taken out{scratch_[kTime], scratch_[kSize],   scratch_[kLevel],
                                scratch_[kGap],  indices_[kSource], indices_[kPortion]};
  for (std::size_t s = 0, at = 0; at < jumps.count; at += strips_[s++].active)
    schedule(channel)->take(s, strips_[s].stream, jumps.path, at, at + strips_[s].active, out);
  for (std::size_t j = 0; tilted_ && j < jumps.count; ++j)
    tilted_->count(channel, jumps.path[j], out.portion[j]);
  jumps = {jumps.count, jumps.path, scratch_[kSize], scratch_[kLevel], indices_[kSource]};
  return scratch_[kGap];
}

/// Every path's first jump of the step, then every second one, and so on.
void Noise::list_scheduled(std::size_t channel, const Round& round, std::span<Listener* const> listeners) {
  const double* times = schedule(channel)->times();
  int* paths = indices_[kPaths];
  const int* listed = round.path;
  for (std::size_t n = round.n; n > 0; listed = paths) {
    std::size_t count = 0;
    for (std::size_t s = 0, i = 0; i < n; ++s) {
      const std::size_t before = count;
      for (const std::size_t end = i + strips_[s].active; i < end; ++i) {
        paths[count] = listed != nullptr ? listed[i] : static_cast<int>(i);
        count += static_cast<std::size_t>(times[paths[count]] < round.end);
      }
      strips_[s].active = count - before;
    }
    Jumps jumps{.count = n = count, .path = paths};
    take_scheduled(channel, jumps);
    jumps.time = scratch_[kTime];
    draw_marks(channel, jumps);
    for (Listener* listener : listeners) listener->on_jumps(channel, jumps);
    checkpoint();
  }
}

void Noise::draw_marks(std::size_t channel, Jumps& jumps) {
  for (std::size_t s = 0, at = 0; channels_[channel].marked && at < jumps.count; at += strips_[s++].active) {
    strips_[s].stream.uniform(scratch_[kMark] + at, strips_[s].active);
    jumps.mark = scratch_[kMark];
  }
}

/// Lays a strip's steps end to end and runs one Poisson process along them, so a path with no jump costs
/// nothing.
void Noise::scatter_jumps(std::size_t channel, double start, double length,
                          std::span<Listener* const> listeners) {
  int* paths = indices_[kPaths];
  double* times = scratch_[kGap];
  const double per_time = 1 / length;
  double* marks = channels_[channel].marked ? scratch_[kMark] : nullptr;
  for (std::size_t s = 0, at = 0; width(s) > 0; at += strips_[s++].running) {
    JumpPool& pool = strips_[s].pools[channel];
    const auto first = static_cast<int>(at);
    const auto end = static_cast<double>(strips_[s].running);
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
      for (std::size_t j = 0; !running_.empty() && j < count; ++j) paths[j] = running_[paths[j]];
      if (marks != nullptr) strips_[s].stream.uniform(marks, count);
      const Jumps jumps{count, paths, pool.sizes(), pool.levels(), pool.sources(), times, marks};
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
    for (int j = 0; j < channels_[channel].exponentials; ++j)
      strip.stream.exponential(exponentials_[j] + at, n);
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

/// The waits for the next candidates. A bound is never so low that a step would miss an intensity of which
/// the listeners saw nothing.
const double* Noise::draw_waits(std::size_t channel, const Round& round,
                                std::span<Listener* const> listeners) {
  constexpr double kLeastCandidates = 0.05;  // in a step
  constexpr double kMostJumps = 1e7;         // on one path: a minute's work for a strip
  constexpr double kBriefJumps = 100;        // in a step: so few come from a short pulse, however high
  const std::vector<const Truncated*>& series = channels_[channel].series;
  for (std::size_t j = 0; j < series.size(); ++j) fill(bounds_[j], round.n, 0);
  for (Listener* listener : listeners) listener->raise_bounds(channel, round, bounds_.from());
  const double least = kLeastCandidates / (static_cast<double>(series.size()) * (round.end - round.start));
  double* rates = scratch_[kRate];
  fill(rates, round.n, 0);
  for (std::size_t j = 0; j < series.size(); ++j) {
    if (series[j]->rate() == 0) continue;
    combine(bounds_[j], round.n, {{1, bounds_[j]}}, least / series[j]->rate());
    combine(rates, round.n, {{1, rates}, {series[j]->rate(), bounds_[j]}});
  }
  const double most =
      arithmetic().largest_size(rates, round.n) - (least * static_cast<double>(series.size()));
  if (!(most * (horizon_ - round.start) < kMostJumps || most * (round.end - round.start) < kBriefJumps)) {
    throw NumericalError(text("intensity explodes: by t = ", round.end, " a path jumps at the rate ", most,
                              ", which makes over ", kMostJumps,
                              " jumps up to T; let intensity grow more slowly, stop "
                              "such paths with a domain, or shorten T"));
  }
  double* waits = scratch_[kWait];
  for (std::size_t s = 0, at = 0; at < round.n; at += strips_[s++].active)
    strips_[s].stream.exponential(waits + at, strips_[s].active);
  for (std::size_t p = 0; p < round.n; ++p) waits[p] /= rates[p];
  return waits;
}

/// Each picks its series by the bounds at its place in the round.
void Noise::draw_candidates(std::size_t channel, const int* places, Jumps& jumps) {
  const std::vector<const Truncated*>& series = channels_[channel].series;
  alignas(64) std::array<double, Truncated::kMostTerms + kPad> sizes;   // NOLINT(*-member-init): drawn into
  alignas(64) std::array<double, Truncated::kMostTerms + kPad> levels;  // NOLINT(*-member-init)
  for (std::size_t s = 0, at = 0; at < jumps.count; at += strips_[s++].active) {
    Stream& stream = strips_[s].stream;
    double* picks = scratch_[kGap];
    if (series.size() > 1) stream.uniform(picks + at, strips_[s].active);
    for (std::size_t i = at; i < at + strips_[s].active; ++i) {
      std::size_t j = 0;
      for (double rest = picks[i] * scratch_[kRate][places[i]]; j + 1 < series.size(); ++j) {
        if ((rest -= series[j]->rate() * bounds_[j][places[i]]) < 0) break;
      }
      indices_[kSource][i] = static_cast<int>(j);
      scratch_[kBound][i] = bounds_[j][places[i]];
      by_source_[j].push_back(static_cast<int>(i));
    }
    for (std::size_t j = 0; j < series.size(); by_source_[j++].clear()) {
      for (std::size_t first = 0; first < by_source_[j].size(); first += Truncated::kMostTerms) {
        const std::size_t count = std::min(Truncated::kMostTerms, by_source_[j].size() - first);
        series[j]->draw(stream, 16 * ceil_div(count, 16), sizes.data(),
                        with_levels_ ? levels.data() : nullptr);
        for (std::size_t i = 0; i < count; ++i) scratch_[kSize][by_source_[j][first + i]] = sizes[i];
        for (std::size_t i = 0; with_levels_ && i < count; ++i)
          scratch_[kLevel][by_source_[j][first + i]] = levels[i];
      }
    }
  }
  jumps = {jumps.count,       jumps.path, scratch_[kSize], scratch_[kLevel],
           indices_[kSource], nullptr,    nullptr,         scratch_[kBound]};
}

void Noise::advance_adapted(std::size_t channel, Round round, std::span<Listener* const> listeners) {
  const Channel& own = channels_[channel];
  fill(lefts_[0], round.n, round.end - round.start);
  const double* waits = waits_[channel];
  if (round.path != nullptr) {
    for (std::size_t p = 0; p < round.n; ++p) scratch_[kWait][p] = waits[round.path[p]];
    waits = scratch_[kWait];
  }
  for (int turn = 1; round.n > 0; turn = 1 - turn) {
    checkpoint();
    if (own.thinned) waits = draw_waits(channel, round, listeners);
    if (std::exchange(newly_dropped_, false)) {
      for (std::size_t p = 0; p < round.n; ++p)
        scratch_[kWait][p] = dropped_[round.path[p]] != 0 ? std::numeric_limits<double>::max() : waits[p];
      waits = scratch_[kWait];
    }
    int* paths = indices_[turn];
    int* jumping = round.path == nullptr ? paths : indices_[kJumping];
    const std::size_t count = split_round(channel, round, waits, jumping, lefts_[turn]);
    for (std::size_t j = 0; round.path != nullptr && j < count; ++j) paths[j] = round.path[jumping[j]];
    round.jumps = {.count = count, .path = paths};
    if (own.thinned) {
      draw_candidates(channel, jumping, round.jumps);
    } else {
      waits = schedule(channel) != nullptr ? take_scheduled(channel, round.jumps)
                                           : take_jumps(channel, round.jumps);
    }
    draw_marks(channel, round.jumps);
    round.jumping = jumping;
    round.left_after = lefts_[turn];
    adjust(channel, round);
    for (Listener* listener : listeners) listener->on_round(channel, round);
    round.n = count;
    round.path = paths;
    round.left = round.left_after;
  }
}

}  // namespace levyfbsde::detail
