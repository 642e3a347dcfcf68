// The characteristic exponent of a tabulated density.
#pragma once

#include <complex>
#include <span>
#include <vector>

#include "measures/series/density_table.hpp"
#include "numerics/quadrature.hpp"

namespace levyfbsde::detail {

/// The exponent of a tabulated side, by quadrature whose cost does not grow with u.
class ExponentQuadrature {
 public:
  /// The density has no narrow features between `edges`. The table must outlive this.
  ExponentQuadrature(const DensityTable& table, std::span<const double> edges);

  std::complex<double> operator()(std::complex<double> u) const;

 private:
  /// ∫ exp(w e) ν over a panel, up to where the integrand's log falls below `bar` for good.
  [[nodiscard]] std::complex<double> wave(std::complex<double> w, const Panel& panel, double bar) const;

  const DensityTable& table_;
  std::vector<Panel> panels_;
  std::vector<double> heights_;  // roughly the log of ∫ e² ν over each panel
};

}  // namespace levyfbsde::detail
