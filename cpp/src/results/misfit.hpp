// Measures the error of the fitted functions, on fresh paths.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "hedges/hedges.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// A mean over paths, and its standard error.
struct SampleMean {
  double value = 0;
  double noise = 0;

  [[nodiscard]] double least() const { return value - (3 * noise); }
  /// Whether more paths are needed to tell if it passes `limit`, or by how much.
  [[nodiscard]] bool open(double limit) const { return value < 6 * noise && value + (3 * noise) > limit; }
};

/// What a model's functions miss.
struct Misfit {
  SampleMean square;        // the mean squared error of Y, two thirds of the way to the horizon
  double spread = 0;        // the variance of Y there, fitted or not
  SampleMean bias;          // the size of what the basis's error at the horizon leaves in y0, through Z
  double final_spread = 0;  // the variance of the terminal value
};

/// Runs each of `pairs` paths on twice from the same state. Their corrections are independent given that
/// state, so the mean of their product is the mean squared error. There is one for each component of Y.
std::vector<Misfit> measure_misfit(const Hedges& hedges, std::size_t pairs, std::uint64_t seed,
                                   const Control& control);

}  // namespace levyfbsde::detail
