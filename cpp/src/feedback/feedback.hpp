// A forward equation that reads the solution or a control, as one in which those are held over each step.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "functions/interval.hpp"
#include "levyfbsde/detail/equations.hpp"

namespace levyfbsde::detail {

/// The feedback θ lists the entries of y, Z and Γ that the forward equation reads, and then the control.
struct Feedback {
  [[nodiscard]] std::size_t size() const { return reference.size(); }
  [[nodiscard]] std::size_t coupled() const { return arguments.size(); }
  [[nodiscard]] std::size_t controlled() const { return reach.size(); }
  /// Of an entry of the control: all of its values, and those that are tried before anything is fitted.
  [[nodiscard]] Interval range(std::size_t r) const { return {controls.lower[r], controls.upper[r]}; }
  [[nodiscard]] Interval explored(std::size_t r) const;
  /// Moves each control to the nearest one that is allowed, and within `limits`.
  void admit(double* const* control, const std::vector<Interval>& limits, std::size_t n) const;

  std::vector<int> arguments;  // the places of those entries, among the y, the Z and the Γ of all components
  ControlSet controls;         // with the least and the greatest of any choices
  std::vector<double> reference;  // a θ that stands in until there is a fit
  std::vector<double> reach;      // the size of a control that moves the state by a part of its own scale
  double reach_of_y = 0;          // the same, for a scalar Y
  /// Its state is x and then θ, which nothing moves.
  ForwardEquation held;
  std::vector<FunctionPtr> integrand;  // of (t, x, change, e, θ), if it reads the control
};

using FeedbackPtr = std::shared_ptr<const Feedback>;

/// Null if the equation has none. Otherwise its forward equation and integrand are left at the reference,
/// and its driver becomes
///
///     f(t, x, y, z, Γ, u) + Σ s_r (argument_r - θ_r),
///
/// with the further inputs θ, where u counts from its reference, and s. Zeros there give the reference too.
/// Here s is the slope of the Hamiltonian in θ. So the scheme, which corrects the fit's errors to first order
/// in the driver's arguments, does the same for those in the forward equation.
FeedbackPtr separate_feedback(BackwardEquation& equation);

}  // namespace levyfbsde::detail
