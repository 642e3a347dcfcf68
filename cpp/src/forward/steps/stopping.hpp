// Stops the paths of one level as they leave the domain.
#pragma once

#include <cstddef>
#include <functional>
#include <limits>
#include <optional>
#include <vector>

#include "forward/flows/passage.hpp"
#include "forward/steps/bridge.hpp"
#include "forward/steps/grazing.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// The stretch between two nodes, for n paths. `paths` lists them, or is null for the first n.
struct Substep {
  std::size_t n = 0;
  const int* paths = nullptr;
  const double* time = nullptr;                 // of the start
  const double* const* increments = nullptr;    // of time, and then of each Brownian motion
  const double* const* exponentials = nullptr;  // by side

  [[nodiscard]] std::size_t path(std::size_t p) const { return paths != nullptr ? paths[p] : p; }
};

class Stopping {
 public:
  /// `passage` is null if the domain is looked at only at some times.
  Stopping(const Dynamics& dynamics, const Passage* passage, std::size_t width);

  void start(std::size_t n);
  /// Of the listed paths, or of all if there is no list.
  [[nodiscard]] bool all_run(std::size_t n, const int* paths) const;
  /// The places of those that run, and their number.
  std::size_t list_running(std::size_t n, const int* paths, int* places) const;
  [[nodiscard]] bool runs(std::size_t path) const { return exit_times_[0][path] == kNever; }
  [[nodiscard]] const double* exit_times() const { return exit_times_[0]; }
  [[nodiscard]] bool touched(std::size_t path) const { return exit_times_[1][path] != 0; }

  /// Stops those of the listed paths whose states `x`, at those times, lie outside.
  void look(std::size_t n, const int* paths, const double* times, const double* const* x);
  /// Stops the paths that leave between the states `from` and `to`, and sets their `to` to where they do.
  /// Both have `states` rows, of which the first are x.
  void cross(const Substep& substep, const double* const* from, double* const* to, std::size_t states);
  /// Keeps a finer substep of the one to come, where several sides need it.
  void record(const Substep& substep);
  /// Forgets those of the listed paths, which have come to a node.
  void forget(std::size_t n, const int* paths);

  std::function<void(std::size_t path)> on_stop;

 private:
  static constexpr double kNever = std::numeric_limits<double>::infinity();

  /// Lists the places at which `values` is not positive.
  std::size_t find_outside(const double* values, std::size_t n);
  void admit_from_boundary(std::size_t n, const double* const* x);
  void find_normals(const Substep& substep, std::size_t count, const double* const* from);
  void load_normals(std::size_t j);
  Exit bridge_exit(const Substep& substep, std::size_t j);
  void graze(const Substep& substep, std::size_t count, std::size_t number, const double* const* from);
  void load_partial(const Substep& substep, std::size_t j, std::size_t slot, double share,
                    const double* deviation, const double* const* from);
  void leave(const Substep& substep, const double* const* from, double* const* to, std::size_t states);
  void project();
  void stop(std::size_t path, double t, bool touched);

  const Dynamics& dynamics_;
  const Passage* passage_;
  std::size_t d_;
  std::size_t sides_;
  std::size_t stopped_ = 0;
  Rows exit_times_;  // and whether each has `touched`
  Rows values_;
  BasicRows<int> outside_;
  std::vector<std::vector<double>> pieces_;  // by path, as `Bridge::first_exit` takes them
  std::vector<double> whole_;                // a substep as one piece
  // For the paths that may leave within a substep.
  Rows normals_;
  std::optional<Bridge> bridge_;
  std::vector<Exit> exits_;
  std::vector<double> deviations_;  // of W at each exit
  std::vector<char> settled_;       // whether its point needs no projection
  std::vector<ZeroSearch> searches_;
  std::vector<std::size_t> chosen_;  // those that are searched, and in the end those that leave
  Rows partial_;                     // the inputs of Passage::partial
  Rows reached_;                     // and its outputs
  Rows point_;                       // the inputs of the projection
  Rows moved_;
  std::vector<const double*> inputs_;
};

}  // namespace levyfbsde::detail
