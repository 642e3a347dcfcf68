#include "fit/training_paths.hpp"

#include <algorithm>
#include <optional>

#include "backward/shift.hpp"
#include "forward/ensemble.hpp"
#include "hedges/increments.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

std::size_t noise_rows(const Model& model) {
  const IncrementLayout layout(model);
  return model.direct() ? layout.mean() : layout.hedges;
}

std::size_t stored_rows(const Model& model) {
  return noise_rows(model) + (model.shifted ? 2 * model.problem->brownians() : 0);
}

struct Recorder {
  Recorder(const Hedges& hedges, const Hedges* policy, const Tiling& tiling)
      : ensemble(hedges.model->problem->dynamics, {&hedges.model->level}, tiling),
        increments(hedges, hedges.model->level, tiling.tile, hedges.model->direct()),
        shift(*hedges.model, tiling.tile) {
    ensemble.listen(increments);
    if (policy != nullptr) backward.emplace(*policy, tiling.tile);
  }

  void advance(std::size_t k, std::size_t n) {
    if (backward) {
      backward->visit(k, ensemble.x(), n, false);
      backward->linearise(BackwardStep::Slopes::all);
      shift.follow(*backward, n);
    }
    ensemble.advance(k);
  }

  [[nodiscard]] const double* row(std::size_t i, std::size_t noises) const {
    if (i < noises || !backward) return increments[i];
    const std::size_t brownians = backward->brownians();
    return i < noises + brownians ? shift.rows()[i - noises] : backward->read_z()[i - noises - brownians];
  }

  Ensemble ensemble;
  Increments increments;
  Shift shift;
  std::optional<BackwardStep> backward;
};

/// A slope at (0, x0) needs paths that start around it. Each path runs the first steps of the equation for a
/// time of its own before the clock starts, which keeps it in the state's natural range. A quarter start at
/// x0 itself.
void spread_starts(Ensemble& ensemble, const std::vector<double>& x0, std::size_t steps, Tile tile) {
  const auto restart = [&](std::size_t p) {
    for (std::size_t i = 0; i < x0.size(); ++i) ensemble.x()[i][p] = x0[i];
  };
  for (std::size_t k = 0; k < steps; ++k) {
    ensemble.advance(k);
    const std::size_t turn = (k + steps - (tile.first / 4 % steps)) % steps;  // groups of four take turns
    for (std::size_t p = 4 * turn; k + 1 < steps && p < tile.n; p += 4 * steps) {
      for (std::size_t q = p; q < std::min(p + 4, tile.n); ++q) restart(q);
    }
  }
  for (std::size_t p = 0; steps > 0 && p < tile.n; p += 4) restart(p);
}

}  // namespace

std::size_t TrainingPaths::bytes(const Model& model) {
  return (sizeof(double) * model.problem->dimension()) + (sizeof(float) * stored_rows(model));
}

std::size_t TrainingPaths::burn_in(const Model& model) {
  return model.direct() ? 0
                        : std::max<std::size_t>(1, nearest(model.level.grid, model.level.grid.back() / 5));
}

TrainingPaths::TrainingPaths(const Hedges& hedges, const Hedges* policy, std::uint64_t seed,
                             std::size_t held_steps, const Control& control)
    : hedges_(hedges),
      policy_(policy),
      model_(*hedges.model),
      control_(control),
      seed_(seed),
      held_(held_steps),
      stored_(stored_rows(model_)),
      begin_(model_.steps() + 1),
      end_(begin_),
      states_(held_ * model_.problem->dimension(), model_.paths),
      increments_(held_ * stored_, model_.paths) {}

void TrainingPaths::turn_to(std::size_t k) {
  k_ = k;
  if (k >= begin_) return;
  end_ = k + 1;
  begin_ = end_ - std::min(end_, held_);
  simulate();
}

void TrainingPaths::simulate() {
  const Problem& problem = *model_.problem;
  const std::size_t d = problem.dimension();
  const Tiling tiling = problem.tiling.shared_out(model_.paths);
  const std::size_t noises = noise_rows(model_);
  PerWorker<Recorder> recorders(control_);
  parallel_for(control_, tiling.count(model_.paths), [&](std::size_t index, int worker) {
    Recorder& recorder = recorders.get(worker, hedges_, policy_, tiling);
    Ensemble& ensemble = recorder.ensemble;
    Increments& increments = recorder.increments;
    const Tile tile = tiling.at(index, 0, model_.paths);
    ensemble.start({seed_, Purpose::fitting}, tile);
    ensemble.shift(0, nullptr);
    spread_starts(ensemble, problem.equation.forward.x0, burn_in(model_), tile);
    ensemble.shift(0, recorder.shift.rows());
    for (std::size_t k = 0; k < begin_; ++k) recorder.advance(k, tile.n);
    for (std::size_t k = begin_; k < end_; ++k) {
      for (std::size_t i = 0; i < d; ++i)
        std::copy_n(ensemble.x()[i], tile.n, states_[((k - begin_) * d) + i] + tile.first);
      if (k == model_.steps()) break;
      increments.begin(model_.step(k), tile.n);
      recorder.advance(k, tile.n);
      increments.finish();
      for (std::size_t i = 0; i < stored_; ++i) {
        arithmetic().narrow(increments_[((k - begin_) * stored_) + i] + tile.first, recorder.row(i, noises),
                            tile.n);
      }
    }
  });
}

void TrainingPaths::states(std::size_t first, std::vector<const double*>& x) const {
  const std::size_t d = model_.problem->dimension();
  x.resize(d);
  for (std::size_t i = 0; i < d; ++i) x[i] = states_[((k_ - begin_) * d) + i] + first;
}

void TrainingPaths::increments(Tile tile, double* const* rows) const {
  for (std::size_t i = 0; i < stored_; ++i) {
    arithmetic().widen(rows[i], increments_[((k_ - begin_) * stored_) + i] + tile.first, tile.n);
  }
}

}  // namespace levyfbsde::detail
