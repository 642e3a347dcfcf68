// How many terms a run needs, and how many it can afford.
#include <algorithm>
#include <cmath>
#include <iomanip>

#include "measures/mixture.hpp"
#include "measures/truncated.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

// Terms on one path: what is spent freely, and what is spent if the accuracy cannot be had for less.
constexpr double kCheapTerms = 1e3;
constexpr double kDearTerms = 1e5;
// Over a short horizon, or with little tempering, the variance comes from rare jumps, and overstates the
// width of a typical path.
constexpr double kLeastTerms = 8;

// The estimates below hold for a function that varies on the scale of a standard deviation. These margins
// allow for kinks and narrower features.
constexpr double kDropMargin = 100;
constexpr double kGaussianMargin = 20;

}  // namespace

double default_truncation(const Measure& measure, double horizon, double accuracy, bool gaussian) {
  require_positive("T", horizon);
  require_positive("accuracy", accuracy);
  const Mixture& mixture = *measure.mixture();
  const double length = mixture.allocation().length();
  // Any n keeps a finite measure whole; its own rate is the one that says what the run costs.
  if (length == 0) return mixture.components().empty() ? 1 : mixture.moment(0);
  if (length * horizon <= 4 * kLeastTerms) return length;

  const double variance = typical_variance(measure, horizon);
  if (variance == 0) return std::min(kLeastTerms / horizon, length);
  const double deviation = std::sqrt(variance * horizon);
  // The first terms of the Edgeworth series that the truncation gets wrong.
  const auto error = [&](double n) {
    if (!gaussian) return mixture.moment(2, Part::discarded, n) / variance / 2;
    const double fourth = mixture.moment(4, Part::discarded, n) / variance / deviation / deviation;
    if (std::isinf(fourth)) return fourth;
    // Cauchy and Schwarz bound the third moment of vector sizes.
    const double third = mixture.sizes()
                             ? std::sqrt(fourth * mixture.moment(2, Part::discarded, n) / variance)
                             : mixture.signed_moment(3, Part::discarded, n) / variance / deviation;
    const double of_changes =
        mixture.changes() && n > 0 ? mixture.changes()(3, n, true) / variance / deviation : 0;
    return (std::max(std::abs(third), of_changes) / 6) + (fourth / 24);
  };
  const double cheap = kCheapTerms / horizon;
  double n = least_truncation(error, accuracy / (gaussian ? kGaussianMargin : kDropMargin), cheap, 0.01);
  const bool hopeless =
      !gaussian && std::ranges::any_of(mixture.components(), [](const Component& component) {
        return component.source->traits().index >= 1;
      });
  if (n == cheap && !hopeless && error(n) > accuracy) {
    n = least_truncation(error, accuracy, kDearTerms / horizon, 0.01);
    // Lost variance shows in a result, but a Brownian motion in the place of large jumps would not.
    require(!gaussian || error(n) <= std::max(accuracy, 0.01), "even at ", kDearTerms,
            " terms a path this series discards jumps that are too large for a Brownian motion to replace: "
            "use the inverse series, or choose a truncation");
  }
  if (gaussian || has_gaussian_limit(measure)) n = std::max(n, kLeastTerms / horizon);
  n = std::max(n, 1e-3 / horizon);
  return std::min(n > 4 ? std::ceil(n) : n, length);
}

void require_feasible(double terms, double truncation) {
  constexpr double kMostTerms = 5e12;
  constexpr double kSecondsPerTerm = 1e-8;  // to draw a term and step over it
  const double days = terms * kSecondsPerTerm / 86400;
  require(
      terms <= kMostTerms, std::setprecision(3), "truncation = ", truncation, " needs ", terms,
      " series terms in all, which would take about ", days > 730 ? days / 365 : days,
      days > 730 ? " years" : " days",
      " on one core: lower the truncation or the paths, or let a Brownian motion replace the small jumps");
}

}  // namespace levyfbsde::detail
