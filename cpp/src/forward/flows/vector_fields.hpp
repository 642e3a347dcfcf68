// The motion between jumps: a drift and a diffusion that hold the compensator and the small jumps' stand-in.
#pragma once

#include <optional>
#include <vector>

#include "forward/analysis/dynamics.hpp"
#include "forward/analysis/probes.hpp"
#include "forward/level.hpp"

namespace levyfbsde::detail {

/// dy = drift(t, x) dt + diffusion(t, x) dW, where y is x, or log |x| for the components that are flagged.
struct VectorFields {
  struct Place {
    int row;
    int column;
  };

  std::vector<bool> logarithmic;
  FunctionPtr drift;
  FunctionPtr diffusion;      // the entries that are not 0
  std::vector<Place> places;  // of those entries
  int brownians = 0;
};

/// The columns are the block's Brownian motions, and then those that replace small jumps.
VectorFields between_jumps(const ForwardEquation& equation, const Block& block, const Level& level,
                           const std::vector<bool>& logarithmic);

/// A rotation in the plane of two Brownian motions.
struct Givens {
  int first;
  int second;
  double cosine;
  double sine;

  template <class Value>
  void rotate(Value& a, Value& b) const {
    const Value turned = (a * cosine) + (b * sine);
    b = (b * cosine) - (a * sine);
    a = turned;
  }
};

/// A volatility factor is a bounded component that other components' noise reads. After the rotations,
/// `factors` has their drift and all that their Brownian motions drive, and `rest` has what is left.
struct FactorSplit {
  std::vector<bool> is_factor;
  std::vector<Givens> rotations;
  VectorFields factors;
  VectorFields rest;
};

/// Nothing if there is no volatility factor. `bounded` flags the components that can reach a bound.
std::optional<FactorSplit> split_factors(const VectorFields& fields, const std::vector<bool>& bounded,
                                         const Probes& probes);

}  // namespace levyfbsde::detail
