// The general description of one measure's jumps: a change c(t, x, e), at the rate λ(t, x) ν(de).
#pragma once

#include <optional>
#include <vector>

#include "functions/expression.hpp"
#include "levyfbsde/detail/equations.hpp"

namespace levyfbsde::detail {

/// x has the components of one block, and e one entry for each component of the measure's sizes.
struct JumpTerm {
  std::vector<int> moved;  // the components that c may change
  FunctionPtr change;      // from (t, x, e) to their changes
  FunctionPtr intensity;   // of (t, x); null stands for 1
  FunctionPtr sampler;     // from a series term and a mark to e; null if e is the term

  [[nodiscard]] int sizes() const { return sampler ? sampler->outputs() : 1; }
  /// c at the size that a series term and its mark stand for. `point` is (t, x).
  [[nodiscard]] Expressions drawn(Composer& composer, Expressions point, const Expression& term,
                                  const Expression& mark) const;
  /// The components that c or λ reads.
  [[nodiscard]] std::vector<int> reads() const;
  /// The same within a block, which holds all that it moves and reads. `places` are the components' there.
  [[nodiscard]] JumpTerm within(const std::vector<int>& components, const std::vector<int>& places) const;
};

/// One for each measure, over all components, however the equation states them. Only the first `moving` of
/// those may jump.
std::vector<JumpTerm> jump_terms(const ForwardEquation& equation, std::optional<int> moving = {});

}  // namespace levyfbsde::detail
