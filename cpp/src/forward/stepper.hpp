// Takes the state from node to node.
#pragma once

#include <cstddef>
#include <functional>
#include <vector>

#include "forward/dynamics.hpp"
#include "forward/level.hpp"
#include "kernels/arithmetic.hpp"
#include "noise/noise.hpp"

namespace levyfbsde::detail {

/// The Euler scheme of one level, on one tile. The noise may be finer than the level: then it is thinned by r
/// and its substeps are merged.
class Stepper final : public Listener {
 public:
  /// `noise` is the level, as fine as this one or finer, that `channels` were made for.
  Stepper(const Dynamics& dynamics, const Level& level, const Level& noise,
          const std::vector<Channel>& channels, std::size_t width);

  /// Puts n paths at x0.
  void start(std::size_t n);
  void on_jumps(std::size_t channel, const Jumps& jumps) override;
  void on_round(std::size_t channel, const Round& round) override;
  /// Ends one of the level's own steps, at time t.
  void finish_step(double t);

  /// A row for each component. The rows move with every step.
  [[nodiscard]] double* const* x() const { return x_.data(); }

  /// If set, it sees the states before and after the jump at the end of each substep of the noise's own
  /// level.
  std::function<void(const Round&, const double* const* before, const double* const* after)> observer;

 private:
  /// column * (factor * source + offset), or column * factor if there is no source, to be added to a
  /// component
  struct Contribution {
    double factor = 0;
    double offset = 0;
    int column = 0;
    int source = -1;
  };

  struct Plan {
    const Block* block = nullptr;
    std::vector<std::vector<Contribution>> rows;  // the jumps come last
    std::vector<Contribution> loadings;  // of the jumps again, zeros included: by component, then by measure
    int first_jump = 0;                  // the columns are time, Brownian motions, then sums of jumps
    std::vector<double> cuts;            // for each measure, the largest r that is kept
    bool thins = false;
    bool adapted = false;
    bool merges = false;
    Rows pending;  // the columns since each path's last node, if the block merges
  };

  static Plan make_plan(const Block& block, const Level& level);
  void merge(Plan& plan, const Round& round);
  void take_round(const Plan& plan, const Round& round);
  void land_jumps(const Plan& plan, const Round& round);
  void evaluate(const Plan& plan, std::size_t n, const int* paths, const Round* round, std::size_t columns);
  void commit(const Plan& plan, std::size_t n, const int* paths);
  bool add_up(const Plan& plan, std::size_t row, std::size_t columns, double* out, std::size_t n);
  [[noreturn]] void report(const Plan& plan, std::size_t n, const int* paths, const double* failed) const;
  double* time_row(std::size_t n, const Round* round);

  std::vector<double> x0_;
  std::vector<Plan> plans_;
  std::size_t n_ = 0;
  Rows states_;
  std::vector<double*> x_;
  std::vector<double*> next_;
  Rows gathered_;  // the states of the listed paths, and then rows for the observer
  Rows sources_;
  Rows own_columns_;
  Rows times_;  // of the start of the substeps, and of their ends where they are merged
  BasicRows<int> chosen_;
  std::vector<const double*> columns_;
  std::vector<const double*> inputs_;
  std::vector<Term> terms_;
};

}  // namespace levyfbsde::detail
