// The fitted functions of a solution, and the record in which they are saved.
#pragma once

#include <cstddef>
#include <limits>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "forward/level.hpp"
#include "model/features.hpp"
#include "regression/space_specification.hpp"

namespace levyfbsde::detail {

inline constexpr int kMostRichness = 6;

/// The fitted functions at one time t_k.
struct Slice {
  static constexpr std::size_t kMean = 0;   // E[Y_(k+1) | X_k], at order 2 with the later half of the driver
  static constexpr std::size_t kValue = 1;  // Y_k if the path goes on
  static constexpr std::size_t kZ = 2;      // the entries of Z, jump hedges and Γ, where they are regressed

  SpacePtr space;
  /// Those of the model's features that the space reads, or null for all.
  std::shared_ptr<const Features> features;
  std::vector<Coefficients> functions;
  /// In one dimension, the scale of x and the range of its sample.
  Scale state;
  /// A bound that Y never falls below, so that stopping for no more than that gains nothing.
  double floor = -std::numeric_limits<double>::infinity();
  /// The widest range of the responses, at this time or a later one.
  double span = std::numeric_limits<double>::infinity();
};

/// What a fit leaves: all that is saved, or sent to another process.
struct Model {
  Model(ProblemPtr problem, Level level, Scheme scheme, Features features, SpaceSpecification basis);
  /// `features` is the basis's own function, if it was not traced.
  static std::shared_ptr<Model> read(ProblemPtr problem, const FunctionPtr& features,
                                     std::span<const double> record);
  [[nodiscard]] std::vector<double> write() const;

  /// Sets `shifted`, and with it whether the level gives shocks. `local` must be set before.
  void set_shifted(bool value);
  /// Lets slice k compute only the features that these terms read.
  void narrow(std::size_t k, const std::vector<const TermForm*>& terms);
  /// The same, for those of its space.
  void narrow(std::size_t k);

  [[nodiscard]] std::size_t steps() const { return level.steps(); }
  [[nodiscard]] double step(std::size_t k) const { return level.grid[k + 1] - level.grid[k]; }
  /// Whether Z and Γ are regressed on weights, as in the paper, and not derived from the fitted function.
  /// A local basis has steps between its cells, so its slopes say little.
  [[nodiscard]] bool direct() const { return scheme != Scheme::multistep || local; }
  /// The hedges against jumps that are regressed in that way: one for each measure.
  [[nodiscard]] int regressed_hedges() const {
    return local && scheme == Scheme::multistep && problem->terms.empty() ? problem->measures() : 0;
  }
  /// Whether one number is the state, with one Brownian motion and at most one measure, under the default
  /// scheme.
  [[nodiscard]] bool scalar() const {
    return !direct() && problem->dimension() == 1 && problem->brownians() == 1 &&
           problem->equation.forward.size_components() <= 1 &&
           (problem->terms.empty() || !problem->terms[0].sampler);
  }
  /// Whether the driver reads the fitted Y of its own time, with its Z and Γ, and not the fitted mean.
  [[nodiscard]] bool centred() const {
    const BackwardEquation& equation = problem->equation;
    return level.order == 2 || shifted ||
           (!direct() && (equation.forward.intensity || !equation.integrand.empty()));
  }
  /// What is due at grid time k.
  [[nodiscard]] std::span<const Schedule::Occurrence> due(std::size_t k) const {
    return problem->dynamics.schedule.due(k > 0 ? level.grid[k - 1] : -1, level.grid[k]);
  }
  /// Whether a state outside the domain at grid time k has stopped.
  [[nodiscard]] bool looks(std::size_t k) const;
  /// Whether Y, Z, Γ and the driver are the same just before time k as just after it.
  [[nodiscard]] bool continuous(std::size_t k) const {
    return k > 0 && k < steps() && !exercise[k] && !breaks[k];
  }
  [[nodiscard]] std::size_t functions() const {
    return Slice::kZ + (direct() ? problem->brownians() + regressed_hedges() + problem->gammas() : 0);
  }

  ProblemPtr problem;
  Level level;
  Scheme scheme;
  Features features;
  SpaceSpecification basis;
  bool local = false;
  /// Whether the Brownian motion gets the driver's slope in z as a drift, which sends paths where the value
  /// is.
  bool shifted = false;
  /// A constant drift of each Brownian motion toward a rare payoff, or none. The valuation undoes it by a
  /// likelihood ratio. That would magnify the fit's errors, so it then takes the fitted functions to be 0.
  std::vector<double> tilt;
  bool bends = false;  // whether the hedges take Hedger::bend
  int richness = 0;
  std::string description;            // of the basis, in words
  std::size_t paths = 0;              // that it was fitted on
  std::vector<bool> exercise;         // for each grid time, whether the obstacle applies
  std::vector<bool> exercise_before;  // the same just before its events, where it has any
  std::vector<bool> breaks;           // and whether a coefficient steps
  std::vector<Slice> slices;          // for each grid time; the last is the terminal function's projection

 private:
  std::map<std::vector<bool>, std::shared_ptr<const Features>> narrowed_;
};

using ModelPtr = std::shared_ptr<const Model>;

}  // namespace levyfbsde::detail
