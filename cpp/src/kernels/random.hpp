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

// McFarland's ziggurat (2016). Its layers lie wholly under the density, so a point of a layer needs no test.

/// The widths of the layers, each of which holds 1/256 of the mass of |X|. The last few are NaN: they stand
/// for the mass that no layer covers.
const double* normal_layers();
const double* exponential_layers();

/// A draw from the mass that no layer covers, with the xoshiro256++ generator whose four words are `state`.
double normal_remainder(std::uint64_t* state);
double exponential_remainder(std::uint64_t* state);

}  // namespace levyfbsde::detail
