// Sizes the feedback rule of each time to its training points, and refuses feedback that has no solution.
#pragma once

#include <cstddef>
#include <memory>

#include "fit/training_points.hpp"

namespace levyfbsde::detail {

class FeedbackCalibration {
 public:
  FeedbackCalibration(Model& model, const TrainingPoints& points) : model_(model), points_(points) {}

  /// Sets the scales of slice k, whose functions are fitted. Throws NumericalError where an iteration does
  /// not contract, and std::invalid_argument where the Hamiltonian has no optimum.
  void calibrate(std::size_t k);

 private:
  [[nodiscard]] Tail find_tail(std::size_t k, std::vector<double> centre, std::size_t i, double edge) const;
  void require_optimum(std::size_t k);
  [[nodiscard]] double within_rate(std::size_t k, std::size_t r, double limit) const;
  void limit_controls(std::size_t k, const FeedbackRule& rule, std::size_t n);
  void require_contraction(std::size_t k, const FeedbackRule& rule, const Rows& x, std::size_t n) const;

  Model& model_;
  const TrainingPoints& points_;
  std::unique_ptr<Evaluator> evaluator_;
  std::size_t unbounded_ = 0;  // the times so far at which the control ran away
  bool exploded_ = false;
};

}  // namespace levyfbsde::detail
