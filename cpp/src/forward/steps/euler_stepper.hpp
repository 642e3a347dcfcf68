// The paper's Euler steps, as sums of products of rows.
#pragma once

#include <cstddef>
#include <vector>

#include "forward/analysis/dynamics.hpp"
#include "forward/level.hpp"
#include "forward/steps/stepper.hpp"
#include "kernels/arithmetic.hpp"

namespace levyfbsde::detail {

class EulerStepper final : public Stepper {
 public:
  /// `noise` is the level, as fine as this one or finer, that `channels` were made for.
  EulerStepper(const Dynamics& dynamics, const Level& level, const Level& noise,
               const std::vector<Channel>& channels, std::size_t width);

  void start(std::size_t n) override;
  void on_jumps(std::size_t channel, const Jumps& jumps) override;
  void on_round(std::size_t channel, const Round& round) override;
  void finish_step(std::size_t block) override;

 private:
  /// column * (factor * source + offset), or column * factor if there is no source, to be added to a
  /// component
  struct Contribution {
    double factor = 0;
    double offset = 0;
    int column = 0;
    int source = -1;
  };

  /// The sums that step one block.
  struct BlockStep {
    const Block* block = nullptr;
    std::vector<std::vector<Contribution>> rows;  // the jumps come last
    std::vector<Contribution> loadings;  // of the jumps again, zeros included: by component, then by measure
    int first_jump = 0;                  // the columns are time, Brownian motions, then sums of jumps
    std::vector<double> cuts;            // for each measure, the largest r that is kept
    std::vector<bool> rises;             // for each component, whether it has no jump toward 0
    bool thins = false;
    bool adapted = false;
    bool merges = false;
    Rows pending;  // the columns since each path's last node, if the block merges
  };

  static BlockStep make_step(const Block& block, const Level& level);
  void merge(BlockStep& step, const Round& round);
  void take_round(const BlockStep& step, const Round& round);
  void observe(const BlockStep& step, const Round& round);
  void land_jumps(const BlockStep& step, const Round& round);
  void evaluate(const BlockStep& step, std::size_t n, const int* paths, const Round* round,
                std::size_t columns);
  void commit(const BlockStep& step, std::size_t n, const int* paths);
  bool add_up(const BlockStep& step, std::size_t row, std::size_t columns, double* out, std::size_t n);
  double* time_row(std::size_t n, const Round* round);

  const Dynamics& dynamics_;
  std::vector<BlockStep> blocks_;
  std::size_t n_ = 0;
  Rows states_;
  std::vector<double*> next_;
  Rows gathered_;  // the states of the listed paths
  Rows sources_;
  Rows own_columns_;
  Rows times_;  // of the start of the substeps, and of their ends where they are merged
  BasicRows<int> chosen_;
  std::vector<const double*> columns_;
  std::vector<const double*> inputs_;
  std::vector<Term> terms_;
};

}  // namespace levyfbsde::detail
