// The features: the functions of (t, x) that are regressed on.
#pragma once

#include <cstdint>

#include "functions/derivative.hpp"
#include "functions/graph.hpp"
#include "model/problem.hpp"
#include "regression/learned_features.hpp"

namespace levyfbsde::detail {

/// The functions of (t, x) that are regressed on: expressions, and then users' functions that were not
/// traced. The last expressions may be zeros that hold the places of learned features.
class Features {
 public:
  /// Saved solutions store these flags.
  enum Extra : std::uint8_t { kNone = 0, kGiven = 1, kTerminal = 2, kObstacle = 4, kLearned = 8 };

  /// `given` is the basis's own function, which is needed if `extras` names it.
  Features(const Problem& problem, Graph expressions, int extras, const FunctionPtr& given);
  static Features read(const Problem& problem, const FunctionPtr& given, Reader& reader);
  void write(Writer& writer) const;

  /// The same, but those that are not `used` give 0 and cost nothing.
  [[nodiscard]] Features only(const Problem& problem, const std::vector<bool>& used) const;

  [[nodiscard]] int count() const { return function->outputs(); }
  /// Whether each time has learned features, and the place of the first.
  [[nodiscard]] bool learns() const { return (extras_ & kLearned) != 0; }
  [[nodiscard]] int first_learned() const { return first_learned_; }
  [[nodiscard]] bool is_component(int feature) const;

  FunctionPtr function;
  bool plain = false;               // whether they are x itself
  bool defined_everywhere = false;  // within the bounds, as far as the fit knows
  FunctionPtr gradient;             // from (t, x) and a gradient in the features, to the gradient in x
  Moved jumped;                     // after a jump of each measure
  LearnedPtr learned;               // of one time; those three leave it out

 private:
  FunctionPtr expressions_;
  int extras_;
  int first_learned_;
  FunctionPtr given_;
};

}  // namespace levyfbsde::detail
