// The backward recursion of least-squares Monte Carlo.
#pragma once

#include <cstddef>
#include <functional>
#include <span>
#include <vector>

#include "backward/backward_step.hpp"
#include "fit/feedback_scales.hpp"
#include "fit/slice_spaces.hpp"

namespace levyfbsde::detail {

/// Fits one slice after another, from the horizon to 0: it takes a fresh step from each point, regresses the
/// scheme's response, and then regresses what the driver adds to that mean.
///
/// The components of Y share the points, the step, the design and its factorisation.
///
/// The response holds the later fitted Y, so a fit's noise is smoothed by a step of the state and then gone.
/// The hedges get the coefficient that leaves the least variance, so they cannot add to the noise.
///
/// The model and its hedges change only between passes over the points, while no worker reads them.
class Recursion {
 public:
  /// The work that one point reports at one time, beside its fresh step.
  static constexpr double kWork = 1;

  /// An optional term must be one that `terms_from` has, or if that is null explain `least_gain` of the
  /// variance. `memory` bounds the bytes of partial sums.
  Recursion(Model& model, Hedges& hedges, TrainingPoints& points, const Model* terms_from, double least_gain,
            double memory, const Control& control);
  /// That it holds for each point.
  static double bytes(const Model& model) {
    return static_cast<double>(sizeof(double) * (2 + model.functions()) * model.problem->components());
  }

  void fit(std::size_t k);

  /// Under feedback, where a running reward may be all there is, the largest of any time.
  [[nodiscard]] double terminal_variance() const { return terminal_variance_; }
  /// The share of the paths on which the terminal function is not 0.
  [[nodiscard]] double paying() const { return paying_; }

 private:
  struct Worker {
    Worker(const Hedges& hedges, const Tiling& tiling);

    Ensemble ensemble;
    BackwardStep step;
    SliceReaders readers;
    Evaluator& evaluator;  // of the first
    Rows spare;            // two for each component
    std::vector<const double*> x;
    std::vector<double*> responses;
    std::vector<double*> means;  // those of them that are of kMean
  };

  using Pass = std::function<void(Worker&, Tile, std::span<NormalSums>)>;
  /// Serial work that one thread does while the others begin a pass. It changes nothing that they read.
  using Aside = std::function<void()>;

  std::vector<NormalSums> run(std::size_t paths, const std::vector<NormalSums>& empty, const Pass& pass,
                              const Aside& aside = {});
  void run(const std::function<void(Worker&, Tile)>& pass);
  /// Whether the response of kValue predicts Y_k, at whose Z and Γ the driver is then read.
  [[nodiscard]] bool predicts(std::size_t k) const;
  void respond_at_horizon();
  [[nodiscard]] double* mean_response(std::size_t i) const {
    return responses_[(i * model_.functions()) + kMean];
  }
  void take_step(std::size_t k, Worker& worker, Tile tile);
  void respond(std::size_t k, const Aside& aside);
  void measure_responses(std::size_t k);
  NormalSums regress(std::size_t k);
  void keep_means(std::size_t k);
  void discount(std::size_t k);
  void regress_driver(std::size_t k, NormalSums moments);

  [[nodiscard]] bool chooses(std::size_t k) const;
  /// Whether a later choice of terms will read the residuals of time k.
  [[nodiscard]] bool tracks_missed(std::size_t k) const;
  void choose_terms(std::size_t k);
  void take_off_fitted(std::size_t k);

  Model& model_;
  const Model* terms_from_;
  Hedges& hedges_;
  TrainingPoints& points_;
  double least_gain_;
  double memory_;
  const Control& control_;
  Tiling tiling_;
  SliceSpaces spaces_;
  FeedbackCalibration feedback_;
  PerWorker<Worker> workers_;
  std::vector<std::vector<NormalSums>> partial_;
  std::size_t count_;  // of the components
  Rows responses_;     // for each of those, and each of a slice's functions
  Rows hedge_;
  Rows missed_;  // the residuals since terms were last added; only the choice of terms reads them
  std::vector<double> variances_;     // of each component's responses
  std::vector<double> inner_noises_;  // that given X_k, where paths go
  double variance_ = 0;               // about that of their mixture
  double noise_ = 0;                  // the mean share of it that is left given X_k
  double span_ = 0;                   // the widest of their ranges so far
  Interval range_;                    // of the later time's responses
  double leaving_ = 0;                // the share of the points whose step left the domain
  double paying_ = 1;
  double terminal_variance_ = 0;
};

}  // namespace levyfbsde::detail
