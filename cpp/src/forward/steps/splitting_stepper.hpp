// Steps that alternate a compiled flow with jumps, each of which is applied by itself.
#pragma once

#include <array>
#include <cstddef>
#include <memory>
#include <vector>

#include "forward/flows/discretisation.hpp"
#include "forward/steps/jump_list.hpp"
#include "forward/steps/stepper.hpp"
#include "forward/steps/stopping.hpp"

namespace levyfbsde::detail {

/// On the jump-adapted grid the flow runs from jump to jump. On the regular one it takes the whole step,
/// between the jumps of the first half and those of the second, which is Strang's splitting.
///
/// splitting_stepper.cpp moves the paths between nodes, and splitting_jumps.cpp at them.
class SplittingStepper final : public Stepper {
 public:
  /// `noise` is the level, as fine as this one or finer, that `channels` were made for.
  SplittingStepper(const Dynamics& dynamics, const Level& level, const Level& noise,
                   const std::vector<Channel>& channels, std::size_t width);

  void start(std::size_t n) override;
  void begin() override;
  void on_jumps(std::size_t channel, const Jumps& jumps) override;
  void on_round(std::size_t channel, const Round& round) override;
  void raise_bounds(std::size_t channel, const Round& round, double* const* bounds) override;
  void finish_step(std::size_t block) override;

  [[nodiscard]] bool touched(std::size_t path) const override { return stopping_->touched(path); }
  [[nodiscard]] const double* exit_times() const override {
    return stopping_ ? stopping_->exit_times() : nullptr;
  }
  [[nodiscard]] const double* integrated_intensity(int measure) const override {
    return clocks_.empty() || clocks_[measure] < 0 ? nullptr : x_[clocks_[measure]];
  }
  [[nodiscard]] const double* shocks(int component) const override {
    return shocks_.empty() ? nullptr : x_[shocks_[component]];
  }
  [[nodiscard]] std::vector<double*> carried() const override;

 private:
  struct BlockState {
    std::size_t channel = 0;
    const Block* block = nullptr;
    const BlockScheme* scheme = nullptr;
    std::vector<int> rows;     // of its states, in `x_`
    std::vector<double> cuts;  // for each measure, the largest r that is kept
    bool thins = false;
    bool adapted = false;
    bool merges = false;
    /// If it merges: the time and the Brownian increments since each last node, and Passage::minima's sums.
    Rows pending;
    Rows shortfall;                   // by measure: the chances of a jump that a bound was too low to give
    Rows late;                        // the sum of the second half's jumps, if they are additive
    std::array<JumpQueue, 2> halves;  // else the jumps of each half
  };

  [[nodiscard]] bool runs(std::size_t path) const { return !stopping_ || stopping_->runs(path); }
  [[nodiscard]] double middle() const { return (step_start + step_end) / 2; }
  Substep whole(const Round& round);
  /// Without the paths that have stopped.
  Substep running(const BlockState& own, const Substep& substep);
  /// From the last node of each path up to `ends`.
  Substep merged(const BlockState& own, std::size_t n, const int* paths, const double* ends);
  void merge(BlockState& own, const Round& round);
  void follow_minima(BlockState& own, const Round& round);
  void split_step(BlockState& own, const Substep& substep);
  /// The rows of x, or copies of the listed paths.
  const double* const* states(const BlockState& own, std::size_t n, const int* paths, std::size_t count);
  /// Sets `next_`, and stops the paths that leave the domain on the way.
  void flow(const BlockState& own, const Substep& substep);
  void commit(const BlockState& own, std::size_t n, const int* paths);

  /// Those that the level keeps, with their times.
  Jumps kept(const BlockState& own, const Jumps& jumps, const Round* round);
  Jumps of_running(const Jumps& jumps);
  Jumps accepted(BlockState& own, const Jumps& candidates);
  void queue(BlockState& own, const Jumps& jumps);
  void land(const BlockState& own, const Jumps& jumps);
  void land_source(const BlockState& own, const JumpMap& map, const Jumps& jumps);
  void keep_within_bounds(const BlockState& own, const JumpMap& map, const Jumps& jumps);
  void arrive(double start, double end);

  const Dynamics& dynamics_;
  int order_;
  std::size_t width_;
  std::size_t sides_ = 0;  // of the domain, if noise can cross them
  const Passage* passage_ = nullptr;
  std::unique_ptr<Stopping> stopping_;
  std::vector<BlockState> plans_;
  std::vector<int> clocks_;  // by measure, the row of ∫ λ dt
  std::vector<int> shocks_;  // by component
  std::size_t n_ = 0;
  Rows states_;
  std::vector<double*> next_;
  Rows gathered_;  // the states of listed paths
  Rows noise_;     // their times, increments and exponentials
  Rows results_;   // of intensities, and of Passage::minima
  Rows minima_;
  Rows before_;
  Rows times_;  // of the starts of substeps, and of jumps
  BasicRows<int> listed_;
  JumpList chosen_;
  JumpList of_source_;
  std::vector<const double*> inputs_;
  std::vector<const double*> views_;
  std::vector<const double*> exponentials_;  // a round's one row, for each side
  std::vector<std::vector<int>> by_source_;
};

}  // namespace levyfbsde::detail
