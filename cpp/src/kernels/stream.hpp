// Random streams, keyed by seed, purpose and strip of paths.
#pragma once

#include <cstddef>
#include <cstdint>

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

  // Each fills `out` up to the next multiple of 8 values.
  void uniform(double* out, std::size_t n) { kernels<RandomKernels>().uniform(state_, out, n); }
  void exponential(double* out, std::size_t n, double mean = 1) {
    kernels<RandomKernels>().exponential(state_, out, n, mean);
  }
  void normal(double* out, std::size_t n, double deviation = 1) {
    kernels<RandomKernels>().normal(state_, out, n, deviation);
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
  RandomState state_{};
};

}  // namespace levyfbsde::detail
