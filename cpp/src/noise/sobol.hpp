// Sobol's points under Owen's scrambling.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "kernels/stream.hpp"
#include "noise/tiling.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// Beyond so many coordinates, no feasible number of points is spread more evenly than random ones.
inline constexpr std::size_t kSobolCoordinates = 192;
/// The points of a sequence, after which it goes on under another scrambling.
inline constexpr std::size_t kMostSobolPoints = std::size_t{1} << 30U;

/// The points in each of the independent scramblings of a sample, of which there are at least 32. It is 0 for
/// a sample so small that each path is best drawn by itself.
std::size_t scrambling_size(std::size_t paths);

/// The points of one strip of paths. Each point alone is uniform.
class SobolPoints {
 public:
  /// The first `coordinates` are Sobol's, and any others pseudo-random.
  SobolPoints(std::size_t coordinates, std::size_t strip);

  /// The strip lies within one scrambling of `key.points` points. Its stream must last.
  void start(StreamKey key, Tile strip, Stream& stream);
  void uniform(std::size_t coordinate, double* out) const;
  void normal(std::size_t coordinate, double* out) const;

 private:
  std::span<const Digits> directions_;
  Rows last_digits_;  // those beyond the 31 of a direction number
  Stream* stream_ = nullptr;
  std::uint64_t seed_ = 0;
  std::uint32_t first_ = 0;
  std::size_t n_ = 0;
};

}  // namespace levyfbsde::detail
