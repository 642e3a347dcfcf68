// Moments and quadrature for a series of positive jumps with a known density.
#pragma once

#include <vector>

#include "measures/representation.hpp"
#include "numerics/quadrature.hpp"

namespace levyfbsde::detail {

/// A series of positive jumps whose kept and discarded parts have known densities. All is in logarithms:
/// with t = log e, ν(de) = exp(log_tempering(t) - index t) dt, so that nothing overflows however small e is.
class OneSided : public Representation {
 public:
  [[nodiscard]] double moment(double p, Part part, double n) const override;
  [[nodiscard]] Quadrature quadrature(Part part, double n, double scale, const Function* rho) const override;
  [[nodiscard]] double log_gain(double r) const override { return 2 * cut(r); }

  [[nodiscard]] virtual double log_tempering(double t) const = 0;
  /// Values of t, in order, that span the measure and between which its density has no narrow features.
  [[nodiscard]] virtual const std::vector<double>& edges() const = 0;
  /// The t about which jumps change from discarded to kept, for 0 < n < length.
  [[nodiscard]] virtual double cut(double n) const = 0;

 protected:
  /// The log of the share that `part` has of the jumps at t. By default the cut is sharp.
  [[nodiscard]] virtual double log_share(Part part, double t, double cut) const;
  /// ∫ e^p ν
  [[nodiscard]] virtual double full_moment(double p) const;

 private:
  class Piece;
};

/// centre - 2^k for k from 62 down to 0, and then whole steps up to centre + above. A power of e is an
/// exponential in t, so a few panels that double in width reach all that it has below any point.
std::vector<double> doubling_edges(double centre, int above);

}  // namespace levyfbsde::detail
