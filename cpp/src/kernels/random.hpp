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

inline constexpr int kSobolBits = 31;

/// Of one coordinate of Sobol's points: for each bit of a point's number, the digits that it flips. Bit j
/// stands for digit j after the point.
struct Digits {
  std::uint32_t of_bit[kSobolBits];
};

/// Each fills `out` up to the next multiple of 8 values.
struct RandomKernels {
  void (*uniform)(RandomState& state, double* out, std::size_t n);
  void (*exponential)(RandomState& state, double* out, std::size_t n, double mean);
  void (*normal)(RandomState& state, double* out, std::size_t n, double deviation);

  /// The scrambled points from `first` on, which is a multiple of 16. Uniform numbers give their `last`
  /// digits.
  void (*sobol)(const Digits& digits, std::uint32_t first, std::uint64_t seed, const double* last,
                double* out, std::size_t n);
  /// From uniform numbers, which may be `out`.
  void (*exponential_quantiles)(const double* u, double mean, double* out, std::size_t n);
  void (*normal_quantiles)(const double* u, double deviation, double* out, std::size_t n);
  /// Turns a free increment over `length` into that of a bridge that moves by `rest` within left + beyond,
  /// and takes it off `rest`. A null `left` is 0.
  void (*bridge_step)(const double* length, const double* left, double beyond, double* rest,
                      double* increment, std::size_t n);
  /// Leaves the lesser of each pair in `low`.
  void (*exchange)(double* low, double* high, std::size_t n);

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
