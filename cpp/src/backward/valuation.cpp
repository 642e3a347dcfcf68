#include "backward/valuation.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "backward/runner.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"

namespace levyfbsde::detail {
namespace {

// A group's sums: these, then for each model its corrections and their products with every model's, and then
// for each weight of the first step its products with the surprise and their squares.
enum Place : std::uint8_t { kCount, kStrain, kModels };

void sum_up(const Runner& runner, double* sums, std::size_t n) {
  const std::vector<Track>& tracks = runner.tracks;
  const ArithmeticKernels& math = arithmetic();
  sums[kCount] = static_cast<double>(n);
  sums[kStrain] = tracks[0].strain();
  sums += kModels;
  for (const Track& track : tracks) {
    *sums++ = math.sum(track.correction(), n);
    for (const Track& other : tracks) *sums++ = math.dot(track.correction(), other.correction(), n);
  }
  for (std::size_t i = 0; i < tracks[0].first_weights().size(); ++i) {
    combine(runner.spare[0], n, {{1, tracks[0].surprise(), tracks[0].first_weights()[i]}});
    *sums++ = math.sum(runner.spare[0], n);
    *sums++ = math.dot(runner.spare[0], runner.spare[0], n);
  }
}

/// A model at (0, x0).
struct Origin {
  explicit Origin(const Guide& guide) : x(guide.model->problem->dimension(), 1), stage(guide, 1) {
    for (std::size_t i = 0; i < x.size(); ++i) x[i][0] = guide.model->problem->equation.forward.x0[i];
    stage.visit(0, x.from(), 1, true);
    stage.react(Stage::Slopes::in_y);
  }

  Rows x;
  Stage stage;
};

/// Moves a fitted value toward a noisy, unbiased one, as far as their difference stands out from that noise.
double shrink(double fitted, double unbiased, double variance) {
  const double difference = unbiased - fitted;
  return fitted + (difference * difference > variance ? difference - (variance / difference) : 0);
}

}  // namespace

Valuation::Valuation(std::vector<GuidePtr> guides, std::uint64_t seed)
    : guides_(std::move(guides)),
      key_{seed, Purpose::valuation},
      tiling_(guides_.at(0)->model->problem->tiling) {
  const std::size_t group = 16 * tiling_.strip;
  if (guides_[0]->model->problem->dimension() == 1) tiling_ = tiling_.widened(2);
  tiles_in_group_ = ceil_div(group, tiling_.tile);
}

std::size_t Valuation::width() const {
  const Layout& layout = guides_[0]->layout;
  return kModels + (guides_.size() * (1 + guides_.size())) + (2 * (layout.brownians + layout.gammas));
}

void Valuation::add(std::span<const double> sums, std::span<double> total) const {
  require(total.size() == width() && sums.size() % width() == 0, "sums must come ", width(), " to a group");
  for (std::size_t i = 0; i < sums.size(); ++i) total[i % total.size()] += sums[i];
}

std::vector<double> Valuation::sums(std::size_t first, std::size_t last, const Control& control) const {
  require(first < last && first % group() == 0, "a range of paths must begin a group of ", group(), ", got ",
          first);
  const std::size_t tiles = tiling_.count(last - first);
  std::vector<double> by_tile(tiles * width());
  std::vector<const Guide*> guides;
  for (const GuidePtr& guide : guides_) guides.push_back(guide.get());
  PerWorker<Runner> runners(control);
  parallel_for(control, tiles, [&](std::size_t index, int worker) {
    Runner& runner = runners.get(worker, guides, tiling_.limited_to(last - first));
    const Tile tile = tiling_.at(index, first, last);
    runner.ensemble.start(key_, tile);
    runner.run(0, tile.n);
    sum_up(runner, by_tile.data() + (index * width()), tile.n);
  });
  std::vector<double> by_group(ceil_div(tiles, tiles_in_group_) * width());
  for (std::size_t index = 0; index < tiles; ++index) {
    add(std::span(by_tile).subspan(index * width(), width()),
        std::span(by_group).subspan(index / tiles_in_group_ * width(), width()));
  }
  return by_group;
}

void Valuation::run(std::size_t first, std::size_t last, std::span<double> total,
                    const Control& control) const {
  const std::size_t window = group() * std::max<std::size_t>(64, std::size_t{4} * thread_count(control));
  for (; first < last; first += window) add(sums(first, std::min(last, first + window), control), total);
}

Estimate Valuation::estimate(std::span<const double> total) const {
  require(total.size() == width() && total[kCount] > 1, "an estimate needs the sums of at least 2 paths");
  if (!std::ranges::all_of(total, [](double sum) { return std::isfinite(sum); })) {
    throw NumericalError(
        "the estimate of y0 overflowed; use more steps and paths, bound the driver's slopes, or scale the "
        "terminal function down");
  }
  const double count = total[kCount];
  const std::size_t models = guides_.size();
  const auto mean = [&](std::size_t i, std::size_t j) {
    return total[kModels + (i * (1 + models)) + j] / count;
  };
  Estimate result;
  for (std::size_t i = 0; i < models; ++i) {
    result.values.push_back(Origin(*guides_[i]).stage.y()[0] + mean(i, 0));
    for (std::size_t j = 0; j < models; ++j)
      result.covariance.push_back((mean(i, 1 + j) - (mean(i, 0) * mean(j, 0))) / (count - 1));
  }
  result.strain = total[kStrain] / count;

  const Guide& guide = *guides_[0];
  const Layout& layout = guide.layout;
  Origin origin(guide);
  Stage& stage = origin.stage;
  stage.evaluator.value(Slice::kValue, stage.y());
  result.lift = result.values[0] - stage.y()[0];
  stage.y()[0] = -std::numeric_limits<double>::infinity();
  if (guide.model->exercise[0]) stage.evaluator.obstacle(stage.y());
  result.reward = stage.y()[0];

  const double* sums = total.data() + kModels + (models * (1 + models));
  const double step = guide.model->step(0);
  const auto corrected = [&](double fitted, double hedged) {
    const double change = *sums++ / (count * step);
    const double variance = ((*sums++ / (count * step * step)) - (change * change)) / (count - 1);
    // Without hedges the fresh paths are far noisier than the regression.
    return layout.hedges == 0 ? fitted : shrink(fitted, hedged + change, variance);
  };
  for (std::size_t i = 0; i < layout.brownians; ++i) result.z.push_back(corrected(stage[i][0], stage[i][0]));
  for (std::size_t j = 0; j < layout.gammas; ++j) {
    double hedged = 0;
    for (std::size_t l = 0; l < layout.powers; ++l)
      hedged += guide.rules[j].overlaps[l] * stage[layout.first_power(j) + l][0];
    result.gamma.push_back(corrected(stage[layout.first_gamma() + j][0], hedged));
  }
  return result;
}

}  // namespace levyfbsde::detail
