#pragma once

#include <cstddef>
#include <cstdint>

namespace levyfbsde::detail {

/// Eight interleaved xoshiro256++ generators.
struct RandomState {
  alignas(64) std::uint64_t words[4][8];
};

/// Each fills `out` up to the next multiple of 8 values, or of 16 for `normal`.
struct RandomKernels {
  void (*uniform)(RandomState& state, double* out, std::size_t n);
  void (*exponential)(RandomState& state, double* out, std::size_t n);
  void (*normal)(RandomState& state, double* out, std::size_t n);

  static const RandomKernels baseline, avx2, avx512;
};

}  // namespace levyfbsde::detail
