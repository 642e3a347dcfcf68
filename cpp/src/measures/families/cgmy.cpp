// The CGMY process: a tempered stable tail on each side.
#include <cmath>

#include "measures/families/tempered_tails.hpp"
#include "numerics/special_functions.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

Measure cgmy_measure(const CGMY::Parameters& p) {
  require_positive("C", p.C);
  require_positive("G", p.G);
  require_positive("M", p.M);
  require(p.Y >= 0 && p.Y < 2, "Y must be at least 0 and below 2, got ", p.Y);
  // C Γ(1 - Y) (M^(Y - 1) - G^(Y - 1)), without its pole at Y = 1
  const double mean =
      p.C * std::tgamma(2 - p.Y) * std::pow(p.M, p.Y - 1) * expm1_over(p.Y - 1, std::log(p.G / p.M));
  return from_tails(stable_series(p.Y, p.series), p.Y, {{p.C, p.M}, {p.C, -p.G}}, mean);
}

}  // namespace
}  // namespace levyfbsde::detail

levyfbsde::CGMY::CGMY(const Parameters& parameters) : Measure(detail::cgmy_measure(parameters)) {}
