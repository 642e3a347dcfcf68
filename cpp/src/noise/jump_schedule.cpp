#include "noise/jump_schedule.hpp"

#include <cmath>

namespace levyfbsde::detail {

JumpSchedule::JumpSchedule(const std::vector<SourcePortion>& portions, LeadingTerms* leading,
                           const Tiling& tiling, double horizon, bool with_levels)
    : portions_(portions),
      leading_(leading),
      width_(tiling.strip),
      horizon_(horizon),
      pending_(tiling.tile),
      times_(1, tiling.tile) {
  std::vector<const Terms*> series;
  double expected = 0;
  for (const SourcePortion& one : portions) {
    series.push_back(&one.portion);
    expected += (1 + (one.portion.rate() * horizon)) * static_cast<double>(width_);
  }
  for (std::size_t s = 0; s < tiling.tile / width_; ++s)
    strips_.push_back({{series, 1, expected, horizon, with_levels}, Rows(1, width_)});
}

void JumpSchedule::start(std::size_t strip, Stream& stream, std::size_t n, const double* const* chances) {
  chances_ = chances;
  strips_[strip].pool.clear();
  strips_[strip].left = 0;
  for (std::size_t path = strip * width_; path < (strip * width_) + n; ++path) {
    pending_[path].time = portions_.empty() ? HUGE_VAL : 0;
    if (!portions_.empty()) draw(strips_[strip], stream, path);
    set_time(path);
  }
}

void JumpSchedule::draw(Strip& strip, Stream& stream, std::size_t path) {
  JumpPool& pool = strip.pool;
  TimedJump& jump = pending_[path];
  for (bool kept = false; !kept;) {
    pool.reserve(stream, 1);
    jump = {jump.time + pool.gaps()[0], pool.sizes()[0], pool.levels()[0], pool.sources()[0]};
    pool.pop(1);
    if (chances_ == nullptr || jump.time > horizon_) return;
    if (strip.left == 0) stream.uniform(strip.uniforms[0], strip.left = width_);
    kept = strip.uniforms[0][--strip.left] < chances_[path][jump.source];
  }
}

}  // namespace levyfbsde::detail
