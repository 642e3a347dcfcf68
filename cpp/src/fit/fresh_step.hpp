// One step of the state from given points, with noise of its own.
#pragma once

#include <cstddef>
#include <cstdint>

#include "backward/shift.hpp"
#include "forward/ensemble.hpp"
#include "hedges/increments.hpp"

namespace levyfbsde::detail {

/// A slice regresses one step, so the points from which that starts need not lie on paths that take it. They
/// may reach further than paths do, and the step may follow a shift that was fitted after they were drawn.
class FreshStep {
 public:
  FreshStep(const Hedges& hedges, const Tiling& tiling)
      : ensemble_(hedges.model->problem->dynamics, {&hedges.model->level}, tiling),
        model_(*hedges.model),
        increments(hedges, model_.level, tiling.tile, false),
        shift(model_, tiling.tile) {
    ensemble_.listen(increments);
    ensemble_.shift(0, shift.rows());
  }

  /// Takes step k from x, and returns where it ends.
  const double* const* take(std::size_t k, std::uint64_t seed, Tile tile, const double* const* x) {
    constexpr std::uint64_t kApart = 0xd1342543de82ef95ULL;  // keeps clear of the seeds that users choose
    ensemble_.start({seed + ((k + 1) * kApart), Purpose::fitting}, tile);
    for (int i = 0; i < model_.problem->dimension(); ++i) std::copy_n(x[i], tile.n, ensemble_.x()[i]);
    increments.begin(model_.step(k), tile.n);
    ensemble_.advance(k);
    increments.finish();
    return ensemble_.x();
  }

 private:
  Ensemble ensemble_;
  const Model& model_;

 public:
  Increments increments;
  Shift shift;
};

}  // namespace levyfbsde::detail
