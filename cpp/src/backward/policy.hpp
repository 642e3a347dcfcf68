// The change of measure under which paths are drawn.
#pragma once

#include <cstddef>
#include <memory>

#include "driver/driver.hpp"
#include "forward/steps/ensemble.hpp"

namespace levyfbsde::detail {

/// A change of the noise that the forward step reads. Y stays the same because the driver loses the product
/// of a drift with Z, or else because the paths carry a likelihood ratio. This one changes nothing.
class Policy {
 public:
  Policy() = default;
  Policy(const Policy&) = delete;
  Policy& operator=(const Policy&) = delete;
  virtual ~Policy() = default;

  /// Has one of the ensemble's levels follow it.
  virtual void attach(Ensemble& ensemble, std::size_t level) { ensemble.shift(level, drift()); }
  /// A row for each Brownian motion, or null. The rows stay in place, and their values hold for a step.
  [[nodiscard]] virtual const double* const* drift() const { return nullptr; }
  /// The same, if the driver pays for it.
  [[nodiscard]] virtual const double* const* drift_in_driver() const { return nullptr; }
  /// Sets the drift of the coming step. Where the driver pays for it, the tangent has all slopes.
  virtual void choose(const Tangent& /*tangent*/) {}
  /// The step's likelihood ratio, or null for 1. It turns the increments into weights for Z and Γ.
  virtual const double* likelihood_ratio(double* const* /*increments*/, std::size_t /*n*/) { return nullptr; }
  /// If not, the fitted functions are taken to be 0.
  [[nodiscard]] virtual bool reads_fit() const { return true; }
};

std::unique_ptr<Policy> make_policy(const Model& model, const Modes& modes, std::size_t width);

}  // namespace levyfbsde::detail
