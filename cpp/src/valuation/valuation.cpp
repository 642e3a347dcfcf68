#include "valuation/valuation.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "valuation/fresh_paths.hpp"

namespace levyfbsde::detail {
namespace {

// A group's sums: these, then for each model its corrections and their products with every model's, and then
// for each weight of the first step its products with the residual_sum and their squares.
enum Place : std::uint8_t { kCount, kWeightVariance, kModels };

void sum_up(const FreshPaths& paths, double* sums, std::size_t n) {
  const std::vector<Correction>& corrections = paths.corrections;
  const ArithmeticKernels& math = arithmetic();
  sums[kCount] = static_cast<double>(n);
  sums[kWeightVariance] = corrections[0].weight_variance();
  sums += kModels;
  for (const Correction& correction : corrections) {
    *sums++ = math.sum(correction.samples(), n);
    for (const Correction& other : corrections) *sums++ = math.dot(correction.samples(), other.samples(), n);
  }
  for (std::size_t i = 0; i < corrections[0].first_weights().size(); ++i) {
    combine(paths.spare[0], n, {{1, corrections[0].residual_sum(), corrections[0].first_weights()[i]}});
    *sums++ = math.sum(paths.spare[0], n);
    *sums++ = math.dot(paths.spare[0], paths.spare[0], n);
  }
}

/// A model at (0, x0).
struct Origin {
  explicit Origin(const Hedges& hedges) : x(hedges.model->problem->dimension(), 1), backward(hedges, 1) {
    for (std::size_t i = 0; i < x.size(); ++i) x[i][0] = hedges.model->problem->equation.forward.x0[i];
    backward.visit(0, x.from(), 1, true);
    backward.apply_driver(BackwardStep::Slopes::in_y);
  }

  Rows x;
  BackwardStep backward;
};

/// Moves a fitted value toward a noisy, unbiased one, as far as their difference stands out from that noise.
double shrink(double fitted, double unbiased, double variance) {
  const double difference = unbiased - fitted;
  return fitted + (difference * difference > variance ? difference - (variance / difference) : 0);
}

}  // namespace

Valuation::Valuation(std::vector<HedgesPtr> hedged_models, std::uint64_t seed)
    : hedged_models_(std::move(hedged_models)),
      key_{seed, Purpose::valuation},
      tiling_(hedged_models_.at(0)->model->problem->tiling) {
  const std::size_t group = 16 * tiling_.strip;
  if (hedged_models_[0]->model->problem->dimension() == 1) tiling_ = tiling_.widened(2);
  tiles_in_group_ = ceil_div(group, tiling_.tile);
}

std::size_t Valuation::width() const {
  const IncrementLayout& layout = hedged_models_[0]->layout;
  return kModels + (hedged_models_.size() * (1 + hedged_models_.size())) +
         (2 * (layout.brownians + layout.gammas));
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
  std::vector<const Hedges*> hedged_models;
  for (const HedgesPtr& hedges : hedged_models_) hedged_models.push_back(hedges.get());
  PerWorker<FreshPaths> workers(control);
  parallel_for(control, tiles, [&](std::size_t index, int worker) {
    FreshPaths& paths = workers.get(worker, hedged_models, tiling_.limited_to(last - first));
    const Tile tile = tiling_.at(index, first, last);
    paths.ensemble.start(key_, tile);
    paths.run(0, tile.n);
    sum_up(paths, by_tile.data() + (index * width()), tile.n);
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
  const std::size_t models = hedged_models_.size();
  const auto mean = [&](std::size_t i, std::size_t j) {
    return total[kModels + (i * (1 + models)) + j] / count;
  };
  Estimate result;
  for (std::size_t i = 0; i < models; ++i) {
    result.values.push_back(Origin(*hedged_models_[i]).backward.y()[0] + mean(i, 0));
    for (std::size_t j = 0; j < models; ++j)
      result.covariance.push_back((mean(i, 1 + j) - (mean(i, 0) * mean(j, 0))) / (count - 1));
  }
  result.weight_variance = total[kWeightVariance] / count;

  const Hedges& hedges = *hedged_models_[0];
  const IncrementLayout& layout = hedges.layout;
  Origin origin(hedges);
  BackwardStep& backward = origin.backward;
  backward.evaluator.value(Slice::kValue, backward.y());
  result.lift = result.values[0] - backward.y()[0];
  backward.y()[0] = -std::numeric_limits<double>::infinity();
  if (hedges.model->exercise[0]) backward.evaluator.obstacle(backward.y());
  result.reward = backward.y()[0];

  const double* sums = total.data() + kModels + (models * (1 + models));
  const double step = hedges.model->step(0);
  const auto corrected = [&](double fitted, double hedged) {
    const double change = *sums++ / (count * step);
    const double variance = ((*sums++ / (count * step * step)) - (change * change)) / (count - 1);
    // Without hedges the fresh paths are far noisier than the regression.
    return layout.hedges == 0 ? fitted : shrink(fitted, hedged + change, variance);
  };
  for (std::size_t i = 0; i < layout.brownians; ++i)
    result.z.push_back(corrected(backward[i][0], backward[i][0]));
  for (std::size_t j = 0; j < layout.gammas; ++j) {
    double hedged = 0;
    for (std::size_t l = 0; l < layout.powers; ++l)
      hedged += hedges.rules[j].overlaps[l] * backward[layout.first_power(j) + l][0];
    result.gamma.push_back(corrected(backward[layout.first_gamma() + j][0], hedged));
  }
  return result;
}

}  // namespace levyfbsde::detail
