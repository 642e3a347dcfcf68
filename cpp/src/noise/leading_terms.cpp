#include "noise/leading_terms.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

enum LeadingRow : std::uint8_t {
  kArrival,
  kDrawn,
  kTimes,
  kFirstNumber,
  kMarks,
  kSizes,
  kLevels,
  kLeadingRows
};

constexpr double kNever = 1e300;
constexpr double kLongerIfFinite = 2;  // times the terms, up to which a finite series is drawn whole

/// The smallest count whose Poisson distribution function reaches u.
double poisson_quantile(double u, double mean, double none) {
  double count = 0;
  for (double chance = none; u > chance && chance > 0; chance *= mean / ++count) u -= chance;
  return count;
}

}  // namespace

LeadingTerms::LeadingTerms(const Channel& channel, double horizon, double terms, std::size_t width,
                           bool with_levels)
    : horizon_(horizon),
      width_(width),
      with_levels_(with_levels),
      taken_(width),
      active_(width + kPad),
      own_(kLeadingRows, width + kPad) {
  for (int source = 0; source < std::ssize(channel.series); ++source) {
    for (const TermMap& map : channel.series[source]->maps()) {
      const double all = map.rate * horizon;
      const double mean = map.ordered ? std::min(terms, all) : (all <= kLongerIfFinite * terms ? all : 0);
      if (mean < all) rest_.push_back({{map, {{{mean / all}, {1 - (mean / all), 1, 1}}}}, source});
      if (mean == 0) continue;
      const auto count = static_cast<std::size_t>(std::ceil(mean + (map.ordered ? 0 : 2 * std::sqrt(mean))));
      parts_.push_back({map, source, mean, mean / all, count});
      if (!map.ordered) importance_.push_back(1);
      // A size matters more than its time.
      for (std::size_t i = 0; i < count; ++i) {
        const double share = std::min(mean, 1.0) / 2 / std::pow(static_cast<double>(i + 1), 1.5);
        importance_.insert(importance_.end(), {share, share / 4});
        if (map.numbers > 1) importance_.push_back(share);
      }
    }
  }
  add_slot();
}

void LeadingTerms::add_slot() {
  keys_.push_back(slots_.emplace_back(1, width_)[0]);
  terms_.resize(keys_.size() * width_);
  fill(keys_.back(), width_, kNever);
}

std::span<const std::size_t> LeadingTerms::draw(const Part& part, const SobolPoints& points,
                                                std::span<const std::size_t> coordinates, Stream& stream,
                                                std::size_t at, std::size_t n) {
  constexpr std::size_t kGrain = 16;  // series draw whole multiples of this
  const bool ordered = part.map.ordered;
  std::size_t count = n;
  std::size_t term = 0;
  const auto next = [&](double* out) {
    if (term >= part.terms) return stream.uniform(out, count);
    points.uniform(coordinates.front(), out);
    coordinates = coordinates.subspan(1);
    for (std::size_t i = 0; count < n && i < count; ++i) out[i] = out[active_[i]];
  };
  double* arrivals = own_[kArrival];  // of a finite series, minus the terms that are left
  double* drawn = own_[kDrawn];
  std::iota(active_.begin(), active_.begin() + static_cast<std::ptrdiff_t>(n), 0);
  fill(arrivals, n, 0);
  if (!ordered) next(arrivals);
  const double none = std::exp(-part.mean);
  for (std::size_t p = 0; !ordered && p < n; ++p)
    arrivals[p] = -poisson_quantile(arrivals[p], part.mean, none);

  for (; count > 0 || term < part.terms; ++term) {
    if (ordered) {
      next(drawn);
      kernels<RandomKernels>().exponential_quantiles(drawn, 1, drawn, count);
    }
    const std::size_t before = std::exchange(count, 0);
    for (std::size_t i = 0; i < before; ++i) {
      arrivals[count] = arrivals[i] + (ordered ? drawn[i] : 1);
      active_[count] = active_[i];
      count += static_cast<std::size_t>(arrivals[count] <= (ordered ? part.mean : 0));
    }
    if (ordered) combine(own_[kFirstNumber], count, {{part.share / part.mean, arrivals}});
    if (!ordered) next(own_[kFirstNumber]);
    next(own_[kTimes]);
    if (part.map.numbers > 1) next(own_[kMarks]);
    const std::size_t whole = kGrain * ceil_div(count, kGrain);
    for (const std::size_t row : {kFirstNumber, kMarks}) std::fill(own_[row] + count, own_[row] + whole, 0.5);
    for (std::size_t first = 0; first < whole; first += Terms::kMostTerms) {
      const std::array<const double*, 2> numbers{own_[kFirstNumber] + first, own_[kMarks] + first};
      stream.supply(numbers);
      part.map.draw(stream, std::min(Terms::kMostTerms, whole - first), own_[kSizes] + first,
                    with_levels_ ? own_[kLevels] + first : nullptr);
      stream.supply({});
    }
    keep(part.source, at, count);
  }
  return coordinates;
}

void LeadingTerms::keep(int source, std::size_t at, std::size_t count) {
  if (count > 0 && ++rounds_ == keys_.size()) add_slot();
  const double* sizes = own_[kSizes];
  const double* levels = own_[kLevels];
  const double* times = own_[kTimes];
  const int* active = active_.data();
  int* taken = taken_.data();
  double* const* keys = keys_.data();
  Drawn* terms = terms_.data();
  const auto [horizon, width] = std::pair(horizon_, width_);
  for (std::size_t i = 0; i < count; ++i) {
    if (sizes[i] == 0) continue;
    const std::size_t path = at + active[i];
    const auto slot = static_cast<std::size_t>(taken[path]++);
    keys[slot][path] =
        std::bit_cast<double>((std::bit_cast<std::uint64_t>(horizon * times[i]) & ~kSlotBits) | slot);
    terms[(slot * width) + path] = {sizes[i], levels[i], source};
  }
}

/// Batcher's merge exchange, which compares the same rows on all paths.
void LeadingTerms::sort_by_time(std::size_t count, std::size_t at, std::size_t n) {
  for (std::size_t run = 1; run < count; run *= 2) {
    for (std::size_t gap = run; gap > 0; gap /= 2) {
      for (std::size_t first = gap % run; first + gap < count; first += 2 * gap) {
        for (std::size_t i = first; i < std::min(first + gap, count - gap); ++i) {
          if (i / (2 * run) == (i + gap) / (2 * run))
            kernels<RandomKernels>().exchange(keys_[i] + at, keys_[i + gap] + at, n);
        }
      }
    }
  }
}

void LeadingTerms::start(const SobolPoints& points, std::span<const std::size_t> coordinates, Stream& stream,
                         std::size_t at, std::size_t n) {
  const std::span counts = std::span(taken_).subspan(at, n);
  std::ranges::fill(counts, 0);
  rounds_ = 0;
  for (double* keys : keys_) fill(keys + at, n, kNever);
  for (const Part& part : parts_) coordinates = draw(part, points, coordinates, stream, at, n);
  sort_by_time(std::ranges::max(counts), at, n);
  std::ranges::fill(counts, 0);
}

}  // namespace levyfbsde::detail
