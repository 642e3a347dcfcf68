// Y, Z and Γ from the fitted functions, on a tile of points.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <memory>
#include <vector>

#include "kernels/arithmetic.hpp"
#include "model/jump_rule.hpp"
#include "model/model.hpp"
#include "model/outside.hpp"

namespace levyfbsde::detail {

/// Rows for each measure in turn. Those that are null are not wanted.
struct JumpOutputs {
  double* const* hedges = nullptr;
  double* const* gamma = nullptr;
  double* const* slopes = nullptr;  // the projection on e of an integrand's derivative in the change
};

/// Evaluates a model's functions, and what follows from them, on up to `width` points at one grid time.
class Evaluator {
 public:
  Evaluator(const Model& model, std::size_t width, std::size_t component = kMixture);

  /// The component of Y that the calls below read, unless they give all.
  void select(std::size_t component) { outside.component = component; }

  /// Moves to the points x at time t_k. They must stay in place until the next call.
  void visit(std::size_t k, const double* const* x, std::size_t n) {
    visit(k, model_.slices[k].features.get(), x, n);
  }
  /// The same with other features than the slice's, or all if they are null.
  void visit(std::size_t k, const Features* features, const double* const* x, std::size_t n);
  /// Moves to another's points, and reads its features. Only values can then be found.
  void visit_with(const Evaluator& other);
  [[nodiscard]] const double* const* features() const { return features_.data(); }
  [[nodiscard]] std::size_t size() const { return n_; }
  /// t, and then x.
  [[nodiscard]] const double* const* inputs() const { return inputs_.data(); }

  /// One of the slice's functions.
  void value(std::size_t function, double* out);

  /// The same for all components.
  void values(std::size_t function, double* const* out);

  /// All components of Y if no action is taken: the terminal condition, or the value of going on.
  void going_on(double* const* out);
  /// Applies the obstacle and the ceiling to all components, whether or not this is an exercise time.
  Decision decide(double* const* y, double floor = -HUGE_VAL, bool links = false) {
    return decider.apply(inputs(), y, n_, floor, links);
  }
  /// All components of Y itself.
  void solutions(double* const* out);
  /// The same just before grid time k, where events and the domain may yet act on x. Unless it `decides`,
  /// an action before the events is left out. After it, only `decide` may read the visit.
  void solutions_before(std::size_t k, const double* const* x, std::size_t n, double* const* out,
                        bool decides = true);
  /// Those two for the mixture.
  void solution(double* out);
  void solution_before(std::size_t k, const double* const* x, std::size_t n, double* out);

  /// The feedback at the points, which is found on the first call of a visit.
  FeedbackRule& feedback();
  /// Set before that: whether its Hamiltonian is that of an infinitesimal step.
  bool instantaneous = false;
  /// Takes it from another, which visits the same points first.
  void share_feedback(Evaluator& source) { feedback_source_ = &source; }
  /// After `load_coefficients`: t, x and any feedback, as the forward equation's functions take them.
  [[nodiscard]] const std::vector<const double*>& state() const {
    return problem_.feedback ? state_ : inputs_;
  }
  /// Appends the feedback alone.
  void append_feedback(std::vector<const double*>& arguments) const {
    arguments.insert(arguments.end(), state().begin() + std::ssize(inputs_), state().end());
  }

  /// Evaluates a and h for the calls below. With `strict`, a value that is not finite is reported.
  void load_coefficients(bool strict);
  /// Sets the function, and returns its gradient in x.
  double* const* differentiate(std::size_t function, double* value) {
    return differentiate(coefficients(function), value);
  }
  double* const* differentiate(const Coefficients& function, double* value);
  void copy_gradient(std::size_t component, double* out) const { std::copy_n(gradient_[component], n_, out); }
  /// The function, and its gradient times a.
  void diffuse(std::size_t function, double* value, double* const* z);
  /// From the function's `value`, finds it after a jump of each measure by each of its rule's sizes.
  void land(std::size_t function, const double* value, const std::vector<JumpRule>& rules);
  /// Those of one measure. They hold only the part of the function that it moves, if that is not all.
  [[nodiscard]] const double* const* landed(std::size_t measure) const {
    return jumped_.from((measure * (1 + nodes_)) + 1);
  }
  [[nodiscard]] const double* at_rest(std::size_t measure) const { return at_rest_[measure]; }
  /// From the function's `value`, and for the hedges against vector sizes from its last gradient.
  void jump(std::size_t function, const double* value, const std::vector<JumpRule>& rules,
            const JumpOutputs& out);
  /// After `jump`, scales a curved integrand's Γ and slopes down where one step could not follow them.
  /// `resolved` is 1 where a step easily does, and falls to 0 before Γ is scaled.
  void saturate(const double* y, const double* const* z, const std::vector<JumpRule>& rules,
                const JumpOutputs& out, double* resolved);
  /// Sets a row for each component that a measure moves, to its change at a rule's node q.
  void find_moves(std::size_t measure, const JumpRule& rule, std::size_t q, double* const* moves);
  /// The term that multiplies a row by an entry of a or h.
  [[nodiscard]] Term times(const Loading& loading, const double* row, double factor = 1) const {
    return {factor * loading.value, row, loading.source < 0 ? nullptr : sources_[loading.source]};
  }

  Workspace workspace;
  Outside outside;
  Decider decider;

 private:
  [[nodiscard]] const Coefficients& coefficients(std::size_t function) const {
    return model_.slices[k_].of(outside.component)[function];
  }
  /// Calls back with rows for all components, and sets `out` to their mixture.
  template <class Find>
  void mix(double* out, const Find& find);
  /// As a FeedbackRule's Reader.
  void read_for_feedback(std::size_t k, const double* const* point, std::size_t n, bool lands,
                         double* const* out);
  /// Zeros, beyond the rule's nodes.
  void append_size(const JumpRule& rule, std::size_t q, std::vector<const double*>& arguments);
  void move_features(const std::vector<JumpRule>& rules, std::size_t q);
  /// Puts the learned features after those moves into `arguments_`, and their places into `changed_`.
  void move_learned(std::size_t measure, const double* const* moves);
  void leave_domain(std::size_t measure, const JumpRule& rule, const double* const* moves,
                    const double* value, const double* rest, double* out);
  void apply_integrand(std::size_t measure, const JumpRule& rule, double* gamma, double* slope);
  /// Adds one node to the sums that `saturate` reads. `slope` is the integrand's, in the change.
  void sum_tilt(std::size_t measure, bool first, double mass, const double* change, const double* slope);
  void hedge_vector_sizes(std::size_t measure, const JumpRule& rule, double* const* hedges);

  const Model& model_;
  const Problem& problem_;
  std::size_t width_;
  std::size_t k_ = 0;
  std::size_t n_ = 0;
  std::size_t nodes_ = 0;
  bool strict_ = false;
  bool solved_ = false;  // the feedback, at this visit
  Evaluator* feedback_source_ = nullptr;
  double* const* gradient_ = nullptr;
  const Features* used_ = nullptr;  // by the slice
  std::vector<const double*> at_rest_;
  std::vector<const double*> inputs_;
  std::vector<const double*> state_;
  std::vector<const double*> features_;
  std::vector<const double*> arguments_;
  std::vector<int> changed_;  // the features, by a jump
  std::vector<const Coefficients*> functions_;
  std::vector<Term> terms_;
  Rows own_;  // t, and a spare row
  Rows feature_rows_;
  // These are made when they are first needed.
  std::unique_ptr<LearnedFeatures::Scratch> learned_rows_;
  std::unique_ptr<Evaluator> displaced_;  // which the feedback rule moves about
  std::unique_ptr<FeedbackRule> rule_;
  Rows components_;
  Rows sources_;
  Rows sizes_;
  Rows landings_;
  Rows integrand_rows_;
  Rows tilt_sums_;
  Rows saturation_rows_;
  Rows gradients_;  // in the features, and then in x
  Rows amounts_;    // by which jumps move components, and then the features that they change
  Rows jumped_;     // by measure: the part of the function that it moves, at rest and after each jump
};

}  // namespace levyfbsde::detail
