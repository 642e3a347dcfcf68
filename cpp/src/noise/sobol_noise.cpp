#include "noise/sobol_noise.hpp"

#include <algorithm>
#include <functional>
#include <numeric>

namespace levyfbsde::detail {

SobolNoise::SobolNoise(const std::vector<Channel>& channels, std::span<const double> grid,
                       const Emphasis& emphasis, const Tiling& tiling, bool with_levels)
    : bridges(channels, grid, emphasis, tiling.tile) {
  constexpr double kAllTerms = 32;  // at three coordinates each, half of those that there are
  constexpr double kMostTerms = 6;  // of one part, whose later terms have little of the variance
  double parts = 0;
  for (const Channel& channel : channels) {
    for (const Truncated* series : channel.series) parts += static_cast<double>(series->maps().size());
  }
  const double terms = std::min(kAllTerms / parts, kMostTerms);
  std::vector<double> importance = bridges.importance();
  for (const Channel& channel : channels) {
    std::unique_ptr<LeadingTerms>& own = leading.emplace_back();
    if (channel.thinned || terms < 1) continue;
    own = std::make_unique<LeadingTerms>(channel, grid.back(), terms, tiling.tile, with_levels);
    importance.insert(importance.end(), own->importance().begin(), own->importance().end());
    if (own->importance().empty()) own.reset();
  }
  std::vector<std::size_t> order(importance.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, std::greater{}, [&](std::size_t i) { return importance[i]; });
  coordinates_.resize(order.size());
  for (std::size_t rank = 0; rank < order.size(); ++rank) coordinates_[order[rank]] = rank;
  points_ = std::make_unique<SobolPoints>(order.size(), tiling.strip);
}

void SobolNoise::start(StreamKey key, Tile strip, Stream& stream, std::size_t at) {
  points_->start(key, strip, stream);
  bridges.start(*points_, coordinates_, at, strip.n);
  std::span<const std::size_t> rest = std::span(coordinates_).subspan(bridges.numbers());
  for (const std::unique_ptr<LeadingTerms>& own : leading) {
    if (!own) continue;
    own->start(*points_, rest, stream, at, strip.n);
    rest = rest.subspan(own->importance().size());
  }
}

}  // namespace levyfbsde::detail
