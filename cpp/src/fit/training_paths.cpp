#include "fit/training_paths.hpp"

#include <algorithm>
#include <optional>

#include "backward/backward_step.hpp"
#include "backward/restart.hpp"
#include "fit/outer_points.hpp"
#include "forward/steps/ensemble.hpp"
#include "hedges/increments.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

std::size_t stored_rows(const Model& model) {
  if (TrainingPaths::points_only(model)) return 0;
  const IncrementLayout layout(model);
  return model.direct() ? layout.mean() : layout.hedges;
}

struct Recorder {
  Recorder(const Hedges& hedges, const Hedges* policy, const Tiling& tiling, std::uint64_t seed)
      : problem(*hedges.model->problem),
        ensemble(problem.dynamics, {&hedges.model->level}, tiling),
        increments(hedges, hedges.model->level, tiling.tile, hedges.model->direct()),
        shift(policy != nullptr ? hedges.layout.brownians : 0, tiling.tile),
        shifted(1, tiling.tile),
        running(problem.equation.forward.domain ? problem.dimension() : 0, tiling.tile),
        key{seed, Purpose::fitting},
        strip(tiling.strip) {
    if (stored_rows(*hedges.model) > 0) increments.attach(ensemble, 0, true);
    if (policy == nullptr) return;
    backward.emplace(*policy, tiling.tile);
    // The others keep in view what the earlier fit has overlooked.
    for (std::size_t p = 0; p < tiling.tile; ++p) shifted[0][p] = p % 4 == 1 ? 0 : 1;
  }

  /// A slope at time 0 needs paths that start around x0. Each path runs the first steps of the equation for a
  /// time of its own before the clock starts, which keeps it in the state's natural range. A quarter start at
  /// x0 itself.
  void start(Tile given, const std::vector<double>& x0, std::size_t steps) {
    tile = given;
    turns = ~std::uint64_t{0};
    ensemble.start(key, tile);
    ensemble.shift(0, nullptr);
    for (std::size_t i = 0; i < running.size(); ++i) fill(running[i], tile.n, x0[i]);
    const auto put_back = [&](std::size_t p) {
      for (std::size_t i = 0; i < x0.size(); ++i) ensemble.x()[i][p] = x0[i];
    };
    for (std::size_t k = 0; k < steps; ++k) {
      step(k);
      const std::size_t turn = (k + steps - (tile.first / 4 % steps)) % steps;  // groups of four take turns
      for (std::size_t p = 4 * turn; k + 1 < steps && p < tile.n; p += 4 * steps) {
        for (std::size_t q = p; q < std::min(p + 4, tile.n); ++q) put_back(q);
      }
    }
    for (std::size_t p = 0; steps > 0 && p < tile.n; p += 4) put_back(p);
    ensemble.shift(0, backward ? shift.from() : nullptr);
  }

  void advance(std::size_t k) {
    if (backward) {
      backward->visit(k, ensemble.x(), tile.n, false);
      backward->linearise(BackwardStep::Slopes::all);
      for (std::size_t i = 0; i < shift.size(); ++i)
        combine(shift[i], tile.n, {{1, backward->driver()[2 + i], shifted[0]}});
    }
    step(k);
  }

  /// A path that leaves the domain goes on from another's state, so that no time runs short of points.
  void step(std::size_t k) {
    ensemble.advance(k);
    if (running.size() == 0) return;
    copy_running(ensemble, strip, tile.n, running);
    restart(ensemble, key, --turns, tile, running.from(), problem.dimension());
  }

  const Problem& problem;
  Ensemble ensemble;
  Increments increments;
  Rows shift;
  Rows shifted;  // 1 for the paths that take it
  Rows running;
  std::optional<BackwardStep> backward;
  StreamKey key;
  std::size_t strip;
  Tile tile{};
  std::uint64_t turns = 0;  // they count down, and those of fresh steps up
};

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
  // Only the automatic basis, on enough paths, has knots to spare for a wider range.
  const auto grows = [](const TermForm& form) { return form.growth > 1; };
  if (!model_.scalar() || std::ranges::none_of(*model_.basis.forms, grows)) return;
  parallel_for(control_, end_ - begin_, [&](std::size_t i, int /*worker*/) {
    spread_outward(*model_.problem, model_.level.grid[begin_ + i], {states_[i], model_.paths});
  });
}

void TrainingPaths::simulate() {
  const Problem& problem = *model_.problem;
  const std::size_t d = problem.dimension();
  const Tiling tiling = problem.tiling.shared_out(model_.paths);
  const std::vector<double> start = problem.start().x;
  PerWorker<Recorder> recorders(control_);
  parallel_for(control_, tiling.count(model_.paths), [&](std::size_t index, int worker) {
    Recorder& recorder = recorders.get(worker, hedges_, policy_, tiling, seed_);
    Ensemble& ensemble = recorder.ensemble;
    Increments& increments = recorder.increments;
    const Tile tile = tiling.at(index, 0, model_.paths);
    recorder.start(tile, start, burn_in(model_));
    for (std::size_t k = 0; k < begin_; ++k) recorder.advance(k);
    for (std::size_t k = begin_; k < end_; ++k) {
      for (std::size_t i = 0; i < d; ++i)
        std::copy_n(ensemble.x()[i], tile.n, states_[((k - begin_) * d) + i] + tile.first);
      if (k == model_.steps()) break;
      if (stored_ > 0) increments.begin(model_.step(k), tile.n);
      recorder.advance(k);
      if (stored_ > 0) increments.finish();
      for (std::size_t i = 0; i < stored_; ++i) {
        arithmetic().narrow(increments_[((k - begin_) * stored_) + i] + tile.first, increments[i], tile.n);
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
