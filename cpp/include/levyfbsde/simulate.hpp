// `simulate`, with its options and result.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "levyfbsde/options.hpp"
#include "levyfbsde/problems.hpp"

namespace levyfbsde {

namespace detail {
struct ForwardVerbs;
}

struct SimulateOptions {
  std::size_t steps = 0;
  std::size_t paths = 0;
  /// The times to keep, or none for all steps + 1. A time off the grid is added to it.
  std::vector<double> save_at{};
  /// Series terms per unit time: one for all measures, one for each, or none to have them chosen.
  std::vector<double> truncation{};
  SmallJumps small_jumps = SmallJumps::automatic;
  Grid grid = Grid::jump_adapted;
  /// The same seed gives the same bits on any number of threads.
  std::uint64_t seed = 0;
  /// 0 follows OpenMP, up to the container's share of cores.
  int threads = 0;
  /// Called on the calling thread with the share of the run that is done, about 20 times a second and at the
  /// end. It stops the run by throwing.
  std::function<void(double done)> progress{};
  /// The weak order: 1 for Euler steps, or 2, which is also stable for stiff drifts.
  int order = 1;
  /// In place of x0: the first component of every path, then the second, and so on.
  std::vector<double> start{};
  Sampling sampling = Sampling::random;
};

/// Paths at times that they all share. Copies share their states.
class Paths {
 public:
  std::vector<double> t;
  std::vector<double> truncation;  ///< one for each measure
  std::vector<std::string> warnings;
  std::vector<double> exit_time;  ///< for each path, infinite if it stays inside; empty without a domain

  /// One component of every path at t[time]. The span lives as long as the paths do.
  [[nodiscard]] std::span<const double> x(std::size_t time, std::size_t component = 0) const&;
  void x(std::size_t time, std::size_t component = 0) const&& = delete;

 private:
  friend struct detail::ForwardVerbs;

  std::shared_ptr<const void> states_;
  std::size_t dimension_ = 0, times_ = 0, paths_ = 0;
};

Paths simulate(const SDE& sde, const SimulateOptions& options);
Paths simulate(const VectorSDE& sde, const SimulateOptions& options);

}  // namespace levyfbsde
