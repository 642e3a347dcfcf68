#include "fit/training_points.hpp"

#include <algorithm>

#include "backward/policy_paths.hpp"
#include "fit/outer_points.hpp"

namespace levyfbsde::detail {
namespace {

/// One path in so many takes no drift, and keeps in view what the earlier fit has overlooked.
constexpr std::size_t kUnsteered = 4;

/// A slope at time 0 needs paths that start around x0. Each path runs the first steps of the equation for a
/// time of its own before the clock starts, which keeps it in the state's natural range. Groups of four take
/// turns, and the first of each starts at x0 itself.
void spread_starts(PolicyPaths& paths, Tile tile, const std::vector<double>& x0, std::size_t steps) {
  constexpr std::size_t kGroup = 4;
  const auto put_back = [&](std::size_t p) {
    for (std::size_t i = 0; i < x0.size(); ++i) paths.x()[i][p] = x0[i];
  };
  for (std::size_t k = 0; k < steps; ++k) {
    paths.advance(k, false);
    const std::size_t turn = (k + steps - (tile.first / kGroup % steps)) % steps;
    for (std::size_t p = kGroup * turn; k + 1 < steps && p < tile.n; p += kGroup * steps) {
      for (std::size_t q = p; q < std::min(p + kGroup, tile.n); ++q) put_back(q);
    }
  }
  for (std::size_t p = 0; steps > 0 && p < tile.n; p += kGroup) put_back(p);
}

}  // namespace

std::size_t TrainingPoints::burn_in(const Model& model) {
  const Times& grid = model.level.grid;
  return model.plan.burn_in > 0 ? std::max<std::size_t>(1, nearest(grid, model.plan.burn_in * grid.back()))
                                : 0;
}

TrainingPoints::TrainingPoints(const Model& model, const Hedges* fitted, std::uint64_t seed,
                               std::size_t held_steps, const Control& control)
    : model_(model),
      fitted_(fitted),
      control_(control),
      seed_(seed),
      held_(held_steps),
      // Only the automatic basis, on enough paths, has knots to spare for a wider range.
      spreads_(model.plan.outer_period > 0 &&
               std::ranges::any_of(*model.basis.forms, [](const TermForm& form) { return form.growth > 1; })),
      begin_(model.steps() + 1),
      end_(begin_),
      states_(held_ * model.problem->dimension(), model.paths) {}

void TrainingPoints::turn_to(std::size_t k) {
  k_ = k;
  if (k >= begin_) return;
  end_ = k + 1;
  begin_ = end_ - std::min(end_, held_);
  simulate();
  if (!spreads_) return;
  parallel_for(control_, end_ - begin_, [&](std::size_t i, int /*worker*/) {
    spread_outward(*model_.problem, model_.level.grid[begin_ + i], {states_[i], model_.paths},
                   model_.plan.outer_period);
  });
}

void TrainingPoints::simulate() {
  const std::vector<double> start = model_.problem->start().x;
  const std::size_t d = start.size();
  const Tiling tiling = model_.problem->tiling.shared_out(model_.paths);
  PerWorker<PolicyPaths> workers(control_);
  parallel_for(control_, tiling.count(model_.paths), [&](std::size_t index, int worker) {
    PolicyPaths& paths = workers.get(worker, model_, fitted_, kUnsteered, key(), tiling);
    const Tile tile = tiling.at(index, 0, model_.paths);
    paths.start(tile);
    spread_starts(paths, tile, start, burn_in(model_));
    for (std::size_t k = 0; k < end_; ++k) {
      for (std::size_t i = 0; k >= begin_ && i < d; ++i)
        std::copy_n(paths.x()[i], tile.n, states_[((k - begin_) * d) + i] + tile.first);
      if (k + 1 < end_) paths.advance(k, true);
    }
  });
}

void TrainingPoints::states(std::size_t first, std::vector<const double*>& x) const {
  const std::size_t d = model_.problem->dimension();
  x.resize(d);
  for (std::size_t i = 0; i < d; ++i) x[i] = states_[((k_ - begin_) * d) + i] + first;
}

}  // namespace levyfbsde::detail
