// A run of `simulate`, `batches` or `trajectories`.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "forward/level.hpp"
#include "forward/steps/ensemble.hpp"
#include "noise/tiling.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// What `simulate` and `solve` are both told.
struct ForwardSettings {
  std::size_t steps = 0;
  std::size_t paths = 0;
  std::vector<double> truncations;  // one for each measure, or none to have them chosen
  SmallJumps small_jumps = SmallJumps::automatic;
  Grid grid = Grid::jump_adapted;
  std::uint64_t seed = 0;
  int order = 1;
  Sampling sampling = Sampling::random;
};

/// The measures of a forward run. Unless the settings say how to cut them, they are cut
/// so that it does not show, or drawn exactly where that is possible and `steps` steps cost no more than the
/// terms. None stands for a run that needs its jumps.
std::vector<TruncatedMeasure> choose_measures(const Dynamics& dynamics, const ForwardSettings& settings,
                                              std::optional<std::size_t> steps);

/// What may make a run of `paths` on that level wrong, whatever is computed from it.
std::vector<std::string> forward_warnings(const Dynamics& dynamics, const Level& level, std::size_t paths);

std::vector<double> truncations_of(const Level& level);
/// The levels, as an `Ensemble` takes them.
std::vector<const Level*> addresses(const std::vector<Level>& levels);

/// Each path's nodes, one path after another.
struct Trajectories {
  std::vector<std::int64_t> offsets;
  std::vector<double> t;
  std::vector<double> x;  // component by component
  std::vector<double> x_before;
  std::vector<double> exit_times;  // by path; empty without a domain
};

/// A run of paths, any range of which can be made on its own.
class Simulation {
 public:
  /// It keeps the times `save_at`, or those of the equal steps. `start`, unless it is empty, takes the place
  /// of x0 as start[component][path], and must outlive this.
  Simulation(const ForwardEquation& equation, const ForwardSettings& settings,
             const std::optional<Times>& save_at, std::span<const double> start = {});

  /// Throws MemoryError unless `count` paths fit.
  void require_room(std::size_t count) const;
  /// Writes the paths from `first` up to `last` as out[component][time][path - first], and with
  /// a domain their exit times.
  void write(std::size_t first, std::size_t last, double* out, double* exit_times,
             const Control& control) const;
  /// The floor under the time of `write` for all paths: it draws as many normals, waiting times and series
  /// terms, and fills an output of the same size, but takes no step.
  void write_floor(double* out, const Control& control) const;
  [[nodiscard]] Trajectories trajectories(const Control& control) const;

  [[nodiscard]] const Times& times() const { return times_; }
  [[nodiscard]] const Level& level() const { return level_; }
  [[nodiscard]] std::size_t steps() const { return grid_.steps(); }
  [[nodiscard]] int dimension() const { return dynamics_.equation.dimension(); }
  [[nodiscard]] bool stops() const { return dynamics_.clearance != nullptr; }
  [[nodiscard]] std::size_t paths() const { return paths_; }
  /// Paths are made in strips of this many, so a range is cheapest when it is made of whole strips.
  [[nodiscard]] std::size_t strip() const { return tiling_.strip; }
  [[nodiscard]] std::vector<std::string> warnings() const;

 private:
  void start(Ensemble& ensemble, Tile tile) const;

  Dynamics dynamics_;
  ForwardSettings settings_;
  std::size_t paths_;
  StreamKey key_;
  Tiling tiling_;
  std::span<const double> start_;
  TimeGrid grid_;
  Level level_;  // for choosing the scheme; of very many steps it holds only some
  Times times_;
  std::vector<std::pair<std::size_t, std::size_t>> saves_;  // places on the grid and in the output, by time
};

}  // namespace levyfbsde::detail
