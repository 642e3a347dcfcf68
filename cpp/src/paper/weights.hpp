// The paper's Z_k = E[Y_(k+1) ΔB | X_k] / Δt and Γ_k = E[Y_(k+1) ΔM | X_k] / Δt.
#pragma once

#include <cstddef>
#include <vector>

#include "hedges/hedges.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

/// Sets a response for each function that is regressed on a weight: Z, the hedges against jumps, and Γ.
///
/// `change` is Y_(k+1) less a function of X_k and less a hedge. The first leaves those means as they are, and
/// takes most of their noise. What the second takes off follows from its `coefficients`, and is put back.
inline void weigh(const Hedges& hedges, const double* change, const double* const* increments,
                  const double* const* coefficients, double step, double* const* responses, std::size_t n) {
  const IncrementLayout& layout = hedges.layout;
  std::vector<Term> terms;
  for (std::size_t row = 0; row < hedges.model->plan.regressed; ++row) {
    double weight = 1;
    if (row >= layout.brownians && row < layout.first_gamma()) {
      const JumpRule& rule = hedges.rules[row - layout.brownians];
      weight = rule.variance > 0 ? rule.scale * rule.scale / rule.variance : 0;
    }
    terms.assign(1, {weight / step, change, increments[row]});
    hedges.add_implied(row, coefficients, terms);
    combine(responses[row], n, terms);
  }
}

}  // namespace levyfbsde::detail
