#include "noise/jump_schedule.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <numeric>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

JumpSchedule::JumpSchedule(const std::vector<SourcePortion>& portions, LeadingTerms* leading,
                           const Tiling& tiling, double horizon, bool with_levels)
    : portions_(portions),
      leading_(leading),
      width_(tiling.strip),
      horizon_(horizon),
      pending_(tiling.tile),
      drawing_(width_),
      times_(kTimes, tiling.tile),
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
  JumpPool& pool = pools_[strip];
  double* random = times_[kRandom] + first;
  chances_ = chances;
  pool.clear();
  if (leading_ == nullptr) {
    std::iota(drawing_.begin(), drawing_.end(), static_cast<int>(first));
    fill(times_[kNext] + first, n, 0);
    return draw_kept(pool, stream, n);
  }
  fill(random, n, HUGE_VAL);
  if (!portions_.empty()) {
    pool.reserve(stream, n);
    std::copy_n(pool.gaps(), n, random);
    pool.pop(n);
  }
  for (std::size_t p = first; p < first + n; ++p)
    times_[kNext][p] = std::min(times_[kRandom][p], times_[kLeading][p] = leading_->time(p));
}

void JumpSchedule::draw_kept(JumpPool& pool, Stream& stream, std::size_t count) {
  double* next = times_[kNext];
  while (const std::size_t n = std::exchange(count, 0)) {
    pool.reserve(stream, n);
    stream.uniform(uniforms_[0], n);
    for (std::size_t i = 0; i < n; ++i) {
      const int path = drawing_[count] = drawing_[i];
      const int portion = pool.sources()[i];
      pending_[path] = {next[path] += pool.gaps()[i], pool.sizes()[i], pool.levels()[i], portion};
      count += static_cast<std::size_t>(next[path] <= horizon_ && uniforms_[0][i] >= chances_[path][portion]);
    }
    pool.pop(n);
  }
}

void JumpSchedule::take(std::size_t strip, Stream& stream, const int* paths, std::size_t first,
                        std::size_t last, const Taken& out) {
  if (leading_ != nullptr) return merge(pools_[strip], stream, paths, first, last, out);
  for (std::size_t j = first; j < last; ++j) {
    const auto [time, size, level, portion] = pending_[drawing_[j - first] = paths[j]];
    out.time[j] = time;
    out.size[j] = size;
    out.level[j] = level;
    out.source[j] = portions_[portion].source;
    out.portion[j] = portion;
  }
  draw_kept(pools_[strip], stream, last - first);
  for (std::size_t j = first; j < last; ++j) out.wait[j] = times_[kNext][paths[j]] - out.time[j];
}

/// The two kinds are told apart first, a bit for each, since a branch between them would be a toss of a coin.
/// A pseudo-random size does not depend on its time, so it is drawn only now.
void JumpSchedule::merge(JumpPool& pool, Stream& stream, const int* paths, std::size_t first,
                         std::size_t last, const Taken& out) {
  constexpr std::size_t kBits = 64;
  const Taken own = out;
  double* next = times_[kNext];
  double* random = times_[kRandom];
  double* leads = times_[kLeading];
  for (; first < last; first += kBits) {
    const std::size_t count = std::min(kBits, last - first);
    std::uint64_t leading = 0;
    for (std::size_t j = first + count; j-- > first;) {
      own.time[j] = next[paths[j]];
      leading = (2 * leading) + static_cast<std::uint64_t>(own.time[j] < random[paths[j]]);
    }
    std::uint64_t others = ~leading & (~std::uint64_t{0} >> (kBits - count));
    for (; leading != 0; leading &= leading - 1) {
      const std::size_t j = first + std::countr_zero(leading);
      const int path = paths[j];
      const TimedJump jump = leading_->take(path);
      own.size[j] = jump.size;
      own.level[j] = jump.level;
      own.source[j] = jump.source;
      next[path] = std::min(random[path], leads[path] = leading_->time(path));
      own.wait[j] = next[path] - jump.time;
    }
    pool.reserve(stream, others != 0 ? count : 0);
    const double* gaps = pool.gaps();
    const double* sizes = pool.sizes();
    const double* levels = pool.levels();
    const int* sources = pool.sources();
    const SourcePortion* portions = portions_.data();
    std::size_t i = 0;
    for (; others != 0; others &= others - 1, ++i) {
      const std::size_t j = first + std::countr_zero(others);
      const int path = paths[j];
      const double time = own.time[j];
      const double later = std::min(random[path] = time + gaps[i], leads[path]);
      next[path] = later;
      own.wait[j] = later - time;
      own.size[j] = sizes[i];
      own.level[j] = levels[i];
      own.source[j] = portions[sources[i]].source;
    }
    pool.pop(i);
  }
}

}  // namespace levyfbsde::detail
