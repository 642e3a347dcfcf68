#include "forward/steps/grazing.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "forward/flows/passage.hpp"

namespace levyfbsde::detail {
namespace {

constexpr double kNarrowestInterval = 1e-13;
constexpr double kBelowZero = 1e-13;  // of the values at the ends, so that a test of x sees the exit
constexpr int kMostTrials = 400;      // ends a search along a path that runs on the side itself

}  // namespace

void ZeroSearch::start(double first, double last) {
  low_ = {0, first};
  ahead_.assign(1, {1, last});
  trial = 0.5;
  zero.reset();
  trials_ = 0;
  bracketed_ = false;
}

bool ZeroSearch::take(double value) {
  if (bracketed_) {
    close_in({trial, value + aim_});
  } else {
    halve({trial, value});
  }
  if (zero || ahead_.empty() || ++trials_ == kMostTrials) return false;
  const Point high = ahead_.back();
  trial =
      low_.place + ((high.place - low_.place) * (bracketed_ ? low_.value / (low_.value - high.value) : 0.5));
  if (!(low_.place < trial && trial < high.place)) trial = (low_.place + high.place) / 2;
  return true;
}

void ZeroSearch::halve(Point middle) {
  Point& high = ahead_.back();
  const double dip = kDeepestDip * std::abs(low_.value - (2 * middle.value) + high.value);
  const bool narrow = high.place - low_.place < kNarrowestInterval;
  const bool leaves_boundary = low_.value <= 0 && dip < high.value;
  if (std::min({low_.value, middle.value, high.value}) > dip || leaves_boundary ||
      (narrow && high.value > 0)) {
    low_ = high;
    ahead_.pop_back();
  } else if (narrow) {
    zero = high.place;
  } else if (high.value <= 0 && low_.value > 0 && dip < low_.value - high.value) {
    bracketed_ = true;
    aim_ = kBelowZero * (low_.value - high.value);
    low_.value += aim_;
    high.value += aim_;
    moved_low_ = middle.value + aim_ <= 0;
    close_in({middle.place, middle.value + aim_});
  } else {
    ahead_.push_back(middle);
  }
}

/// The Illinois rule: an end that stays twice counts half.
void ZeroSearch::close_in(Point point) {
  Point& high = ahead_.back();
  const bool moves_low = point.value > 0;
  if (std::exchange(moved_low_, moves_low) == moves_low) (moves_low ? high : low_).value /= 2;
  (moves_low ? low_ : high) = point;
  if (std::abs(point.value) < aim_) {
    zero = point.place;
  } else if (high.value >= 0 || high.place - low_.place < kNarrowestInterval) {
    zero = high.place;
  }
}

}  // namespace levyfbsde::detail
