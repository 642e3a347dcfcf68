#include "valuation/valuation.hpp"

#include <algorithm>
#include <cmath>
#include <iterator>
#include <tuple>
#include <utility>

#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "valuation/fresh_paths.hpp"

namespace levyfbsde::detail {
namespace {

/// The place of a component's entry among the quantities, as a Coupling counts entries.
std::size_t quantity_of(const Hedges& hedges, std::size_t component, std::size_t entry) {
  const std::size_t count = hedges.model->problem->components();
  const std::size_t brownians = hedges.layout.brownians;
  if (entry == 0) return component;
  if (entry <= brownians) return count + (component * brownians) + entry - 1;
  return (count * (1 + brownians)) + (component * hedges.layout.gammas) + entry - 1 - brownians;
}

/// What a fit alone says of the solution at (0, x0).
struct Origin {
  explicit Origin(const Hedges& hedges);

  // By quantity.
  std::vector<double> fitted;
  std::vector<double> base;     // what the samples are added to
  std::vector<double> unit;     // and by what they are divided
  std::vector<double> surface;  // the fitted function Y, by component
};

Origin::Origin(const Hedges& hedges) {
  const Model& model = *hedges.model;
  const IncrementLayout& layout = hedges.layout;
  const Start start = model.problem->start();
  const Rows rows(start.x.size() + 1, 1);
  double* out = rows[start.x.size()];
  for (std::size_t i = 0; i < start.x.size(); ++i) rows[i][0] = start.x[i];
  SliceReaders readers(hedges, model.plan.valuation, 1);
  const std::size_t entries = layout.brownians + layout.gammas;
  fitted = base = std::vector<double>(readers.size() * (1 + entries));
  unit.assign(base.size(), 1);
  for (std::size_t c = 0; start.outside && c < readers.size(); ++c) {
    Evaluator& evaluator = readers[c].evaluator;
    evaluator.visit(0, rows.from(), 1);
    evaluator.outside.put_boundary(evaluator.inputs(), &base[c], 1);
    surface.push_back(fitted[c] = base[c]);
  }
  if (start.outside) return;
  for (std::size_t c = 0; const SliceValues& values : readers.visit(0, rows.from(), 1, Detail::exact)) {
    SliceReader& reader = readers[c];
    const Flow early = reader.flow_early(0, reader.driver.linearise(values.at, Slopes::in_y), values.at.y);
    const double growth = model.plan.exact_steps ? early.growth[0] : 1;  // from the mean after the first step
    base[c] = fitted[c] = reader.going_on(values, early)[0];
    for (std::size_t i = 0; i < entries; ++i) {
      const std::size_t q = quantity_of(hedges, c, 1 + i);
      std::vector<Term> implied;  // the paths bring their own for Γ
      if (i < layout.brownians) hedges.add_implied(i, values.functions, implied);
      combine(out, 1, implied);
      base[q] = out[0] * (model.plan.function == model.plan.hedged_function ? growth : 1);
      fitted[q] = values.functions[layout.argument(i)][0] * (model.plan.function == kMean ? growth : 1);
      unit[q] = model.step(0) / growth;
    }
    reader.evaluator.value(kValue, out);
    surface.push_back(out[0]);
    ++c;
  }
}

/// The outputs are the errors of Y, with the hedges as controls; those of Z and Γ times the first step; and
/// the weights' variance.
SampleMoments measure_tile(const Hedges& hedges, const FreshPaths& paths, std::size_t n) {
  const std::deque<Correction>& corrections = paths.corrections;
  const std::size_t count = hedges.model->problem->components();
  const std::size_t entries = 1 + hedges.layout.brownians + hedges.layout.gammas;
  SampleMoments moments((count * entries) + 1, 2 * corrections.size(), true);
  std::vector<double*> rows(2 * corrections.size());
  for (std::size_t c = 0; c < count; ++c) {
    for (std::size_t entry = 0; entry < entries; ++entry) {
      for (std::size_t m = 0; m < corrections.size(); ++m) {
        if (entry > 0) corrections[m].sample_argument(c, entry - 1, paths.spare[m]);
        rows[2 * m] = entry > 0 ? paths.spare[m] : corrections[m].samples(c);
        rows[(2 * m) + 1] = entry > 0 ? nullptr : corrections[m].hedge_sum(c);
      }
      if (moments.measure(quantity_of(hedges, c, entry), rows, n)) refuse_overflow();
    }
  }
  moments.means[count * entries * rows.size()] = corrections[0].weight_variance() / static_cast<double>(n);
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

void act_at_start(const Model& model, double* const* y, std::size_t n) {
  const Problem& problem = *model.problem;
  const Start start = problem.start();
  const Rows rows(2 + start.x.size(), n);  // t, x and the clearance
  Decider decider(*problem.obstacles, problem.dimension(), n);
  const auto move_to = [&](const std::vector<double>& x) {
    for (std::size_t i = 0; i < x.size(); ++i) fill(rows[1 + i], n, x[i]);
    return rows.from();
  };
  if (start.outside) {
    // One who may stop at any time can still do so on the boundary itself.
    problem.dynamics.clearance->evaluate(move_to(start.x), rows.from(rows.size() - 1), 1);
    if (rows[rows.size() - 1][0] < 0 || !problem.equation.exercise.empty()) return;
  }
  if (model.exercise[0]) decider.apply(move_to(start.x), y, n, -HUGE_VAL, false);
  if (model.exercise_before[0] && !start.outside)
    decider.apply(move_to(problem.equation.forward.x0), y, n, -HUGE_VAL, false);
}

Valuation::Valuation(std::vector<HedgesPtr> hedged_models, std::uint64_t seed, std::size_t points)
    : hedged_models_(std::move(hedged_models)),
      key_{seed, Purpose::valuation, points},
      tiling_(hedged_models_.at(0)->model->problem->tiling) {
  constexpr std::size_t kStrips = 8;  // in a group, beside whose work its moments cost little
  const std::size_t group = key_.points > 0 ? key_.points : kStrips * tiling_.strip;
  const Problem& problem = *hedged_models_[0]->model->problem;
  if (problem.dimension() == 1 && problem.components() == 1) tiling_ = tiling_.widened(2);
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
    by_tile[index] = measure_tile(*hedged_models[0], paths, tile.n);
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
  const Model& model = *hedged_models_[0]->model;
  const std::size_t count = model.problem->components();
  const std::size_t quantities = count * (1 + layout.brownians + layout.gammas);
  require(total.paths > 1 && total.outputs == quantities + 1 && total.levels() == 2 * models,
          "an estimate needs the moments of at least 2 of the valuation's paths");
  if (!std::ranges::all_of(total.products, [](double sum) { return std::isfinite(sum); })) refuse_overflow();
  const SampleMoments moments = total.with_controls();
  std::vector<Origin> origins;
  for (const HedgesPtr& hedges : hedged_models_) origins.emplace_back(*hedges);
  StartEstimate result;
  for (std::size_t q = 0; q < quantities; ++q) {
    const auto unit = [&](std::size_t i) { return origins[i].unit[q]; };
    for (std::size_t i = 0; i < models; ++i) {
      result.fitted.push_back(origins[i].fitted[q]);
      result.means.push_back(origins[i].base[q] + (moments.mean(q, i) / unit(i)));
      for (std::size_t j = 0; j < models; ++j)
        result.covariances.push_back(moments.covariance(q, i, j) / (unit(i) * unit(j)));
    }
  }
  for (std::size_t c = 0; c < count; ++c) {
    for (const auto& [out, first, entries] : {std::tuple(&result.z, std::size_t{1}, layout.brownians),
                                              {&result.gamma, 1 + layout.brownians, layout.gammas}}) {
      // Without hedges the fresh paths are far noisier than the regression.
      std::ranges::copy(
          shrink(result, models, quantity_of(*hedged_models_[0], c, first), entries, layout.hedges > 0),
          std::back_inserter(*out));
    }
    result.kurtosis.push_back(moments.kurtosis(c));
    result.spread.push_back(std::sqrt(std::abs(moments.product(c, 0, 0)) / moments.paths));
    result.correction.push_back(result.means[c * models] - origins[0].surface[c]);
  }
  result.weight_variance = moments.mean(quantities, 0);
  const Rows reward(1, 1);
  reward[0][0] = -HUGE_VAL;
  if (model.problem->obstacles->stops) act_at_start(model, reward.from(), 1);
  result.reward = reward[0][0];
  return result;
}

}  // namespace levyfbsde::detail
