#include "noise/jump_pool.hpp"

#include <algorithm>
#include <utility>

#include "noise/clock.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kGrain = 16;  // series draw whole multiples of this

std::size_t whole_grains(std::size_t count) { return ceil_div(count, kGrain) * kGrain; }

}  // namespace

JumpPool::JumpPool(std::vector<const Terms*> series, std::size_t most, double expected, double patience,
                   bool with_levels)
    : series_(std::move(series)),
      batch_(
          whole_grains(static_cast<std::size_t>(std::clamp<double>(expected / 4, 1, Truncated::kMostTerms)))),
      patience_(patience),
      with_levels_(with_levels),
      queue_(3, most + batch_ + 1),
      sources_(most + batch_ + 1) {
  double total = 0;
  for (const Terms* one : series_) cumulative_rates_.push_back(total += one->rate());
  if (series_.size() > 1) scratch_ = Rows(2, batch_ + (kGrain * series_.size()));
}

void JumpPool::refill(Stream& stream, std::size_t count) {
  if (begin_ > 0) {
    for (std::size_t row = 0; row < (with_levels_ ? 3 : 2); ++row) {
      std::copy(queue_[row] + begin_, queue_[row] + end_, queue_[row]);
    }
    if (series_.size() > 1) std::copy(sources_.data() + begin_, sources_.data() + end_, sources_.data());
    end_ -= std::exchange(begin_, 0);
  }
  while (end_ < count) {
    checkpoint();
    if (series_.size() == 1) {
      series_[0]->draw(stream, batch_, queue_[kSize] + end_, with_levels_ ? queue_[kLevel] + end_ : nullptr);
    } else {
      draw_mixture(stream);
    }
    stream.exponential(queue_[kGap] + end_, batch_, 1 / cumulative_rates_.back());
    drop_zeros();
  }
}

void JumpPool::draw_mixture(Stream& stream) {
  int* sources = sources_.data() + end_;
  stream.uniform(scratch_[0], batch_);
  starts_.assign(series_.size(), 0);
  for (std::size_t i = 0; i < batch_; ++i) {
    const auto chosen = std::upper_bound(cumulative_rates_.begin(), cumulative_rates_.end() - 1,
                                         scratch_[0][i] * cumulative_rates_.back());
    sources[i] = static_cast<int>(chosen - cumulative_rates_.begin());
    ++starts_[sources[i]];
  }
  for (std::size_t j = 0, start = 0; j < series_.size(); ++j) {
    const std::size_t count = whole_grains(std::exchange(starts_[j], start));
    if (count > 0)
      series_[j]->draw(stream, count, scratch_[0] + start, with_levels_ ? scratch_[1] + start : nullptr);
    start += count;
  }
  for (std::size_t i = 0; i < batch_; ++i) {
    const std::size_t from = starts_[sources[i]]++;
    queue_[kSize][end_ + i] = scratch_[0][from];
    queue_[kLevel][end_ + i] = scratch_[1][from];
  }
}

void JumpPool::drop_zeros() {
  double* gaps = queue_[kGap];
  double* sizes = queue_[kSize];
  double* levels = queue_[kLevel];
  const std::size_t first = end_;
  if (kernels<ClockKernels>().any_zero(sizes + first, batch_)) {
    std::size_t end = first;
    double carried = carried_;
    for (std::size_t i = first; i < first + batch_; ++i) {
      const bool jumps = sizes[i] != 0;
      gaps[end] = carried += gaps[i];
      sizes[end] = sizes[i];
      levels[end] = levels[i];
      sources_[end] = sources_[i];
      end += static_cast<std::size_t>(jumps);
      carried *= static_cast<double>(!jumps);
    }
    end_ = end;
    carried_ = carried;
  } else {
    gaps[first] += std::exchange(carried_, 0);
    end_ += batch_;
  }
  if (end_ > first) last_ = {sizes[end_ - 1], levels[end_ - 1], sources_[end_ - 1]};
  // A series may reject every term, so a wait that outlasts the caller is served without its own jump.
  // Callers pair a size with the wait that follows it, and so need a true one here.
  if (carried_ > patience_) {
    gaps[end_] = std::exchange(carried_, 0);
    sizes[end_] = last_.size;
    levels[end_] = last_.level;
    sources_[end_++] = last_.source;
  }
}

}  // namespace levyfbsde::detail
