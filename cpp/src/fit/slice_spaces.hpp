// What each slice takes from a sample of the training points: its space, the range of its state, and its
// floor.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <vector>

#include "fit/adjoint.hpp"
#include "fit/training_points.hpp"

namespace levyfbsde::detail {

/// Makes the slices' spaces from the horizon back, and keeps track of the terms that are chosen.
class SliceSpaces {
 public:
  /// `evaluator` gets room for at least `width` points.
  SliceSpaces(const Model& model, const TrainingPoints& points, std::size_t width);

  /// Whether there are terms to choose among.
  [[nodiscard]] bool optional() const { return optional_; }
  /// Slice k with all terms, for responses of that variance. `keep` must follow.
  Slice make_whole(std::size_t k, double variance);
  /// Chooses some of its terms. Returns whether one of them is new.
  bool keep(const SmoothSpace& whole, const std::vector<bool>& kept);
  /// Chooses the terms that another fit of the problem has from time k to some way before it. Its
  /// features at the horizon are the first guess.
  void take_terms(const Model& other, std::size_t k);
  /// Slice k, with the space of the chosen terms and its range.
  Slice make(std::size_t k, double variance);
  /// After `make`, the slice's floor. `least` is the least response.
  double find_floor(std::size_t k, double least);

  Evaluator evaluator;

 private:
  /// The learned features of time k, if there are any.
  const LearnedPtr& learn(std::size_t k);
  SpaceSample take_sample(std::size_t k, const Features* features, double variance);
  /// From the sample at the horizon.
  [[nodiscard]] Tails choose_tails() const;
  std::vector<double> probe(std::size_t k, const std::vector<int>& members);

  const Model& model_;
  const TrainingPoints& points_;
  FeatureSubsets subsets_;
  std::size_t size_;  // of the sample
  Evaluator prober_;
  Rows x_;                    // the sample
  std::vector<bool> chosen_;  // by form
  bool optional_;
  std::optional<Adjoint> adjoint_;
  LearnedPtr learned_;
  std::optional<std::size_t> learned_time_;
  Tails tails_ = Tails::near;
};

}  // namespace levyfbsde::detail
