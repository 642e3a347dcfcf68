#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "measures/mixture.hpp"
#include "measures/vector_sizes.hpp"
#include "runtime/limits.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

/// The terms of a Poisson process with no end, which is cut into the paths of one strip.
class Arrivals {
 public:
  Arrivals(const Truncated& series, const Stream& stream) : series_(series), stream_(stream) {}

  /// Calls jump(time, size) for the next path.
  template <class Jump>
  void next_path(double horizon, const Jump& jump) {
    const double mean_gap = 1 / series_.rate();
    for (double time = 0;; ++next_) {
      if (next_ == kBlock) refill();
      time += mean_gap * gaps_[next_];
      if (!(time <= horizon)) break;
      if (sizes_[next_] != 0) jump(time, sizes_[next_]);
    }
    ++next_;
  }

 private:
  static constexpr std::size_t kBlock = Truncated::kMostTerms;

  void refill() {
    checkpoint();
    stream_.exponential(gaps_.data(), kBlock);
    series_.draw(stream_, kBlock, sizes_.data(), nullptr);
    next_ = 0;
  }

  const Truncated& series_;
  std::size_t next_ = kBlock;
  Stream stream_;
  std::array<double, kBlock + kPad> gaps_{};
  std::array<double, kBlock + kPad> sizes_{};
};

/// One component after another.
std::vector<double> sizes_of(const VectorSizes& law, const std::vector<double>& terms, std::uint64_t seed,
                             const Control& control) {
  constexpr std::size_t kBlock = 512;
  const std::size_t q = law.dimension();
  require_memory(8.0 * static_cast<double>(q * terms.size()), "the jumps",
                 "lower the truncation or the paths");
  std::vector<double> sizes;
  append(control, sizes, q * terms.size(), 0);
  parallel_for(control, ceil_div(terms.size(), kBlock), [&](std::size_t block, int) {
    const std::size_t n = std::min(kBlock, terms.size() - (block * kBlock));
    const Rows rows(2 + q, n);
    std::copy_n(&terms[block * kBlock], n, rows[0]);
    Stream(seed, Purpose::paths, block).uniform(rows[1], n);
    law.sampler->evaluate(rows.from(), rows.from(2), n);
    for (std::size_t i = 0; i < q; ++i)
      std::copy_n(rows[2 + i], n, &sizes[(i * terms.size()) + (block * kBlock)]);
  });
  return sizes;
}

}  // namespace

levyfbsde::Jumps sample(const Measure& measure, double horizon, double truncation, std::size_t paths,
                        std::uint64_t seed, const Control& control) {
  require_positive("T", horizon);
  const auto series = truncate_with_zeros(measure, truncation);
  const double per_path = series->rate() * horizon;
  const auto all_paths = static_cast<double>(paths);
  require_feasible(per_path * all_paths, truncation);
  const double expected = std::min(measure.kept(truncation, 0) * horizon, per_path) * all_paths;
  require_memory((16 * expected) + (8 * all_paths), "the jumps", "lower the truncation or the paths");

  const auto width = static_cast<std::size_t>(std::ceil(16384 / (per_path + 1)));
  Jumps jumps;
  jumps.offsets.resize(paths + 1);
  const auto for_each_path = [&](const auto& visit) {
    parallel_for(control, ceil_div(paths, width), [&](std::size_t strip, int) {
      Arrivals arrivals(*series, Stream(seed, Purpose::sampling, strip));
      for (std::size_t path = strip * width; path < std::min(paths, (strip + 1) * width); ++path) {
        visit(arrivals, path);
      }
    });
  };
  // Drawing twice, first to count, costs less than holding the jumps twice.
  for_each_path([&](Arrivals& arrivals, std::size_t path) {
    std::int64_t count = 0;
    arrivals.next_path(horizon, [&](double, double) { ++count; });
    jumps.offsets[path + 1] = count;
  });
  std::partial_sum(jumps.offsets.begin(), jumps.offsets.end(), jumps.offsets.begin());
  append(control, jumps.times, jumps.offsets.back(), 0);
  append(control, jumps.sizes, jumps.offsets.back(), 0);
  for_each_path([&](Arrivals& arrivals, std::size_t path) {
    std::int64_t at = jumps.offsets[path];
    const std::int64_t end = jumps.offsets[path + 1];
    arrivals.next_path(horizon, [&](double time, double size) {
      if (at == end) return;  // only if a user's H is no function of its arguments
      jumps.times[at] = time;
      jumps.sizes[at++] = size == kZeroSize ? 0 : size;
    });
  });
  if (const VectorSizes* sizes = vector_sizes(measure))
    jumps.sizes = sizes_of(*sizes, jumps.sizes, seed, control);
  return jumps;
}

}  // namespace levyfbsde::detail
