// One step of the state from given points, with noise of its own.
#pragma once

#include <cstddef>
#include <cstdint>

#include "backward/path_ends.hpp"
#include "backward/restart.hpp"
#include "backward/shift.hpp"
#include "hedges/increments.hpp"

namespace levyfbsde::detail {

/// A slice regresses one step, so the points from which that starts need not lie on paths that take it. They
/// may reach further than paths do, none need have left the domain, and the step may follow a shift that was
/// fitted after they were drawn.
struct FreshStep {
  FreshStep(const Hedges& hedges, const Tiling& tiling)
      : model(*hedges.model),
        ensemble(model.problem->dynamics, {&model.level}, tiling),
        increments(hedges, model.level, tiling.tile, false),
        shift(model, tiling.tile),
        ends(model, tiling.tile) {
    increments.attach(ensemble, 0, true);
    ensemble.shift(0, shift.rows());
  }

  /// Takes step k from x.
  void take(std::size_t k, std::uint64_t seed, Tile tile, const double* const* x) {
    restart(ensemble, {seed, Purpose::fitting}, k, tile, x, model.problem->dimension());
    ends.start(ensemble.stepper(0), tile.n);
    increments.begin(model.step(k), tile.n);
    ensemble.advance(k);
    increments.finish();
    ends.follow(k);
  }

  const Model& model;
  Ensemble ensemble;
  Increments increments;
  Shift shift;
  PathEnds ends;
};

}  // namespace levyfbsde::detail
