#include "forward/ensemble.hpp"

#include <algorithm>

#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

std::vector<Channel> make_channels(const Dynamics& dynamics, const Level& level, bool all_nodes) {
  std::vector<Channel> channels;
  for (const Block& block : dynamics.blocks) {
    Channel& channel = channels.emplace_back();
    channel.gaussians = static_cast<int>(block.brownians.size());
    channel.adapted = level.adapted && !block.measures.empty() && (all_nodes || !block.constant());
    for (const int j : block.measures) {
      channel.series.push_back(level.measures[j].series.get());
      channel.gaussians += level.measures[j].gaussian ? 1 : 0;
    }
  }
  return channels;
}

namespace {

/// Whether some level keeps fewer terms than the first.
bool thins(const std::vector<const Level*>& levels) {
  const Level& finest = *levels.front();
  bool result = false;
  for (const Level* level : levels) {
    require(finest.steps() % level->steps() == 0, "a grid of ", level->steps(),
            " steps does not nest in one of ", finest.steps());
    for (std::size_t j = 0; j < finest.measures.size(); ++j) {
      require(level->measures[j].truncation <= finest.measures[j].truncation &&
                  level->measures[j].gaussian == finest.measures[j].gaussian,
              "coupled levels must be cuts of the first level's series");
      result = result || level->measures[j].truncation < finest.measures[j].truncation;
    }
  }
  return result;
}

}  // namespace

Ensemble::Ensemble(const Dynamics& dynamics, const std::vector<const Level*>& levels, const Tiling& tiling,
                   bool all_nodes)
    : levels_(levels),
      channels_(make_channels(dynamics, *levels.front(), all_nodes)),
      noise_(channels_, tiling, dynamics.equation.horizon, thins(levels)) {
  steppers_.reserve(levels.size());
  for (const Level* level : levels) {
    listen(steppers_.emplace_back(dynamics, *level, *levels.front(), channels_, tiling.tile));
  }
}

void Ensemble::start(StreamKey key, Tile tile) {
  n_ = tile.n;
  noise_.start(key, tile);
  for (Stepper& stepper : steppers_) stepper.start(tile.n);
}

void Ensemble::draw(std::size_t k) {
  for (std::size_t block = 0; block < channels_.size(); ++block) draw(k, block);
}

void Ensemble::draw(std::size_t k, std::size_t block) {
  const Times& grid = levels_.front()->grid;
  noise_.advance(block, grid[k], grid[k + 1], listeners_);
  checkpoint(static_cast<double>(n_) / static_cast<double>(channels_.size()));
}

void Ensemble::finish(std::size_t k) {
  for (std::size_t level = 1; level < levels_.size(); ++level) {
    if ((k + 1) % ratio(level) == 0) steppers_[level].finish_step(levels_.front()->grid[k + 1]);
  }
}

}  // namespace levyfbsde::detail
