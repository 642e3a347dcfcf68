// The paper's backward Euler schemes, given c = E[Y_(k+1) | X_k], Z_k and Γ_k. paper/weights.hpp has those.
#pragma once

#include <cstddef>

#include "driver/integrator.hpp"

namespace levyfbsde::detail {

/// Y_k = c + Δt f(t_k, X_k, Y_k, Z_k, Γ_k), by Newton's method. It is refused where the paper's Picard
/// iteration would not contract.
class ImplicitEuler final : public Integrator {
 public:
  ImplicitEuler(const Problem& problem, std::size_t width)
      : Integrator(problem, width), driver_(problem, width) {}

  Flow follow(const Tangent& tangent, double time, const double* from, const double* const* drift) override;

 private:
  Driver driver_;
};

/// Y_k = c + Δt E[f(t_k, X_k, Y_(k+1), Z_k, Γ_k) | X_k]. The flow reads f at c, and the remainder is what f
/// has beyond its tangent there.
class ExplicitEuler final : public Integrator {
 public:
  ExplicitEuler(const Problem& problem, std::size_t width)
      : Integrator(problem, width), driver_(problem, width), states_(1 + problem.dimension(), width) {}

  Flow follow(const Tangent& tangent, double time, const double* from, const double* const* drift) override;
  [[nodiscard]] bool reads_later_value() const override { return true; }
  void add_remainder(const Tangent& tangent, double time, const double* later, double* residual) override;

 private:
  Driver driver_;
  Rows states_;  // t_k and X_k, which the paths have left when the remainder is found
};

}  // namespace levyfbsde::detail
