// Shares the coordinates of Sobol's points among the Brownian motions and the series.
#pragma once

#include <cstddef>
#include <memory>
#include <span>
#include <vector>

#include "noise/brownian_bridges.hpp"
#include "noise/leading_terms.hpp"

namespace levyfbsde::detail {

/// What a tile's paths take from their points when they start. The most important numbers get the first
/// coordinates, which are the most even.
class SobolNoise {
 public:
  SobolNoise(const std::vector<Channel>& channels, std::span<const double> grid, const Emphasis& emphasis,
             const Tiling& tiling, bool with_levels);

  /// For a strip, whose paths begin at that place of the tile.
  void start(StreamKey key, Tile strip, Stream& stream, std::size_t at);

  BrownianBridges bridges;
  /// By channel. Null if it has none, or if its jumps come by thinning.
  std::vector<std::unique_ptr<LeadingTerms>> leading;

 private:
  std::vector<std::size_t> coordinates_;  // of the bridges' numbers, and then of each channel's
  std::unique_ptr<SobolPoints> points_;
};

}  // namespace levyfbsde::detail
