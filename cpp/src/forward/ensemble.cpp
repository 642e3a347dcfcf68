#include "forward/ensemble.hpp"

#include <algorithm>

#include "forward/euler_stepper.hpp"
#include "forward/splitting_stepper.hpp"
#include "kernels/row_math.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

std::vector<Channel> make_channels(const Dynamics& dynamics, const std::vector<const Level*>& levels,
                                   bool all_nodes) {
  const Level& level = *levels.front();
  std::vector<Channel> channels;
  for (const Block& block : dynamics.blocks) {
    Channel& channel = channels.emplace_back();
    channel.gaussians = static_cast<int>(block.brownians.size());
    channel.adapted =
        level.adapted && !block.measures.empty() && (all_nodes || !block.constant() || dynamics.bounded());
    for (const int j : block.measures) {
      channel.series.push_back(level.measures[j].series.get());
      channel.gaussians += level.measures[j].gaussian ? 1 : 0;
    }
  }
  for (const Level* one : levels) {
    if (is_plain_euler(dynamics, *one)) continue;
    const std::vector<BlockScheme>& schemes = discretise(dynamics, *one).blocks;
    for (std::size_t c = 0; c < channels.size(); ++c) {
      channels[c].gaussians = std::max(channels[c].gaussians, schemes[c].brownians);
      channels[c].timed = true;
    }
  }
  return channels;
}

namespace {

/// Passes the noise on to a stepper, with a drift added to each Brownian motion.
class Shift final : public Listener {
 public:
  Shift(const Dynamics& dynamics, const std::vector<Channel>& channels, Stepper& stepper, std::size_t width)
      : dynamics_(dynamics), channels_(channels), stepper_(stepper) {
    std::size_t most = 0;
    for (const Block& block : dynamics.blocks) most = std::max(most, block.brownians.size());
    shifted_ = Rows(most, width);
  }

  void on_jumps(std::size_t channel, const Jumps& jumps) override { stepper_.on_jumps(channel, jumps); }
  void on_round(std::size_t channel, const Round& round) override {
    const double* const* given = round.increments;
    increments_.assign(given, given + 1 + channels_[channel].gaussians);
    for (std::size_t k = 0; const int i : dynamics_.blocks[channel].brownians) {
      double* out = shifted_[k++];
      for (std::size_t p = 0; round.path != nullptr && p < round.n; ++p) out[p] = drifts[i][round.path[p]];
      combine(out, round.n, {{1, given[k]}, {1, given[0], round.path != nullptr ? out : drifts[i]}});
      increments_[k] = out;
    }
    Round moved = round;
    moved.increments = increments_.data();
    stepper_.on_round(channel, moved);
  }

  const double* const* drifts = nullptr;

 private:
  const Dynamics& dynamics_;
  const std::vector<Channel>& channels_;
  Stepper& stepper_;
  Rows shifted_;
  std::vector<const double*> increments_;
};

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
    : dynamics_(dynamics),
      width_(tiling.tile),
      levels_(levels),
      channels_(make_channels(dynamics, levels, all_nodes)),
      noise_(channels_, tiling, dynamics.equation.horizon, thins(levels)),
      shifts_(levels.size()) {
  steppers_.reserve(levels.size());
  for (const Level* level : levels) {
    if (is_plain_euler(dynamics, *level)) {
      steppers_.push_back(
          std::make_unique<EulerStepper>(dynamics, *level, *levels.front(), channels_, tiling.tile));
    } else {
      steppers_.push_back(
          std::make_unique<SplittingStepper>(dynamics, *level, *levels.front(), channels_, tiling.tile));
    }
    listen(*steppers_.back());
  }
}

void Ensemble::shift(std::size_t level, const double* const* rows) {
  listeners_[level] = steppers_[level].get();
  if (rows == nullptr) return;
  if (!shifts_[level])
    shifts_[level] = std::make_unique<Shift>(dynamics_, channels_, *steppers_[level], width_);
  static_cast<Shift&>(*shifts_[level]).drifts = rows;
  listeners_[level] = shifts_[level].get();
}

void Ensemble::start(StreamKey key, Tile tile) {
  n_ = tile.n;
  noise_.start(key, tile);
  for (const auto& stepper : steppers_) stepper->start(tile.n);
}

void Ensemble::draw(std::size_t k) {
  for (std::size_t level = 1; level < levels_.size(); ++level) {
    const double* own = &levels_[level]->grid[k / ratio(level)];
    steppers_[level]->middle = (own[0] + own[1]) / 2;
  }
  const Times& grid = levels_.front()->grid;
  for (std::size_t block = 0; block < channels_.size(); ++block) draw(block, grid[k], grid[k + 1]);
}

void Ensemble::draw(std::size_t block, double start, double end) {
  steppers_[0]->middle = (start + end) / 2;
  noise_.advance(block, start, end, listeners_);
  checkpoint(static_cast<double>(n_) / static_cast<double>(channels_.size()));
}

void Ensemble::finish(std::size_t k) {
  for (std::size_t level = 1; level < levels_.size(); ++level) {
    if ((k + 1) % ratio(level) == 0) steppers_[level]->finish_step(levels_.front()->grid[k + 1]);
  }
}

}  // namespace levyfbsde::detail
