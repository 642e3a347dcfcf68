#include "backward/runner.hpp"

#include <algorithm>

namespace levyfbsde::detail {
namespace {

std::vector<const Level*> levels_of(const std::vector<const Guide*>& guides) {
  std::vector<const Level*> levels(guides.size());
  std::ranges::transform(guides, levels.begin(), [](const Guide* guide) { return &guide->model->level; });
  return levels;
}

}  // namespace

Runner::Runner(const std::vector<const Guide*>& guides, const Tiling& tiling)
    : ensemble(guides[0]->model->problem->dynamics, levels_of(guides), tiling),
      spare(1, tiling.tile),
      steps_(guides[0]->model->steps()) {
  const Model& finest = *guides[0]->model;
  tracks.reserve(guides.size());
  for (const Guide* guide : guides) {
    const Model& model = *guide->model;
    follows_.push_back(!tracks.empty() && model.direct() == finest.direct() && model.local == finest.local &&
                       std::ranges::equal(model.level.drivers, finest.level.drivers, {}, &Driver::truncation,
                                          &Driver::truncation));
    tracks.emplace_back(*guide, finest.level, tiling.tile);
    if (!follows_.back()) ensemble.listen(tracks.back().increments);
  }
}

void Runner::run(std::size_t first, std::size_t n) {
  for (std::size_t i = 0; i < tracks.size(); ++i) tracks[i].start(first, ensemble.x(i), n);
  for (std::size_t k = first; k < steps_; ++k) {
    ensemble.advance(k);
    tracks[0].increments.finish();
    for (std::size_t i = 1; i < tracks.size(); ++i) {
      if (follows_[i]) tracks[i].increments.absorb(tracks[0].increments);
      if ((k + 1) % ensemble.ratio(i) != 0) continue;
      tracks[i].increments.finish();
      tracks[i].step(ensemble.x(i));
    }
    tracks[0].step(ensemble.x());
  }
}

}  // namespace levyfbsde::detail
