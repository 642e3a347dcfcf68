// The inverse Lévy measure series, for any one-sided density.
#pragma once

#include <functional>

#include "measures/series/density_table.hpp"
#include "measures/series/one_sided.hpp"
#include "numerics/chebyshev_pieces.hpp"
#include "runtime/lazy.hpp"

namespace levyfbsde::detail {

/// The inverse series of any side: the term at r is the size whose tail is r.
class InverseSeries : public OneSided {
 public:
  [[nodiscard]] double cut(double n) const override { return table().invert(n); }
  void draw(Stream& stream, double n, double scale, std::size_t count, double* u,
            double* sizes) const override;
  [[nodiscard]] bool invertible() const override { return true; }
  void invert(double n, double scale, std::size_t count, const double* u, double* sizes) const override;

 protected:
  [[nodiscard]] virtual const DensityTable& table() const = 0;

 private:
  /// log e against r, or against r / (length - r) for a finite measure, so that both ends are resolved.
  [[nodiscard]] Pieces tabulate() const;

  Lazy<Pieces> pieces_;
};

/// The inverse series of exp(log_tempering(log e)) / e^(1 + index). The tempering is constant to rounding
/// below `flat_below`, and falls like exp(-e) for large e.
RepresentationPtr inverse_series(double index, std::function<double(double)> log_tempering,
                                 double flat_below);

}  // namespace levyfbsde::detail
