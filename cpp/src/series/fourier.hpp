#pragma once

#include <complex>
#include <span>
#include <vector>

#include "series/integration.hpp"
#include "series/profile.hpp"

namespace levyfbsde::detail {

/// The exponent of a tabulated side, by quadrature whose cost does not grow with u.
class Fourier {
 public:
  /// The density has no narrow features between `edges`. The profile must outlive this.
  Fourier(const Profile& profile, std::span<const double> edges);

  std::complex<double> operator()(std::complex<double> u) const;

 private:
  /// ∫ exp(w e) ν over a panel, up to where the integrand's log falls below `bar` for good.
  [[nodiscard]] std::complex<double> wave(std::complex<double> w, const Panel& panel, double bar) const;

  const Profile& profile_;
  std::vector<Panel> panels_;
  std::vector<double> heights_;  // roughly the log of ∫ e² ν over each panel
};

}  // namespace levyfbsde::detail
