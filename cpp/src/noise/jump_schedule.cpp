#include "noise/jump_schedule.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

namespace levyfbsde::detail {

JumpSchedule::JumpSchedule(const std::vector<SourcePortion>& portions, LeadingTerms* leading,
                           const Tiling& tiling, double horizon, bool with_levels)
    : portions_(portions),
      leading_(leading),
      width_(tiling.strip),
      horizon_(horizon),
      pending_(tiling.tile),
      drawing_(width_),
      places_(2 * width_),
      times_(2, tiling.tile),
      uniforms_(1, width_) {
  std::vector<const Terms*> series;
  double expected = 0;
  for (const SourcePortion& one : portions) {
    series.push_back(&one.portion);
    expected += (1 + (one.portion.rate() * horizon)) * static_cast<double>(width_);
  }
  for (std::size_t s = 0; s < tiling.tile / width_; ++s)
    pools_.emplace_back(series, width_, expected, horizon, with_levels);
}

void JumpSchedule::start(std::size_t strip, Stream& stream, std::size_t n, const double* const* chances) {
  const std::size_t first = strip * width_;
  chances_ = chances;
  pools_[strip].clear();
  std::iota(drawing_.begin(), drawing_.end(), static_cast<int>(first));
  for (std::size_t p = first; p < first + n; ++p) pending_[p].time = portions_.empty() ? HUGE_VAL : 0;
  draw(pools_[strip], stream, portions_.empty() ? 0 : n);
  for (std::size_t p = first; p < first + n; ++p) {
    times_[1][p] = leading_ != nullptr ? leading_->time(p) : HUGE_VAL;
    times_[0][p] = std::min(pending_[p].time, times_[1][p]);
  }
}

void JumpSchedule::draw(JumpPool& pool, Stream& stream, std::size_t count) {
  while (const std::size_t n = std::exchange(count, 0)) {
    pool.reserve(stream, n);
    const double* gaps = pool.gaps();
    const double* sizes = pool.sizes();
    const double* levels = pool.levels();
    const int* sources = pool.sources();
    pool.pop(n);
    for (std::size_t i = 0; i < n; ++i) {
      TimedJump& jump = pending_[drawing_[i]];
      jump = {jump.time + gaps[i], sizes[i], levels[i], sources[i]};
    }
    if (chances_ == nullptr) return;
    stream.uniform(uniforms_[0], n);
    for (std::size_t i = 0; i < n; ++i) {
      const int path = drawing_[count] = drawing_[i];
      count += static_cast<std::size_t>(pending_[path].time <= horizon_ &&
                                        uniforms_[0][i] >= chances_[path][sources[i]]);
    }
  }
}

/// The two kinds are listed apart first, since a branch between them would be a toss of a coin.
void JumpSchedule::take(std::size_t strip, Stream& stream, const int* paths, std::size_t first,
                        std::size_t last, const Taken& out) {
  double* next = times_[0];
  double* next_leading = times_[1];
  int* others = places_.data() + width_;
  std::size_t leading = 0;
  for (std::size_t j = first; j < last; ++j) {
    places_[leading] = others[j - first - leading] = static_cast<int>(j);
    out.time[j] = next[paths[j]];
    leading += static_cast<std::size_t>(out.time[j] < pending_[paths[j]].time);
  }
  for (const int j : std::span(places_).first(leading)) {
    const TimedJump jump = leading_->take(paths[j]);
    next_leading[paths[j]] = leading_->time(paths[j]);
    out.size[j] = jump.size;
    out.level[j] = jump.level;
    out.source[j] = jump.source;
    out.portion[j] = -1;
  }
  const std::size_t count = last - first - leading;
  for (std::size_t i = 0; i < count; ++i) {
    const int j = others[i];
    const TimedJump& jump = pending_[drawing_[i] = paths[j]];
    out.size[j] = jump.size;
    out.level[j] = jump.level;
    out.source[j] = portions_[jump.source].source;
    out.portion[j] = jump.source;
  }
  draw(pools_[strip], stream, count);
  for (std::size_t j = first; j < last; ++j) {
    next[paths[j]] = std::min(pending_[paths[j]].time, next_leading[paths[j]]);
    out.wait[j] = next[paths[j]] - out.time[j];
  }
}

}  // namespace levyfbsde::detail
