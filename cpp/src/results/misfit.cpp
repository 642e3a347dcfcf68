#include "results/misfit.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "backward/policy_paths.hpp"
#include "forward/verbs/sample_moments.hpp"
#include "kernels/row_math.hpp"
#include "valuation/fresh_paths.hpp"

namespace levyfbsde::detail {
namespace {

/// Centres the row.
SampleMean average(double* row, std::size_t n) {
  const auto count = static_cast<double>(n);
  const double mean = arithmetic().sum(row, n) / count;
  combine(row, n, {{1, row}}, -mean);
  return {mean, std::sqrt(arithmetic().dot(row, row, n) / (count * (count - 1)))};
}

/// What the basis misses of the terminal function is ∫ (error of Z) dB, mostly over a last short stretch. The
/// valuation corrects only the driver's tangent, so this is what an error of that size does beyond it.
void find_bias(const Model& model, SliceReader& reader, const double* const* x, double* terminal,
               double* bias, std::size_t n) {
  const double stretch = model.level.grid.back() / 8;
  const Rows error(1, n);
  reader.evaluator.visit(model.steps(), x, n);
  reader.evaluator.terminal(terminal);
  if (model.problem->linear() || !model.problem->equation.driver) return;
  reader.evaluator.value(kValue, error[0]);
  combine(error[0], n, {{1 / std::sqrt(stretch), terminal}, {-1 / std::sqrt(stretch), error[0]}});
  reader.driver.second_difference_in_z(reader.visit(model.steps() - 1, x, n, Detail::driver).at, error[0],
                                       bias);
  combine(bias, n, {{stretch, bias}});
}

struct MisfitWorker {
  MisfitWorker(const Hedges& hedges, StreamKey key, const Tiling& tiling)
      : points(*hedges.model, &hedges, 0, key, tiling),
        fresh({&hedges}, tiling),
        reader(hedges, hedges.model->plan.valuation, tiling.tile) {}

  PolicyPaths points;
  FreshPaths fresh;
  SliceReader reader;
};

}  // namespace

Misfit measure_misfit(const Hedges& hedges, std::size_t pairs, std::uint64_t seed, const Control& control) {
  const Model& model = *hedges.model;
  const std::size_t first = 2 * model.steps() / 3;
  const std::size_t n = padded(pairs);
  const Tiling tiling = model.problem->tiling.limited_to(2 * n);
  const Rows halves(3, n);    // the two corrections, and the fitted values
  const Rows ends(2, 2 * n);  // the terminal values, and the biases
  const std::unique_ptr<Policy> policy = make_policy(model, model.plan.valuation, 1);
  if (!policy->reads_fit()) return {};
  const bool drifts = policy->drift() != nullptr;
  const StreamKey key{seed, Purpose::sampling};
  const int d = model.problem->dimension();
  PerWorker<MisfitWorker> workers(control);
  parallel_for(control, tiling.count(2 * n), [&](std::size_t index, int worker) {
    auto& [points, fresh, reader] = workers.get(worker, hedges, key, tiling);
    const Tile tile = tiling.at(index, 0, 2 * n);
    const std::size_t half = tile.n / 2;
    points.start(tile);
    for (std::size_t k = 0; k < first; ++k) points.advance(k, true);
    for (int i = 0; i < d; ++i) std::copy_n(points.x()[i], half, points.x()[i] + half);
    restart(fresh.ensemble, key, 0, tile, points.x(), d);
    fresh.run(first, model.steps(), tile.n);
    const Correction& correction = fresh.corrections[0];
    for (std::size_t i = 0; i < 2; ++i)
      std::copy_n(correction.samples() + (i * half), half, halves[i] + (tile.first / 2));
    std::copy_n(correction.first_value(), half, halves[2] + (tile.first / 2));
    find_bias(model, reader, correction.states(), ends[0] + tile.first, ends[1] + tile.first, tile.n);
    if (!drifts) return;
    // A drift gathers the paths where the value is, which hides the scale of the terminal function.
    points.start(tile);
    for (std::size_t k = 0; k < model.steps(); ++k) points.advance(k, false);
    reader.evaluator.visit(model.steps(), points.x(), tile.n);
    reader.evaluator.terminal(ends[0] + tile.first);
  });
  // A fit under a policy is of order 1, so its level is off by the bias of its steps, which is no fault of
  // the basis.
  for (std::size_t i = 0; drifts && i < 2; ++i) average(halves[i], n);
  combine(halves[0], n, {{1, halves[0], halves[1]}});
  const SampleMean square = average(halves[0], n);
  const SampleMean bias = average(ends[1], 2 * n);
  return {square,
          sample_variance(halves[2], n) + std::max(square.value, 0.0),
          {std::abs(bias.value), bias.noise},
          sample_variance(ends[0], 2 * n)};
}

}  // namespace levyfbsde::detail
