// How paths are grouped: strips share a random stream, and tiles are stepped together.
#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>

#include "kernels/stream.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// The paths first, ..., first + n - 1, which are stepped together.
struct Tile {
  std::size_t first;
  std::size_t n;
};

/// Names the random numbers of a run.
struct StreamKey {
  std::uint64_t seed;
  Purpose purpose;
  /// The paths in each scrambling of Sobol's points, a power of 2; or 0 for pseudo-random numbers alone.
  std::size_t points = 0;
};

/// A strip of paths has its own random stream and its own partial sums. A tile is one strip, or many where
/// calls are dear, so the thread that takes it changes no bit. Nor does its width, unless a valuation packs
/// its running paths.
struct Tiling {
  std::size_t strip;
  std::size_t tile;

  /// Strips narrow as the dimension grows, so that a tile's rows stay in cache.
  Tiling(int dimension, bool wide)
      : strip(dimension <= 3 ? 512 : (dimension <= 12 ? 256 : 128)),
        tile(strip *
             (wide ? std::clamp<std::size_t>((std::size_t{1} << 17U) / (strip * dimension), 1, 32) : 1)) {}

  /// The same strips, in tiles no wider than `paths` need.
  [[nodiscard]] Tiling limited_to(std::size_t paths) const {
    Tiling result = *this;
    result.tile = std::min(tile, ceil_div(paths, strip) * strip);
    return result;
  }

  /// As `limited_to`, but a lone wide tile is cut in two, so that a second thread has work.
  [[nodiscard]] Tiling shared_out(std::size_t paths) const {
    return limited_to(std::max(ceil_div(paths, 2), std::min<std::size_t>(paths, 4096)));
  }

  /// With tiles that divide a replicate of so many paths, unless that is 0.
  [[nodiscard]] Tiling within(std::size_t replicate) const {
    Tiling result = *this;
    if (replicate == 0) return result;
    result.strip = std::min(strip, replicate);
    result.tile = std::min(std::bit_floor(tile), replicate);
    return result;
  }

  /// Wider strips spread the fixed cost of the late rounds, in which few paths still jump, over more paths.
  /// They suit long runs with few rows. `factor` is a power of 2.
  [[nodiscard]] Tiling widened(std::size_t factor) const {
    Tiling result = *this;
    result.strip *= factor;
    result.tile = std::max(tile, result.strip);
    return result;
  }

  [[nodiscard]] std::size_t count(std::size_t paths) const { return ceil_div(paths, tile); }
  /// Tile `index` of the paths from `first`, which begins a strip, up to `last`.
  [[nodiscard]] Tile at(std::size_t index, std::size_t first, std::size_t last) const {
    return {first + (index * tile), std::min(tile, last - first - (index * tile))};
  }
};

}  // namespace levyfbsde::detail
