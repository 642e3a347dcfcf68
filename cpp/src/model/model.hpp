// The fitted functions of a solution, and the record in which they are saved.
#pragma once

#include <cstddef>
#include <limits>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "feedback/feedback_rule.hpp"
#include "forward/level.hpp"
#include "model/features.hpp"
#include "model/plan.hpp"
#include "regression/space_specification.hpp"

namespace levyfbsde::detail {

inline constexpr int kMostRichness = 6;

/// The fitted functions at one time t_k.
struct Slice {
  /// Whether Z and Γ are among its functions. If not, they are derived from one of those.
  [[nodiscard]] bool holds_z() const { return functions.size() > kZ; }
  [[nodiscard]] LearnedPtr learned() const { return features ? features->learned : nullptr; }
  /// The functions of a component, or of the mixture.
  [[nodiscard]] const std::vector<Coefficients>& of(std::size_t component) const {
    return component < components.size() ? components[component] : functions;
  }
  std::vector<Coefficients>& of(std::size_t component) {
    return component < components.size() ? components[component] : functions;
  }
  /// Sets `functions` from those of the components, if there are any.
  void mix(const Problem& problem);
  /// With its learned features and its scales.
  void write_space(Writer& writer) const;

  SpacePtr space;
  /// Those of the model's features that the space reads, or null for all.
  std::shared_ptr<const Features> features;
  std::vector<Coefficients> functions;
  std::vector<std::vector<Coefficients>> components;  // none for a scalar
  /// In one dimension, the scale of x and the range of its sample.
  Scale state;
  FeedbackScales scales;  // empty without feedback
  /// A bound that Y never falls below, so that stopping for no more than that gains nothing.
  double floor = -std::numeric_limits<double>::infinity();
  /// The widest range of the responses, at this time or a later one.
  double span = std::numeric_limits<double>::infinity();
  /// The share of the running paths that leave the domain in the next step. It guides a search, and is not
  /// saved.
  double leaving = 0;
};

/// What a fit leaves: all that is saved, or sent to another process.
struct Model {
  /// The plan sets the level's order and shocks.
  Model(ProblemPtr problem, Plan plan, Level level, Features features, SpaceSpecification basis);
  /// `features` is the basis's own function, if it was not traced.
  static std::shared_ptr<Model> read(const ProblemPtr& problem, const FunctionPtr& features,
                                     std::span<const double> record);
  [[nodiscard]] std::vector<double> write() const;

  /// The same functions under a plan that a survey has amended.
  [[nodiscard]] std::shared_ptr<Model> under(const Survey& survey) const;

  [[nodiscard]] std::size_t steps() const { return level.steps(); }
  [[nodiscard]] double step(std::size_t k) const { return level.grid[k + 1] - level.grid[k]; }
  /// What is due at grid time k.
  [[nodiscard]] std::span<const Schedule::Occurrence> due(std::size_t k) const {
    return problem->dynamics.schedule.due(k > 0 ? level.grid[k - 1] : -1, level.grid[k]);
  }
  /// Whether a state outside the domain at grid time k has stopped.
  [[nodiscard]] bool monitored(std::size_t k) const;
  /// Whether Y, Z, Γ and the driver are the same just before time k as just after it.
  [[nodiscard]] bool continuous(std::size_t k) const {
    return k > 0 && k < steps() && !exercise[k] && !breaks[k];
  }
  [[nodiscard]] std::size_t functions() const { return kZ + plan.regressed; }
  /// Of a problem with feedback.
  [[nodiscard]] const Hamiltonian& hamiltonian(bool instantaneous = false) const;

  ProblemPtr problem;
  Plan plan;
  Level level;
  Features features;
  SpaceSpecification basis;
  int richness = 0;
  std::string description;            // of the basis, in words
  std::size_t paths = 0;              // that it was fitted on
  std::vector<bool> exercise;         // for each grid time, whether the obstacle applies
  std::vector<bool> exercise_before;  // the same just before its events, where it has any
  std::vector<bool> breaks;           // and whether a coefficient steps
  std::vector<Slice> slices;          // for each grid time; the last is the terminal function's projection
};

using ModelPtr = std::shared_ptr<const Model>;

/// Makes the features that some terms read, once for each set of them. Null stands for all.
class FeatureSubsets {
 public:
  explicit FeatureSubsets(const Model& model) : model_(model) {}

  /// With the `learned` ones of their time, unless that is null.
  std::shared_ptr<const Features> of(const std::vector<const TermForm*>& terms, const LearnedPtr& learned);
  std::shared_ptr<const Features> of(const Space& space, const LearnedPtr& learned);
  /// Reads what `Slice::write_space` wrote.
  void read_space(Slice& slice, Reader& reader);

 private:
  const Model& model_;
  std::map<std::vector<bool>, std::shared_ptr<const Features>> known_;
};

}  // namespace levyfbsde::detail
