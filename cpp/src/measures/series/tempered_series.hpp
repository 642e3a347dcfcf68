// The series of gamma, tempered stable and exponential jumps.
#pragma once

#include "measures/mixture.hpp"

namespace levyfbsde::detail {

/// A series for exp(-e) / e^(1 + alpha) on e > 0, with 0 <= alpha < 2. At alpha = 0 Rosiński's series does
/// not exist, and Bondesson's, which is also a random cap on each term, takes its place.
RepresentationPtr tempered_series(double alpha, Series series);

/// The finite measure exp(-e) on e > 0.
RepresentationPtr exponential_jumps();

/// ∫ (exp(iue) - 1 - iue) exp(-e) / e^(1 + alpha) de, for 0 <= alpha < 2 or alpha = -1.
Complex tempered_exponent(double alpha, Complex u);

}  // namespace levyfbsde::detail
