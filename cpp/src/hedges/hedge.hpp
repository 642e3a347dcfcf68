// The hedge of one step, on a tile of paths.
#pragma once

#include <cstddef>
#include <memory>

#include "hedges/scalar_hedge.hpp"

namespace levyfbsde::detail {

struct Hedges;

/// Where the hedged step starts.
struct HedgeStart {
  std::size_t slice;
  double step;
  const double* const* functions;  // as an IncrementLayout orders them
  std::size_t n;
};

/// Joins what is known at the start of a step with its increments, into a term of mean 0.
class Hedge {
 public:
  Hedge() = default;
  Hedge(const Hedge&) = delete;
  Hedge& operator=(const Hedge&) = delete;
  virtual ~Hedge() = default;

  /// Keeps what it needs of the states, at which the evaluator stands.
  virtual void open(const HedgeStart& /*start*/, Evaluator& /*evaluator*/) {}
  virtual void close(const HedgeStart& start, const StepIncrements& noise, double* out) = 0;
  /// After `close`: the hedge's term in ΔB. Returns false in place of setting it, if Z implies that term.
  virtual bool brownian_term(const HedgeStart& /*start*/, const StepIncrements& /*noise*/, double* /*out*/) {
    return false;
  }
};

/// Each of the layout's hedged increments, times its function.
std::unique_ptr<Hedge> make_linear_hedge(const Hedges& hedges);
/// That, and the terms of second order that hold the Brownian increment along Z. They are all that there are
/// if y is a function of one linear combination.
std::unique_ptr<Hedge> make_quadratic_hedge(const Hedges& hedges, std::size_t width);
/// The linear hedge, and all terms of second order in the Brownian increments and the sums of scalar jumps.
/// It takes a gradient for each component that has noise.
std::unique_ptr<Hedge> make_hessian_hedge(const Hedges& hedges, std::size_t width);
/// Reads the slice's ScalarHedge.
std::unique_ptr<Hedge> make_scalar_hedge(const Hedges& hedges, std::size_t width);

}  // namespace levyfbsde::detail
