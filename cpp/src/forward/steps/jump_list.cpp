#include "forward/steps/jump_list.hpp"

#include <algorithm>

namespace levyfbsde::detail {

const std::vector<Jumps>& JumpQueue::by_rank(std::size_t width) {
  const std::size_t count = queued_.size();
  sorted_.clear();
  if (count == 0) return sorted_;
  counts_.resize(width);
  ranks_.assign(1, 0);
  for (const Queued& jump : queued_) {
    const std::size_t rank = ++counts_[jump.path];
    if (rank == ranks_.size()) ranks_.push_back(0);
    ++ranks_[rank];
  }
  // Now ranks_[r] becomes the end of the jumps that are r-th on their path, and then their start.
  for (std::size_t r = 1; r < ranks_.size(); ++r) ranks_[r] += ranks_[r - 1];
  const std::size_t stride = count + kPad;
  places_.resize(std::max(places_.size(), 2 * stride));
  values_.resize(std::max(values_.size(), 3 * stride));
  for (auto jump = queued_.rbegin(); jump != queued_.rend(); ++jump) {
    const std::size_t at = --ranks_[counts_[jump->path]--];
    places_[at] = jump->path;
    places_[stride + at] = jump->source;
    values_[at] = jump->size;
    values_[stride + at] = jump->time;
    values_[(2 * stride) + at] = jump->mark;
  }
  queued_.clear();
  ranks_.push_back(count);
  for (std::size_t r = 1; r + 1 < ranks_.size(); ++r) {
    const int* places = &places_[ranks_[r]];
    const double* values = &values_[ranks_[r]];
    sorted_.push_back({ranks_[r + 1] - ranks_[r], places, values, nullptr, places + stride, values + stride,
                       values + (2 * stride)});
  }
  return sorted_;
}

}  // namespace levyfbsde::detail
