// What each slice takes from a sample of the training paths: its space, the range of its state, and its
// floor.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "fit/training_paths.hpp"

namespace levyfbsde::detail {

/// Makes the slices' spaces from the horizon back, and keeps track of the terms that are chosen.
class SliceSpaces {
 public:
  /// `evaluator` gets room for at least `width` points.
  SliceSpaces(Model& model, const TrainingPaths& training, std::size_t width);

  /// Whether there are terms to choose among.
  [[nodiscard]] bool optional() const { return optional_; }
  /// The space of all terms at time k, for responses of that variance. `keep` must follow.
  std::shared_ptr<const SmoothSpace> make_whole(std::size_t k, double variance);
  /// Chooses some of its terms. Returns whether one of them is new.
  bool keep(const SmoothSpace& whole, const std::vector<bool>& kept);
  /// Chooses the terms that another fit of the problem has from time k to some way before it.
  void imitate(const Model& like, std::size_t k);
  /// Sets the space of slice k, with the chosen terms, and its range.
  void make(std::size_t k, double variance);
  /// After `make`, sets the slice's floor. `values` are the terminal ones at the horizon.
  void find_floor(std::size_t k, const double* values);

  Evaluator evaluator;

 private:
  SpaceSample take_sample(std::size_t k, double variance);
  std::vector<double> probe(std::size_t k, const std::vector<int>& members);

  Model& model_;
  const TrainingPaths& training_;
  std::size_t size_;  // of the sample
  Evaluator prober_;
  Rows x_;                    // the sample
  std::vector<bool> chosen_;  // by form
  bool optional_;
  bool confined_;  // as in SpaceSample; only a Y that is bounded may lose its outer slopes
};

}  // namespace levyfbsde::detail
