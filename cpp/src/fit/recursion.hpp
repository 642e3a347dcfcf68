// The backward recursion of least-squares Monte Carlo.
#pragma once

#include <cstddef>
#include <functional>
#include <optional>
#include <span>
#include <vector>

#include "backward/backward_step.hpp"
#include "fit/fresh_step.hpp"
#include "fit/slice_spaces.hpp"
#include "hedges/hedger.hpp"

namespace levyfbsde::detail {

/// The backward recursion: fits one slice after another, from the horizon to 0.
///
/// Each regresses the next fitted Y, so that a fit's noise is smoothed by a step of the state and then gone.
/// The multistep scheme takes hedges off it, which come from the slice that was fitted last. They get the
/// coefficient that leaves the least variance, so they cannot add to the noise.
class Recursion {
 public:
  /// The work that one path reports at one time.
  static constexpr double kWork = 2;

  /// An optional term must be one that `like` has, or if that is null explain `least_gain` of the variance.
  /// `memory` bounds the bytes of partial sums.
  Recursion(Model& model, Hedges& hedges, TrainingPaths& training, const Model* like, double least_gain,
            double memory, const Control& control);

  void fit(std::size_t k);

  /// ∫ E |f_z|² dt so far, in a fit that is not shifted: about the logarithm of the second moment of the
  /// weights that stand for that slope.
  [[nodiscard]] double steepness() const { return steepness_; }
  /// The share of the variance that Hedger::bend would leave, at a typical step.
  [[nodiscard]] double left_by_bending() const;
  [[nodiscard]] double terminal_variance() const { return terminal_variance_; }
  /// The share of the paths on which the terminal function is not 0.
  [[nodiscard]] double paying() const { return paying_; }

 private:
  struct Worker {
    Worker(const Hedges& hedges, const TrainingPaths& training, const Tiling& tiling);

    BackwardStep backward;
    Hedger hedger;
    std::optional<FreshStep> fresh;
    Rows increments;
    Rows responses;
    std::vector<const double*> x;
    std::vector<Term> terms;
  };

  /// Rows with a value for each path.
  enum Own : std::uint8_t {
    kArrival,  // Y_(k+1), at order 2 with the later half of the step's driver
    kAhead,    // what the earlier half would add, if it were the same
    kHedge,
    kBase,    // the later slice's mean at X_k
    kMissed,  // the residuals since terms were last added; only the choice of terms reads them
    kOwnRows
  };

  using Pass = std::function<void(Worker&, Tile, std::span<Moments>)>;
  /// Serial work that one thread does while the others begin a pass.
  using Aside = std::function<void()>;

  std::vector<Moments> run(std::size_t paths, const std::vector<Moments>& empty, const Pass& pass,
                           const Aside& aside = {});
  [[nodiscard]] double* row(Own own, Tile tile) const { return own_[own] + tile.first; }
  /// Whether the driver's later half in step k is already in the responses. A shifted fit has all of it
  /// there.
  [[nodiscard]] bool halved(std::size_t k) const {
    return model_.level.order == 2 && !model_.shifted && model_.continuous(k + 1);
  }
  /// Whether a second response foresees Y_k, at whose Z and Γ the driver is then read.
  [[nodiscard]] bool foresees(std::size_t k) const {
    return halved(k) && (model_.problem->reads_z() || model_.problem->reads_gamma());
  }
  [[nodiscard]] bool chooses(std::size_t k) const;
  /// Whether a later choice of terms will read the residuals of time k.
  [[nodiscard]] bool tracks_missed(std::size_t k) const;
  void add_missed(std::size_t k);
  void find_hedge(std::size_t k, Worker& worker, Tile tile);
  void take_fresh_step(std::size_t k, Worker& worker, Tile tile);
  void add_later_half(std::size_t k, Worker& worker, Tile tile);
  void try_bending(std::size_t k, Worker& worker, Tile tile);
  void respond(std::size_t k, const Aside& aside);
  void choose_terms(std::size_t k);
  void weigh(std::size_t k, Worker& worker, Tile tile);
  void measure_steepness(std::size_t k, Worker& worker, Tile tile);
  void apply_step(std::size_t k, Worker& worker, Tile tile, Moments* moments);
  void discount(std::size_t k);
  void regress_driver(std::size_t k, Moments moments);

  Model& model_;
  const Model* like_;
  Hedges& hedges_;
  TrainingPaths& training_;
  double least_gain_;
  double memory_;
  const Control& control_;
  Tiling tiling_;
  SliceSpaces spaces_;
  PerWorker<Worker> workers_;
  std::vector<std::vector<Moments>> partial_;
  Rows own_;
  double variance_ = 0;  // of the responses
  double noise_ = 0;     // the share of it that is left given X_k
  double share_ = 0;     // of the hedges that they lost
  double steepness_ = 0;
  Interval reach_;  // of the later time's responses
  std::vector<double> left_by_bending_;
  double paying_ = 1;
  double terminal_variance_ = 0;
};

}  // namespace levyfbsde::detail
