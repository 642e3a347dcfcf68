// The inverse Gaussian subordinator, which is tempered stable of index 1/2.
#include <cmath>
#include <numbers>

#include "measures/families/tempered_tails.hpp"

namespace levyfbsde::detail {
namespace {

Measure inverse_gaussian_measure(const InverseGaussian::Parameters& p) {
  require_positive("mean", p.mean);
  require_positive("shape", p.shape);
  const Tail tail{.weight = std::sqrt(p.shape / (2 * std::numbers::pi)),
                  .rate = p.shape / (2 * p.mean) / p.mean};
  return from_tails(stable_series(0.5, Series::inverse), 0.5, {tail}, p.mean);
}

}  // namespace
}  // namespace levyfbsde::detail

levyfbsde::InverseGaussian::InverseGaussian(const Parameters& parameters)
    : Measure(detail::inverse_gaussian_measure(parameters)) {}
