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
void find_bias(const Model& model, SliceReaders& readers, const double* const* x, double* const* terminal,
               double* const* bias, std::size_t n) {
  const double stretch = model.level.grid.back() / 8;
  const Rows errors(readers.size(), n);
  Evaluator& evaluator = readers[0].evaluator;
  evaluator.visit(model.steps(), x, n);
  evaluator.solutions(terminal);
  if (model.problem->linear() || !model.problem->equation.driver) return;
  evaluator.values(kValue, errors.from());
  for (std::size_t i = 0;
       const SliceValues& values : readers.visit(model.steps() - 1, x, n, Detail::driver)) {
    combine(errors[i], n, {{1 / std::sqrt(stretch), terminal[i]}, {-1 / std::sqrt(stretch), errors[i]}});
    readers[i].driver.second_difference_in_z(values.at, errors[i], bias[i]);
    combine(bias[i], n, {{stretch, bias[i]}});
    ++i;
  }
}

struct MisfitWorker {
  MisfitWorker(const Hedges& hedges, StreamKey key, const Tiling& tiling)
      : points(*hedges.model, &hedges, 0, key, tiling),
        fresh({&hedges}, tiling),
        readers(hedges, hedges.model->plan.valuation, tiling.tile) {}

  PolicyPaths points;
  FreshPaths fresh;
  SliceReaders readers;
};

}  // namespace

std::vector<Misfit> measure_misfit(const Hedges& hedges, std::size_t pairs, std::uint64_t seed,
                                   const Control& control) {
  const Model& model = *hedges.model;
  const std::size_t first = 2 * model.steps() / 3;
  const std::size_t n = padded(pairs);
  const Tiling tiling = model.problem->tiling.limited_to(2 * n);
  const std::size_t count = model.problem->components();
  const Rows all_halves(3 * count, n);  // for each component: the two corrections, and the fitted values
  const Rows ends(2 * count, 2 * n);    // the terminal values, and then the biases
  const std::unique_ptr<Policy> policy = make_policy(model, model.plan.valuation, 1);
  if (!policy->reads_fit()) return std::vector<Misfit>(count);
  const bool drifts = policy->drift() != nullptr;
  const StreamKey key{seed, Purpose::sampling};
  const int d = model.problem->dimension();
  PerWorker<MisfitWorker> workers(control);
  parallel_for(control, tiling.count(2 * n), [&](std::size_t index, int worker) {
    auto& [points, fresh, readers] = workers.get(worker, hedges, key, tiling);
    const Tile tile = tiling.at(index, 0, 2 * n);
    const std::size_t half = tile.n / 2;
    points.start(tile);
    for (std::size_t k = 0; k < first; ++k) points.advance(k, true);
    for (int i = 0; i < d; ++i) std::copy_n(points.x()[i], half, points.x()[i] + half);
    restart(fresh.ensemble, key, 0, tile, points.x(), d);
    fresh.run(first, model.steps(), tile.n);
    const Correction& correction = fresh.corrections[0];
    for (std::size_t c = 0; c < count; ++c) {
      double* const* halves = all_halves.from(3 * c);
      for (std::size_t i = 0; i < 2; ++i)
        std::copy_n(correction.samples(c) + (i * half), half, halves[i] + (tile.first / 2));
      std::copy_n(correction.first_value(c), half, halves[2] + (tile.first / 2));
    }
    const auto rows =
        transformed(std::span(ends.from(), ends.size()), [&](double* row) { return row + tile.first; });
    find_bias(model, readers, correction.states(), rows.data(), rows.data() + count, tile.n);
    if (!drifts) return;
    // A drift gathers the paths where the value is, which hides the scale of the terminal function.
    points.start(tile);
    for (std::size_t k = 0; k < model.steps(); ++k) points.advance(k, false);
    readers[0].evaluator.visit(model.steps(), points.x(), tile.n);
    readers[0].evaluator.solutions(rows.data());
  });
  return transformed(iota(static_cast<int>(count)), [&](std::size_t c) -> Misfit {
    double* const* halves = all_halves.from(3 * c);
    // A fit under a policy is of order 1, so its level is off by the bias of its steps, which is no fault of
    // the basis.
    for (std::size_t i = 0; (drifts || model.problem->feedback) && i < 2; ++i) average(halves[i], n);
    combine(halves[0], n, {{1, halves[0], halves[1]}});
    const SampleMean square = average(halves[0], n);
    const SampleMean bias = average(ends[count + c], 2 * n);
    return {square,
            sample_variance(halves[2], n) + std::max(square.value, 0.0),
            {std::abs(bias.value), bias.noise},
            sample_variance(ends[c], 2 * n)};
  });
}

}  // namespace levyfbsde::detail
