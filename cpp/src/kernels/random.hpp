// Vector kernels for uniform, exponential and normal numbers.
#pragma once

#include <cstddef>
#include <cstdint>

namespace levyfbsde::detail {

/// Eight interleaved xoshiro256++ generators, and one more for the rare draws that take a varying number.
struct RandomState {
  alignas(64) std::uint64_t words[4][8];
  std::uint64_t spare[4];
};

/// Each fills `out` up to the next multiple of 8 values.
struct RandomKernels {
  void (*uniform)(RandomState& state, double* out, std::size_t n);
  void (*exponential)(RandomState& state, double* out, std::size_t n, double mean);
  void (*normal)(RandomState& state, double* out, std::size_t n, double deviation);

  static const RandomKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
