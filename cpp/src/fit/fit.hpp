// Sizes and runs the least-squares fit of a problem.
#pragma once

#include <cstddef>
#include <optional>

#include "basis/basis.hpp"
#include "fit/training_points.hpp"
#include "forward/verbs/simulation.hpp"
#include "hedges/hedges.hpp"

namespace levyfbsde::detail {

struct FitSettings {
  ForwardSettings forward;  // its paths are those of the valuation, to which the fit is sized
  Scheme scheme = Scheme::multistep;
  BasisChoice basis;
  double memory = 0x1p30;
  std::size_t parts = 1;  // into which each step is cut, so that the grids of several fits nest
  Times nodes{};          // times that the grid must hold, beside those of exercise
  double effort = 1;      // scales the paths of the fit, and with them an automatic basis
  int richness = 0;       // each unit doubles the paths, and gives an automatic basis more knots and terms
  /// An earlier fit of the problem at this richness or a higher one, whose choice of terms is taken over.
  ModelPtr terms_from{};
};

/// What the fits of one problem hand on to one another.
struct Inheritance {
  std::optional<Survey> survey;  // of the first
  StoredPathsPtr paths;
  HedgesPtr settled;  // under feedback, a fit to whose points the others go at once
};

/// Sizes a fit, and refuses one that cannot be done, before any work.
class Fit {
 public:
  Fit(const ProblemPtr& problem, const FitSettings& settings, const Control& control);

  /// The path steps that `run` will report.
  [[nodiscard]] double work() const;
  [[nodiscard]] const Model& model() const { return *model_; }
  /// The backward regression. It reads what earlier fits have left in `inherited`, and leaves its own there.
  HedgesPtr run(const Control& control, Inheritance& inherited);

  /// A rough guess at the nanoseconds of one core that it takes. Until it has run, that is for one pass.
  [[nodiscard]] double cost() const;

 private:
  struct Pass {
    HedgesPtr hedges;  // null if the pass was given up
    Survey survey;
    double terminal_variance;
    bool steered;  // whether its points followed a policy
  };

  /// One backward pass, from points that follow the policy of `fitted` unless that is null.
  Pass run_pass(const Hedges* fitted, StoredPathsPtr& paths, bool surveys, const Control& control) const;

  std::uint64_t seed_;
  double least_gain_;
  ModelPtr terms_from_;
  std::shared_ptr<const Model> model_;  // with no slice fitted
  std::size_t held_steps_ = 0;          // whose points fit in memory
  int passes_ = 1;
  double room_ = 0;  // bytes for the paths
};

}  // namespace levyfbsde::detail
