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

/// What a fit alone says of the solution at (0, x0).
struct Origin {
  explicit Origin(const Hedges& hedges);

  std::vector<double> fitted;  // Y, Z and Γ
  std::vector<double> base;    // what the samples of each are added to
  double growth = 1;           // of Z and Γ, from the mean after the first step
  double surface;              // the fitted function Y
  double reward = -std::numeric_limits<double>::infinity();
};

Origin::Origin(const Hedges& hedges) {
  const Model& model = *hedges.model;
  const IncrementLayout& layout = hedges.layout;
  const Start start = model.problem->start();
  const Rows rows(start.x.size() + 1, 1);
  double* out = rows[start.x.size()];
  for (std::size_t i = 0; i < start.x.size(); ++i) rows[i][0] = start.x[i];
  SliceReader reader(hedges, model.plan.valuation, 1);
  Evaluator& evaluator = reader.evaluator;
  if (start.outside) {
    base.resize(1 + layout.brownians + layout.gammas);
    evaluator.visit(0, rows.from(), 1);
    evaluator.outside.put_boundary(evaluator.inputs(), base.data(), 1);
    fitted = base;
    surface = base[0];
    // One who may stop at any time can still do so on the boundary itself.
    model.problem->dynamics.clearance->evaluate(evaluator.inputs(), &out, 1);
    if (out[0] < 0 || !model.exercise[0] || !model.problem->equation.exercise.empty()) return;
    evaluator.obstacle(out);
    reward = out[0];
    return;
  }
  const SliceValues values = reader.visit(0, rows.from(), 1, Detail::exact);
  const Flow early = reader.flow_early(0, reader.driver.linearise(values.at, Slopes::in_y), values.at.y);
  if (model.plan.exact_steps) growth = early.growth[0];
  base = fitted = {reader.going_on(values, early)[0]};
  for (std::size_t i = 0; i < layout.brownians + layout.gammas; ++i) {
    std::vector<Term> implied;  // the paths bring their own for Γ
    if (i < layout.brownians) hedges.add_implied(i, values.functions, implied);
    combine(out, 1, implied);
    base.push_back(out[0] * (model.plan.function == model.plan.hedged_function ? growth : 1));
    fitted.push_back(values.functions[layout.argument(i)][0] * (model.plan.function == kMean ? growth : 1));
  }
  evaluator.value(kValue, out);
  surface = out[0];
  for (const bool before : {false, true}) {
    if (!(before ? model.exercise_before : model.exercise)[0]) continue;
    for (std::size_t i = 0; before && i < start.x.size(); ++i)
      rows[i][0] = model.problem->equation.forward.x0[i];
    evaluator.obstacle(out);
    reward = std::max(reward, out[0]);
  }
}

/// The outputs are the errors of Y, with the hedges as controls; those of Z and Γ times the first step; and
/// the weights' variance.
SampleMoments measure_tile(const FreshPaths& paths, std::size_t n) {
  const std::deque<Correction>& corrections = paths.corrections;
  const std::size_t arguments = corrections[0].first_weights().size();
  SampleMoments moments(2 + arguments, 2 * corrections.size(), true);
  std::vector<double*> rows;
  for (const Correction& correction : corrections)
    rows.insert(rows.end(), {correction.samples(), correction.hedge_sum()});
  for (std::size_t q = 0; q <= arguments; ++q) {
    for (std::size_t m = 0; q > 0 && m < corrections.size(); ++m) {
      combine(paths.spare[m], n, {{1, corrections[m].residual_sum(), corrections[m].first_weights()[q - 1]}});
      if (q > corrections[m].brownians())
        combine(paths.spare[m], n,
                {{1, paths.spare[m]}, {1, corrections[m].first_gamma(q - 1 - corrections[m].brownians())}});
      rows[2 * m] = paths.spare[m];
      rows[(2 * m) + 1] = nullptr;
    }
    if (moments.measure(q, rows, n)) refuse_overflow();
  }
  moments.means[(1 + arguments) * rows.size()] = corrections[0].weight_variance() / static_cast<double>(n);
  return moments;
}

/// Moves the first model's fitted values of some quantities toward the noisy, unbiased ones, as far as their
/// differences together stand out from that noise (James and Stein).
std::vector<double> shrink(const StartEstimate& estimate, std::size_t models, std::size_t first,
                           std::size_t count, bool trusted) {
  constexpr std::size_t kFewEntries = 3;  // which are judged one by one
  constexpr double kChance = 3;           // deviations of the sum of the squared noises
  const auto difference = [&](std::size_t q) {
    return estimate.means[q * models] - estimate.fitted[q * models];
  };
  const auto variance = [&](std::size_t q) { return estimate.covariances[q * models * models]; };
  double size = 0;
  double chance = 0;
  for (std::size_t q = first; q < first + count; ++q) {
    size += difference(q) * difference(q);
    chance += variance(q) * (1 + (kChance * std::sqrt(2 / static_cast<double>(count))));
  }
  std::vector<double> values;
  for (std::size_t q = first; q < first + count; ++q) {
    if (count <= kFewEntries) size = difference(q) * difference(q), chance = variance(q);
    values.push_back(estimate.fitted[q * models] +
                     (trusted && size > chance ? difference(q) * (1 - (chance / size)) : 0));
  }
  return values;
}

}  // namespace

void refuse_overflow() {
  throw NumericalError(
      "the estimate of y0 overflowed; use more steps and paths, bound the driver's slopes, or scale the "
      "terminal function down");
}

Valuation::Valuation(std::vector<HedgesPtr> hedged_models, std::uint64_t seed, std::size_t points)
    : hedged_models_(std::move(hedged_models)),
      key_{seed, Purpose::valuation, points},
      tiling_(hedged_models_.at(0)->model->problem->tiling) {
  constexpr std::size_t kStrips = 8;  // in a group, beside whose work its moments cost little
  const std::size_t group = key_.points > 0 ? key_.points : kStrips * tiling_.strip;
  if (hedged_models_[0]->model->problem->dimension() == 1) tiling_ = tiling_.widened(2);
  tiling_ = tiling_.within(key_.points);
  tiles_in_group_ = ceil_div(group, tiling_.tile);
}

std::vector<SampleMoments> Valuation::moments(std::size_t first, std::size_t last,
                                              const Control& control) const {
  require(first < last && first % group() == 0, "a range of paths must begin a group of ", group(), ", got ",
          first);
  const std::size_t tiles = tiling_.count(last - first);
  std::vector<SampleMoments> by_tile(tiles);
  std::vector<const Hedges*> hedged_models;
  for (const HedgesPtr& hedges : hedged_models_) hedged_models.push_back(hedges.get());
  PerWorker<FreshPaths> workers(control);
  parallel_for(control, tiles, [&](std::size_t index, int worker) {
    FreshPaths& paths = workers.get(worker, hedged_models, tiling_.limited_to(last - first));
    const Tile tile = tiling_.at(index, first, last);
    paths.run_in_any_order(key_, tile);
    by_tile[index] = measure_tile(paths, tile.n);
  });
  return in_groups(by_tile, tiles_in_group_, key_.points > 0);
}

SampleMoments Valuation::run(std::size_t paths, const Control& control) const {
  constexpr std::size_t kGroups = 32;  // at a time for each thread, so that little of its time is idle
  const std::size_t window = group() * kGroups * thread_count(control);
  SampleMoments total;
  for (std::size_t first = 0; first < paths; first += window) {
    for (const SampleMoments& one : moments(first, std::min(paths, first + window), control)) total.add(one);
  }
  return total;
}

StartEstimate Valuation::estimate(const SampleMoments& total) const {
  const std::size_t models = hedged_models_.size();
  const IncrementLayout& layout = hedged_models_[0]->layout;
  const std::size_t quantities = 1 + layout.brownians + layout.gammas;
  require(total.paths > 1 && total.outputs == quantities + 1 && total.levels() == 2 * models,
          "an estimate needs the moments of at least 2 of the valuation's paths");
  if (!std::ranges::all_of(total.products, [](double sum) { return std::isfinite(sum); })) refuse_overflow();
  const SampleMoments moments = total.with_controls();
  std::vector<Origin> origins;
  for (const HedgesPtr& hedges : hedged_models_) origins.emplace_back(*hedges);
  StartEstimate result;
  for (std::size_t q = 0; q < quantities; ++q) {
    const auto unit = [&](std::size_t i) {
      return q == 0 ? 1 : hedged_models_[i]->model->step(0) / origins[i].growth;
    };
    for (std::size_t i = 0; i < models; ++i) {
      result.fitted.push_back(origins[i].fitted[q]);
      result.means.push_back(origins[i].base[q] + (moments.mean(q, i) / unit(i)));
      for (std::size_t j = 0; j < models; ++j)
        result.covariances.push_back(moments.covariance(q, i, j) / (unit(i) * unit(j)));
    }
  }
  // Without hedges the fresh paths are far noisier than the regression.
  result.z = shrink(result, models, 1, layout.brownians, layout.hedges > 0);
  result.gamma = shrink(result, models, 1 + layout.brownians, layout.gammas, layout.hedges > 0);
  result.kurtosis = moments.kurtosis(0);
  result.spread = std::sqrt(std::abs(moments.product(0, 0, 0)) / moments.paths);
  result.weight_variance = moments.mean(quantities, 0);
  result.correction = result.means[0] - origins[0].surface;
  result.reward = origins[0].reward;
  return result;
}

}  // namespace levyfbsde::detail
