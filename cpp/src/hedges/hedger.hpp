// The hedge of one step, on a tile of paths.
#pragma once

#include <cstddef>
#include <optional>

#include <vector>

#include "hedges/hedges.hpp"

namespace levyfbsde::detail {

/// Joins what is known at the start of a step with its increments, into a term of mean 0.
class Hedger {
 public:
  Hedger(const Hedges& hedges, std::size_t width);

  /// The evaluator stands at the start of the step, in slice k. `coefficients` are the layout's functions
  /// there, and must last until `close`.
  void open(std::size_t k, const Evaluator& evaluator, const double* const* coefficients, std::size_t n);
  /// After `open`, for a vector state: adds the terms of second order that hold the Brownian increment along
  /// Z. They are all that there are if y is a function of one linear combination.
  void bend(const Evaluator& evaluator, double step);
  void close(const StepIncrements& noise, double step, double* out);

 private:
  const Hedges& hedges_;
  std::size_t width_;
  std::size_t k_ = 0;
  std::size_t n_ = 0;
  const double* const* coefficients_ = nullptr;
  bool bent_ = false;
  Rows scratch_;
  // These are made when `bend` first needs them.
  std::optional<Evaluator> moved_;
  Rows states_;
  Rows along_;   // Z / |Z|
  Rows second_;  // the second derivatives along it and along each Brownian motion
  std::vector<Term> terms_;
};

}  // namespace levyfbsde::detail
