// Sizes and runs the least-squares fit of a problem.
#pragma once

#include <cstddef>

#include "basis/basis.hpp"
#include "forward/simulation.hpp"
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
};

/// Sizes a fit, and refuses one that cannot be done, before any work.
class Fit {
 public:
  Fit(const ProblemPtr& problem, const FitSettings& settings, const Control& control);

  /// The path steps that `run` will report.
  [[nodiscard]] double work() const;
  [[nodiscard]] const Model& model() const { return *model_; }
  /// The backward regression.
  HedgesPtr run(const Control& control);

 private:
  std::uint64_t seed_;
  SpaceSpecification specification_;
  std::shared_ptr<Model> model_;
  std::size_t held_steps_ = 0;
  double spare_memory_ = 0;
};

}  // namespace levyfbsde::detail
