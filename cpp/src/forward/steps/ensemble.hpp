// Joins the noise and the steppers of coupled levels, on one tile.
#pragma once

#include <cstddef>
#include <memory>
#include <utility>
#include <vector>

#include "forward/level.hpp"
#include "forward/steps/stepper.hpp"

namespace levyfbsde::detail {

/// The noise of each block: that of the first level, with the auxiliary Brownian motions that any needs.
std::vector<Channel> make_channels(const Dynamics& dynamics, const std::vector<const Level*>& levels,
                                   bool all_nodes);

/// The paths of one tile, at one or more levels that share the Brownian motion and the series terms.
class Ensemble {
 public:
  /// The first level has the finest grid and the highest truncations, and the other grids nest in its own.
  /// Where b, a and h are constant the Euler scheme is exact and jumps get no nodes, unless `all_nodes`.
  Ensemble(const Dynamics& dynamics, const std::vector<const Level*>& levels, const Tiling& tiling,
           bool all_nodes = false);
  Ensemble(const Ensemble&) = delete;
  Ensemble& operator=(const Ensemble&) = delete;
  ~Ensemble() = default;

  void listen(Listener& listener) { listeners_.push_back(&listener); }
  /// From now on that level alone steps with dB_i + rows[i][path] dt, where the rows are read anew in every
  /// round. Null ends that.
  void shift(std::size_t level, const double* const* rows);

  /// From the next start on, the noise of all levels is drawn under the tilt.
  void tilt(const Tilt& tilt) { noise_.tilt(tilt); }
  /// Null without one.
  [[nodiscard]] TiltedPaths* tilted() const { return noise_.tilted(); }

  /// Before the first start. Sobol's points then follow the Brownian motions' sum over these times best.
  void emphasise(Times times) { emphasised_ = std::move(times); }

  /// Starts every level at x0, or at states[component * stride + path], with what happens at time 0.
  void start(StreamKey key, Tile tile, const double* states = nullptr, std::size_t stride = 0);
  /// Takes step k of the finest grid, and then `finish`es it.
  void advance(std::size_t k) { draw(k), finish(k); }
  void draw(std::size_t k);
  /// With a single level: any step, of one block of the dynamics, which may run ahead of the others.
  void draw(std::size_t block, double start, double end);
  /// Brings the coarser levels whose steps end with step k of the finest up to that time.
  void finish(std::size_t k);

  [[nodiscard]] double* const* x(std::size_t level = 0) const { return steppers_[level]->x(); }
  Stepper& stepper(std::size_t level) { return *steppers_[level]; }
  /// How many steps of the finest grid make one of this level's.
  [[nodiscard]] std::size_t ratio(std::size_t level) const {
    return levels_[0]->steps() / levels_[level]->steps();
  }

 private:
  const Dynamics& dynamics_;
  std::size_t width_;
  std::vector<const Level*> levels_;
  std::vector<Channel> channels_;
  Noise noise_;
  std::vector<std::unique_ptr<Stepper>> steppers_;
  std::vector<std::unique_ptr<Listener>> shifts_;  // by level
  std::vector<Listener*> listeners_;               // each level, and then the others
  std::vector<std::size_t> stops_;                 // for each path, the levels on which it has stopped
  Times emphasised_;
  std::size_t n_ = 0;
};

}  // namespace levyfbsde::detail
