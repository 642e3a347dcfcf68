// Paths that no fit has seen, stepped together with their corrections.
#pragma once

#include <cstddef>
#include <deque>
#include <vector>

#include "forward/steps/ensemble.hpp"
#include "valuation/correction.hpp"

namespace levyfbsde::detail {

/// One thread's fresh paths, with a correction for each model. The first model has the finest grid.
class FreshPaths {
 public:
  FreshPaths(const std::vector<const Hedges*>& hedged_models, const Tiling& tiling);

  /// Starts the ensemble at x0. These paths also sample what the rule over ν misses.
  void begin(StreamKey key, Tile tile);
  /// From time `first`, at which the ensemble stands, to time `last`. Unless it `decides`, the weights leave
  /// out an action at that time.
  void run(std::size_t first, std::size_t last, std::size_t n, bool decides = true);
  /// From x0 to the horizon. Paths that have stopped are left behind, so the others get other noise.
  void run_in_any_order(StreamKey key, Tile tile);

  Ensemble ensemble;
  std::deque<Correction> corrections;
  Rows spare;  // one for each model

 private:
  void start(std::size_t k, std::size_t n);
  void step(std::size_t k, bool decides = true);
  /// The first path from `from` on whose later steps can change a sample, on some level; or n.
  [[nodiscard]] std::size_t first_counting(std::size_t from, std::size_t n) const;
  std::size_t pack(StreamKey key, Tile tile, std::size_t room, std::size_t k);

  const Model& finest_;
  Tiling tiling_;
  bool exits_alike_;
};

}  // namespace levyfbsde::detail
