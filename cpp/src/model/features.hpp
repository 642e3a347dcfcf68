// The features: the functions of (t, x) that are regressed on.
#pragma once

#include <cstdint>

#include "functions/derivative.hpp"
#include "functions/graph.hpp"
#include "model/problem.hpp"
#include "runtime/record.hpp"

namespace levyfbsde::detail {

/// The functions of (t, x) that are regressed on: expressions, and then users' functions that were not
/// traced.
class Features {
 public:
  /// Saved solutions store these flags.
  enum Untraced : std::uint8_t { kNone = 0, kGiven = 1, kTerminal = 2, kObstacle = 4 };

  /// `given` is the basis's own function, which is needed if `untraced` names it.
  Features(const Problem& problem, Graph expressions, int untraced, const FunctionPtr& given);
  static Features read(const Problem& problem, const FunctionPtr& given, Reader& reader);
  void write(Writer& writer) const;

  /// The same, but expressions that are not `used` give 0 and cost nothing.
  [[nodiscard]] Features only(const Problem& problem, const std::vector<bool>& used) const;

  [[nodiscard]] int count() const { return function->outputs(); }

  FunctionPtr function;
  bool plain = false;               // whether they are x itself
  bool defined_everywhere = false;  // within the bounds, as far as the fit knows
  FunctionPtr gradient;             // from (t, x) and a gradient in the features, to the gradient in x
  Moved jumped;                     // after a jump of each measure

 private:
  FunctionPtr expressions_;
  int untraced_;
  FunctionPtr given_;
};

}  // namespace levyfbsde::detail
