#pragma once

#include <cstddef>
#include <vector>

#include "backward/track.hpp"
#include "forward/ensemble.hpp"

namespace levyfbsde::detail {

/// One thread's fresh paths, with a track for each model. The first model has the finest grid.
class Runner {
 public:
  Runner(const std::vector<const Guide*>& guides, const Tiling& tiling);

  /// From time `first`, at which the ensemble stands, to the horizon.
  void run(std::size_t first, std::size_t n);

  Ensemble ensemble;
  std::vector<Track> tracks;
  Rows spare;

 private:
  std::size_t steps_;
  std::vector<bool> follows_;  // whether a track's increments are sums of the first one's
};

}  // namespace levyfbsde::detail
