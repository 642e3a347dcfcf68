// Steps that alternate a compiled flow with jumps, each of which is applied by itself.
#pragma once

#include <array>
#include <cstddef>
#include <vector>

#include "forward/discretisation.hpp"
#include "forward/stepper.hpp"

namespace levyfbsde::detail {

/// On the jump-adapted grid the flow runs from jump to jump. On the regular one it takes the whole step,
/// between the jumps of the first half and those of the second, which is Strang's splitting.
class SplittingStepper final : public Stepper {
 public:
  /// `noise` is the level, as fine as this one or finer, that `channels` were made for.
  SplittingStepper(const Dynamics& dynamics, const Level& level, const Level& noise,
                   const std::vector<Channel>& channels, std::size_t width);

  void start(std::size_t n) override;
  void on_jumps(std::size_t channel, const Jumps& jumps) override;
  void on_round(std::size_t channel, const Round& round) override;
  void finish_step(double t) override;

 private:
  struct Queued {
    int path;
    int source;
    double size;
    double time;
  };
  struct Plan {
    const Block* block = nullptr;
    const BlockScheme* scheme = nullptr;
    std::vector<int> rows;     // of its states, in `x_`
    std::vector<double> cuts;  // for each measure, the largest r that is kept
    bool thins = false;
    bool adapted = false;
    bool merges = false;
    Rows pending;  // the time and the Brownian increments since each path's last node, if the block merges
    Rows late;     // the sum of the second half's jumps, if they are additive
    std::array<std::vector<Queued>, 2> halves;  // else the jumps of each half, in the order of time
  };

  /// Those that the level keeps, with their times.
  Jumps kept(const Plan& plan, const Jumps& jumps, const Round* round);
  void queue(Plan& plan, const Jumps& jumps);
  void merge(Plan& plan, const Round& round);
  void split_step(Plan& plan, double t, const double* const* increments, const Round* round);
  void flow(const Plan& plan, std::size_t n, const int* paths, const double* const* increments);
  void land(const Plan& plan, const Jumps& jumps);
  void land_source(const Plan& plan, const JumpMap& map, const Jumps& jumps);
  void land_queued(const Plan& plan, std::vector<Queued>& queued);
  void copy_states(const Plan& plan, std::size_t n, const int* paths, std::size_t first) const;

  const Dynamics& dynamics_;
  int order_;
  std::size_t width_;
  std::vector<Plan> plans_;
  std::size_t n_ = 0;
  Rows states_;
  std::vector<double*> next_;
  Rows gathered_;  // the flow's inputs for listed paths
  Rows observed_;
  Rows values_;  // times and sizes, of kept jumps and of those of one measure
  BasicRows<int> places_;
  std::vector<const double*> inputs_;
  std::vector<const double*> increments_;
  // For sorting jumps.
  std::vector<std::size_t> ranks_;
  std::vector<int> sorted_places_;
  std::vector<double> sorted_values_;
  std::vector<std::vector<int>> by_source_;
};

}  // namespace levyfbsde::detail
