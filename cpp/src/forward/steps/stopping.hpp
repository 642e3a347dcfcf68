// Stops the paths of one level as they leave the domain.
#pragma once

#include <cstddef>
#include <functional>
#include <limits>
#include <vector>

#include "forward/flows/passage.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// The stretch between two nodes, for n paths. `paths` lists them, or is null for the first n.
struct Substep {
  std::size_t n = 0;
  const int* paths = nullptr;
  const double* time = nullptr;               // of the start
  const double* const* increments = nullptr;  // of time, and then of each Brownian motion
  const double* const* exponentials = nullptr;

  [[nodiscard]] std::size_t path(std::size_t p) const { return paths != nullptr ? paths[p] : p; }
};

class Stopping {
 public:
  /// `passage` is null if the domain is looked at only at some times.
  Stopping(const Dynamics& dynamics, const Passage* passage, std::size_t width);

  void start(std::size_t n);
  /// Of the listed paths, or of all if there is no list.
  [[nodiscard]] bool all_run(std::size_t n, const int* paths) const;
  [[nodiscard]] bool runs(std::size_t path) const { return exit_times_[0][path] == kNever; }
  [[nodiscard]] const double* exit_times() const { return exit_times_[0]; }

  /// Stops those of the listed paths whose states `x`, at those times, lie outside.
  void look(std::size_t n, const int* paths, const double* times, const double* const* x);
  /// Stops the paths that leave between the states `from` and `to`, and sets their `to` to where they do.
  /// Both have `states` rows, of which the first are x.
  void cross(const Substep& substep, const double* const* from, double* const* to, std::size_t states);

  std::function<void(std::size_t path)> on_stop;

 private:
  static constexpr double kNever = std::numeric_limits<double>::infinity();

  /// Lists the places at which `values` is not positive.
  std::size_t find_outside(const double* values, std::size_t n);
  void time_exits(const Substep& substep, std::size_t count, const double* const* from,
                  const double* const* to);
  void project(std::size_t count);
  void stop(std::size_t path, double t);

  const Dynamics& dynamics_;
  const Passage* passage_;
  std::size_t d_;
  std::size_t sides_;
  std::size_t stopped_ = 0;
  Rows exit_times_;
  Rows values_;
  BasicRows<int> outside_;
  // For the paths that leave within a substep.
  Rows point_;  // the inputs of the projection
  Rows ends_;   // g and D at the start, and at the end
  Rows moved_;
  std::vector<double> shares_;  // of the substep, up to the exit
  std::vector<const double*> inputs_;
};

}  // namespace levyfbsde::detail
