#pragma once

#include <cstddef>
#include <functional>
#include <vector>

#include "backward/history.hpp"
#include "backward/stage.hpp"
#include "regression/recipe.hpp"

namespace levyfbsde::detail {

/// The backward recursion: fits one slice after another, from the horizon to 0.
///
/// The paper's schemes regress the next fitted Y. The multistep scheme regresses what each path really
/// earned, less hedges from the slice that was fitted last. A hedge is thus never fitted to the increment
/// that it multiplies.
class Sweep {
 public:
  /// The work that one path reports at one time.
  static constexpr double kWork = 2;

  Sweep(Model& model, Guide& guide, const Recipe& recipe, History& history, double memory,
        const Control& control);

  void fit(std::size_t k);

 private:
  struct Worker {
    Worker(const Guide& guide, const History& history, std::size_t width);

    Stage stage;
    Rows increments;
    Rows responses;
    std::vector<const double*> x;
    std::vector<Term> terms;
  };

  using Pass = std::function<void(Worker&, Tile, Moments&)>;

  Reach find_reach(std::size_t k);
  void make_space(std::size_t k);
  void predict(std::size_t k, double* const* rows, std::size_t n, Workspace& workspace);
  void anchor(std::size_t k, Moments& moments);
  std::vector<double> probe(std::size_t k, const std::vector<int>& members);
  void find_floor(std::size_t k);
  Moments run(const Moments& empty, const Pass& pass);
  void respond(std::size_t k, Worker& worker, Tile tile);
  void settle(std::size_t k, Worker& worker, Tile tile, Moments& moments);

  Model& model_;
  Guide& guide_;
  const Recipe& recipe_;
  History& history_;
  double memory_;
  const Control& control_;
  Tiling tiling_;
  std::size_t sample_;
  Evaluator serial_;  // for the sample and the tables
  Evaluator prober_;
  std::vector<const double*> x_;
  PerWorker<Worker> workers_;
  std::vector<Moments> partial_;
  Rows earned_;  // by each path from the current time on
};

}  // namespace levyfbsde::detail
