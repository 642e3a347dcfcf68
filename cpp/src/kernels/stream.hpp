// Random streams, keyed by seed, purpose and strip of paths.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <span>
#include <utility>

#include "kernels/dispatch.hpp"
#include "kernels/random.hpp"

namespace levyfbsde::detail {

/// What a stream's numbers are for. Streams of different purposes are independent.
enum class Purpose : std::uint8_t { paths, fitting, valuation, sampling };

/// The random numbers of one strip of paths. They depend on the key alone, never on the thread.
class Stream {
 public:
  Stream() = default;
  Stream(std::uint64_t seed, Purpose purpose, std::uint64_t strip) {
    // Seed and strip are hashed apart and meet in every word, so that no two keys share a state.
    std::uint64_t first = mix(mix(seed) + static_cast<std::uint64_t>(purpose));
    std::uint64_t second = mix(~strip);
    const auto seed_all = [&](auto& words) {
      for (auto& word : words) word = mix(mix(first += kGolden) + (second += 3 * kGolden));
    };
    for (auto& words : state_.words) seed_all(words);
    seed_all(state_.spare);
  }

  /// The next calls each read one of these rows of uniform numbers, which must last, in place of drawing
  /// their own. Returns how many of the last rows were left.
  std::size_t supply(std::span<const double* const> rows) { return std::exchange(supplied_, rows).size(); }

  // Each fills `out` up to the next multiple of 8 values.
  void uniform(double* out, std::size_t n) {
    if (supplied_.empty()) return kernels<RandomKernels>().uniform(state_, out, n);
    std::copy_n(next_supplied(), (n + 7) / 8 * 8, out);
  }
  void exponential(double* out, std::size_t n, double mean = 1) {
    if (supplied_.empty()) return kernels<RandomKernels>().exponential(state_, out, n, mean);
    kernels<RandomKernels>().exponential_quantiles(next_supplied(), mean, out, n);
  }
  void normal(double* out, std::size_t n, double deviation = 1) {
    if (supplied_.empty()) return kernels<RandomKernels>().normal(state_, out, n, deviation);
    kernels<RandomKernels>().normal_quantiles(next_supplied(), deviation, out, n);
  }

  static constexpr std::uint64_t kGolden = 0x9e3779b97f4a7c15ULL;

  /// SplitMix64's output function.
  static std::uint64_t mix(std::uint64_t z) {
    z += kGolden;
    z = (z ^ (z >> 30U)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27U)) * 0x94d049bb133111ebULL;
    return z ^ (z >> 31U);
  }

 private:
  const double* next_supplied() { return std::exchange(supplied_, supplied_.subspan(1)).front(); }

  RandomState state_{};
  std::span<const double* const> supplied_;
};

}  // namespace levyfbsde::detail
