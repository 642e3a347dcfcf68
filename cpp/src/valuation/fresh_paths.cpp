#include "valuation/fresh_paths.hpp"

#include <algorithm>

namespace levyfbsde::detail {
namespace {

std::vector<const Level*> levels_of(const std::vector<const Hedges*>& hedged_models) {
  std::vector<const Level*> levels(hedged_models.size());
  std::ranges::transform(hedged_models, levels.begin(),
                         [](const Hedges* hedges) { return &hedges->model->level; });
  return levels;
}

}  // namespace

FreshPaths::FreshPaths(const std::vector<const Hedges*>& hedged_models, const Tiling& tiling)
    : ensemble(hedged_models[0]->model->problem->dynamics, levels_of(hedged_models), tiling),
      spare(std::max<std::size_t>(3, hedged_models.size()), tiling.tile) {
  const Model& finest = *hedged_models[0]->model;
  corrections.reserve(hedged_models.size());
  for (const Hedges* hedges : hedged_models) {
    const Model& model = *hedges->model;
    follows_.push_back(!corrections.empty() && !model.problem->equation.forward.intensity &&
                       model.level.shocks == finest.level.shocks && model.direct() == finest.direct() &&
                       model.local == finest.local &&
                       std::ranges::equal(model.level.measures, finest.level.measures, {},
                                          &TruncatedMeasure::truncation, &TruncatedMeasure::truncation));
    corrections.emplace_back(*hedges, finest.level, tiling.tile);
    corrections.back().increments.attach(ensemble, corrections.size() - 1, !follows_.back());
  }
}

void FreshPaths::run(std::size_t first, std::size_t last, std::size_t n) {
  for (std::size_t i = 0; i < corrections.size(); ++i) {
    corrections[i].start(first, ensemble.stepper(i), n);
    ensemble.shift(i, corrections[i].shift.rows());
  }
  const auto stopped = [&](const Correction& correction) {
    for (std::size_t p = 0; p < n; ++p) {
      if (correction.ends.runs(p)) return false;
    }
    return true;
  };
  for (std::size_t k = first; k < last; ++k) {
    ensemble.advance(k);
    corrections[0].increments.finish();
    for (std::size_t i = 1; i < corrections.size(); ++i) {
      if (follows_[i]) corrections[i].increments.absorb(corrections[0].increments);
      if ((k + 1) % ensemble.ratio(i) != 0) continue;
      corrections[i].increments.finish();
      corrections[i].step();
    }
    corrections[0].step();
    if (std::ranges::all_of(corrections, stopped)) break;
  }
  for (Correction& correction : corrections) correction.finish();
}

}  // namespace levyfbsde::detail
