// Measures what the plan needs to know of the paths, during a problem's first fit.
#pragma once

#include <algorithm>
#include <cstddef>
#include <map>
#include <vector>

#include "fit/training_points.hpp"

namespace levyfbsde::detail {

class Surveyor {
 public:
  Surveyor(const Hedges& hedges, const TrainingPoints& points);

  /// Slice k has just been fitted. It reads one strip of its points, at a few of the times.
  void probe(std::size_t k);
  /// Whether what it has found so far calls for another way to fit.
  [[nodiscard]] bool overturns_plan() const;
  /// `paying` is the share of the paths on which the terminal function is not 0.
  [[nodiscard]] Survey conclude(double paying, const Control& control) const;

 private:
  [[nodiscard]] double mean_square_slope(std::size_t k) const;
  [[nodiscard]] double rare_steepness(std::size_t k) const;
  [[nodiscard]] double step_variance(std::size_t k, HedgeKind hedge) const;
  [[nodiscard]] double steepness() const { return std::max(integral_, rare_); }
  [[nodiscard]] HedgeKind best_hedge() const;

  const Hedges& hedges_;
  const Model& model_;
  const TrainingPoints& points_;
  Tiling tiling_;
  std::size_t n_;
  std::vector<const double*> x_;
  double integral_ = 0;                              // of the mean square slope
  double rare_ = 0;                                  // the largest so far
  std::map<HedgeKind, std::vector<double>> shares_;  // that each leaves of a linear hedge's variance
};

}  // namespace levyfbsde::detail
