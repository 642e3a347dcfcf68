// What the families that are made of gamma, tempered stable or exponential tails have in common.
#pragma once

#include <vector>

#include "measures/series/tempered_series.hpp"

namespace levyfbsde::detail {

/// weight exp(-rate |e|) / |e|^(1 + alpha), on the side of zero that the sign of `rate` gives.
/// At alpha = -1 the weight is the mass instead.
struct Tail {
  double weight;
  double rate;
};

/// The sum of the tails, each sampled by `source`. `mean` is E L_1 of the textbook process.
Measure from_tails(const RepresentationPtr& source, double alpha, const std::vector<Tail>& tails,
                   double mean);

// Each refuses a series that its family lacks.
RepresentationPtr gamma_series(Series series);
RepresentationPtr stable_series(double alpha, Series series);

}  // namespace levyfbsde::detail
