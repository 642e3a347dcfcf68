#include "forward/steps/ensemble.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "forward/steps/euler_stepper.hpp"
#include "forward/steps/splitting_stepper.hpp"
#include "kernels/row_math.hpp"
#include "noise/brownian_bridges.hpp"
#include "noise/tilt.hpp"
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
        dynamics.needs_nodes(block, level.adapted) || (all_nodes && level.adapted && !block.measures.empty());
    channel.marked = channel.thinned = dynamics.equation.intensity && !block.measures.empty();
    channel.driving = iota(channel.gaussians);
    for (const int j : block.measures) {
      const Measure& measure = dynamics.equation.levy[j];
      channel.series.push_back(level.measures[j].series.get());
      if (level.measures[j].exact) channel.exact.emplace_back(channel.gaussians, &measure);
      for (int i = 0; i < level.measures[j].stand_ins(); ++i, ++channel.gaussians) {
        if (!level.measures[j].exact) channel.driving.push_back(channel.gaussians);
      }
      channel.marked = channel.marked || measure.dimension() > 0;
    }
    channel.first_auxiliary = channel.gaussians;
  }
  for (const Level* one : levels) {
    if (is_plain_euler(dynamics, *one)) continue;
    const auto& [schemes, passage] = discretise(dynamics, *one);
    if (passage && passage->noisy) channels[0].exponentials = 1;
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

  void raise_bounds(std::size_t channel, const Round& round, double* const* bounds) override {
    stepper_.raise_bounds(channel, round, bounds);
  }

  const double* const* drifts = nullptr;

 private:
  const Dynamics& dynamics_;
  const std::vector<Channel>& channels_;
  Stepper& stepper_;
  Rows shifted_;
  std::vector<const double*> increments_;
};

/// Of the diffusion a at x0. First come the rows of bounded components, such as a variance, which then depend
/// on few coordinates. Lanczos's vectors for aᵀa follow, from the direction in which the sum of the
/// components moves. They hold most of its variance.
std::vector<std::vector<double>> principal_directions(const Dynamics& dynamics,
                                                      const std::vector<Channel>& channels) {
  constexpr std::size_t kDirections = 4;
  constexpr double kExhausted = 1e-6;  // of a vector, that is new
  const ForwardEquation& equation = dynamics.equation;
  const std::size_t d = equation.dimension();
  const std::size_t m = equation.brownians;
  if (m < 2) return {};
  const Rows rows(1 + d + equation.diffusion->outputs(), 1);
  for (std::size_t i = 0; i < d; ++i) rows[1 + i][0] = equation.x0[i];
  if (!equation.diffusion->attempt(rows.from(), rows.from(1 + d), 1)) return {};
  const auto times = [&](const std::vector<double>& v, bool transposed) {
    std::vector<double> product(transposed ? m : d);
    for (std::size_t e = 0; e + 1 + d < rows.size(); ++e) {
      const auto [i, j] = equation.diagonal_diffusion ? std::pair(e, e) : std::pair(e / m, e % m);
      product[transposed ? j : i] += rows[1 + d + e][0] * v[transposed ? i : j];
    }
    return product;
  };
  const auto dot = [](const auto& a, const auto& b) {
    return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
  };
  std::vector<std::vector<double>> found;
  const auto add = [&](std::vector<double> v) {
    const double before = std::sqrt(dot(v, v));
    for (const std::vector<double>& earlier : found) {
      const double along = dot(v, earlier);
      for (std::size_t j = 0; j < m; ++j) v[j] -= along * earlier[j];
    }
    const double length = std::sqrt(dot(v, v));
    if (!(length > kExhausted * before && std::isnormal(length))) return false;
    for (double& entry : v) entry /= length;
    found.push_back(std::move(v));
    return found.size() < std::min(kDirections, m - 1);
  };
  bool more = true;
  for (std::size_t i = 0; more && i < d && found.size() < kDirections / 2; ++i) {
    std::vector<double> unit(d);
    unit[i] = 1;
    if (dynamics.bounds[i].bounded() && !dynamics.proportional[i]) more = add(times(unit, true));
  }
  for (more = more && add(times(std::vector(d, 1.0), true)); more;)
    more = add(times(times(found.back(), false), true));
  return transformed(found, [&](const std::vector<double>& v) {
    std::vector<double> by_channel;
    for (std::size_t c = 0; c < channels.size(); ++c) {
      const std::size_t end = by_channel.size() + channels[c].driving.size();
      for (const int j : dynamics.blocks[c].brownians) by_channel.push_back(v[j]);
      by_channel.resize(end);
    }
    return by_channel;
  });
}

/// Whether some level keeps fewer terms than the first.
bool thins(const std::vector<const Level*>& levels) {
  const Level& finest = *levels.front();
  bool result = false;
  for (const Level* level : levels) {
    require(finest.steps() % level->steps() == 0, "a grid of ", level->steps(),
            " steps does not nest in one of ", finest.steps());
    for (std::size_t j = 0; j < finest.measures.size(); ++j) {
      require(level->measures[j].truncation <= finest.measures[j].truncation &&
                  level->measures[j].gaussian == finest.measures[j].gaussian &&
                  level->measures[j].exact == finest.measures[j].exact,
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
    steppers_.back()->on_stop = [this](std::size_t path) {
      if (++stops_[path] < levels_.size()) return;
      if (tilted() != nullptr) tilted()->stop(path);
      if (!dynamics_.equation.common_numbers) noise_.drop(path);
    };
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

void Ensemble::start(StreamKey key, Tile tile, const double* states, std::size_t stride) {
  n_ = tile.n;
  if (key.points > 0 && tilted() == nullptr && !noise_.has_sobol())
    noise_.prepare_sobol(levels_[0]->grid, {principal_directions(dynamics_, channels_), emphasised_});
  noise_.start(key, tile);
  for (const auto& stepper : steppers_) {
    stepper->start(tile.n);
    for (int i = 0; states != nullptr && i < dynamics_.equation.dimension(); ++i)
      std::copy_n(states + (i * stride), tile.n, stepper->x()[i]);
    for (std::size_t p = 0; states == nullptr && !dynamics_.equation.starts.empty() && p < tile.n; ++p) {
      const std::vector<double>& start = dynamics_.equation.start_of(tile.first + p);
      for (std::size_t i = 0; i < start.size(); ++i) stepper->x()[i][p] = start[i];
    }
  }
  stops_.assign(dynamics_.equation.domain ? n_ : 0, 0);
  for (const auto& stepper : steppers_) stepper->begin();
}

void Ensemble::draw(std::size_t k) {
  for (std::size_t level = 1; level < levels_.size(); ++level) {
    const double* own = &levels_[level]->grid[k / ratio(level)];
    steppers_[level]->step_start = own[0];
    steppers_[level]->step_end = own[1];
  }
  const Times& grid = levels_.front()->grid;
  for (std::size_t block = 0; block < channels_.size(); ++block) draw(block, grid[k], grid[k + 1]);
}

void Ensemble::draw(std::size_t block, double start, double end) {
  steppers_[0]->step_start = start;
  steppers_[0]->step_end = end;
  noise_.advance(block, start, end, listeners_);
  steppers_[0]->finish_step(block);
  checkpoint(static_cast<double>(n_) / static_cast<double>(channels_.size()));
}

void Ensemble::finish(std::size_t k) {
  for (std::size_t level = 1; level < levels_.size(); ++level) {
    for (std::size_t block = 0; (k + 1) % ratio(level) == 0 && block < channels_.size(); ++block)
      steppers_[level]->finish_step(block);
  }
}

}  // namespace levyfbsde::detail
