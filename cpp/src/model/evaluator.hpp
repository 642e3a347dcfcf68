// Y, Z and Γ from the fitted functions, on a tile of points.
#pragma once

#include <cstddef>
#include <vector>

#include "kernels/arithmetic.hpp"
#include "model/jump_rule.hpp"
#include "model/model.hpp"

namespace levyfbsde::detail {

/// Evaluates the obstacle, and reports a value that is neither finite nor -infinity.
void evaluate_obstacle(const Problem& problem, const double* const* inputs, double* out, std::size_t n);

/// Evaluates a model's functions, and what follows from them, on up to `width` points at one grid time.
class Evaluator {
 public:
  Evaluator(const Model& model, std::size_t width);

  /// Moves to the points x at time t_k. They must stay in place until the next call.
  void visit(std::size_t k, const double* const* x, std::size_t n);
  [[nodiscard]] const double* const* features() const { return features_.data(); }
  /// t, and then x.
  [[nodiscard]] const double* const* inputs() const { return inputs_.data(); }

  /// One of the slice's functions.
  void value(std::size_t function, double* out);

  /// It may be -infinity, where one cannot stop.
  void obstacle(double* out);
  void terminal(double* out);
  /// Y itself: the terminal condition, or the greater of going on and stopping.
  void solution(double* out);

  /// Evaluates a and h for the calls below. With `strict`, a value that is not finite is reported.
  void load_coefficients(bool strict);
  /// Sets the function, and returns its gradient in x.
  const double* const* differentiate(std::size_t function, double* value);
  /// The function, and its gradient times a.
  void diffuse(std::size_t function, double* value, double* const* z);
  /// From the function's `value`, finds it after a jump of each measure by each of its rule's sizes.
  void land(std::size_t function, const double* value, const std::vector<JumpRule>& rules);
  /// Those of one measure. They hold only the part of the function that it moves, if that is not all.
  [[nodiscard]] const double* const* landed(std::size_t measure) const {
    return jumped_.from((measure * (1 + nodes_)) + 1);
  }
  [[nodiscard]] const double* at_rest(std::size_t measure) const { return at_rest_[measure]; }
  /// From the function's `value`: for each measure its rule's hedges, and unless `gamma` is null Γ.
  void jump(std::size_t function, const double* value, const std::vector<JumpRule>& rules,
            double* const* hedges, double* const* gamma);
  /// The term that multiplies a row by an entry of a or h.
  [[nodiscard]] Term times(const Loading& loading, const double* row, double factor = 1) const {
    return {factor * loading.value, row, loading.source < 0 ? nullptr : sources_[loading.source]};
  }

  Workspace workspace;

 private:
  void move_features(const std::vector<JumpRule>& rules, std::size_t q);

  const Model& model_;
  const Problem& problem_;
  std::size_t width_;
  std::size_t k_ = 0;
  std::size_t n_ = 0;
  std::size_t nodes_ = 0;
  const Features* used_ = nullptr;  // by the slice
  std::vector<const double*> at_rest_;
  std::vector<const double*> inputs_;
  std::vector<const double*> features_;
  std::vector<const double*> arguments_;
  std::vector<Term> terms_;
  Rows own_;  // t, and a spare row
  Rows feature_rows_;
  // These are made when they are first needed.
  Rows sources_;
  Rows gradients_;  // in the features, and then in x
  Rows amounts_;    // by which jumps move components, and then the features that they change
  Rows jumped_;     // by measure: the part of the function that it moves, at rest and after each jump
};

}  // namespace levyfbsde::detail
