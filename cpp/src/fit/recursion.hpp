// The backward recursion of least-squares Monte Carlo.
#pragma once

#include <cstddef>
#include <functional>
#include <vector>

#include "backward/backward_step.hpp"
#include "fit/training_paths.hpp"
#include "regression/space_specification.hpp"

namespace levyfbsde::detail {

/// The backward recursion: fits one slice after another, from the horizon to 0.
///
/// The paper's schemes regress the next fitted Y. The multistep scheme regresses what each path really
/// realised, less hedges from the slice that was fitted last. A hedge is thus never fitted to the increment
/// that it multiplies.
class Recursion {
 public:
  /// The work that one path reports at one time.
  static constexpr double kWork = 2;

  Recursion(Model& model, Hedges& hedges, const SpaceSpecification& specification, TrainingPaths& training,
            double memory, const Control& control);

  void fit(std::size_t k);

 private:
  struct Worker {
    Worker(const Hedges& hedges, const TrainingPaths& training, std::size_t width);

    BackwardStep backward;
    Rows increments;
    Rows responses;
    std::vector<const double*> x;
    std::vector<Term> terms;
  };

  using Pass = std::function<void(Worker&, Tile, Moments&)>;

  Range find_range(std::size_t k);
  void make_space(std::size_t k);
  void predict(std::size_t k, double* const* rows, std::size_t n, Workspace& workspace);
  void add_prior(std::size_t k, Moments& moments);
  std::vector<double> probe(std::size_t k, const std::vector<int>& members);
  void find_floor(std::size_t k);
  Moments run(const Moments& empty, const Pass& pass);
  void respond(std::size_t k, Worker& worker, Tile tile);
  void apply_step(std::size_t k, Worker& worker, Tile tile, Moments& moments);

  Model& model_;
  Hedges& hedges_;
  const SpaceSpecification& specification_;
  TrainingPaths& training_;
  double memory_;
  const Control& control_;
  Tiling tiling_;
  std::size_t sample_;
  Evaluator serial_;  // for the sample and the tables
  Evaluator prober_;
  std::vector<const double*> x_;
  PerWorker<Worker> workers_;
  std::vector<Moments> partial_;
  Rows realised_;  // by each path from the current time on
};

}  // namespace levyfbsde::detail
