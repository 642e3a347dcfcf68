#include "results/misfit.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "backward/restart.hpp"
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

double variance(double* row, std::size_t n) {
  return std::pow(average(row, n).noise, 2) * static_cast<double>(n);
}

/// What the basis misses of the terminal function is ∫ (error of Z) dB, mostly over a last short stretch. The
/// valuation corrects only the driver's tangent, so this is what an error of that size does beyond it.
void find_bias(const Hedges& hedges, const double* const* x, double* terminal, double* bias, std::size_t n) {
  const Model& model = *hedges.model;
  const double stretch = model.level.grid.back() / 8;
  BackwardStep backward(hedges, n);
  const Rows error(1, n);
  backward.evaluator.visit(model.steps(), x, n);
  backward.evaluator.terminal(terminal);
  if (model.problem->linear() || !model.problem->equation.driver) return;
  backward.evaluator.value(Slice::kValue, error[0]);
  combine(error[0], n, {{1 / std::sqrt(stretch), terminal}, {-1 / std::sqrt(stretch), error[0]}});
  backward.visit(model.steps() - 1, x, n, true);
  backward.bend_in_z(error[0], bias);
  combine(bias, n, {{stretch, bias}});
}

/// Sets |Z|², and the driver's mean change when Z moves either way by its own size.
void find_curvature(const Hedges& hedges, const double* const* x, double* square, double* bend,
                    std::size_t n) {
  BackwardStep backward(hedges, n);
  const Rows size(1, n);
  backward.visit(hedges.model->steps() - 1, x, n, true);
  for (std::size_t i = 0; i < hedges.layout.brownians; ++i)
    combine(square, n, {{1, square}, {1, backward[i], backward[i]}});
  for (std::size_t p = 0; p < n; ++p) size[0][p] = std::sqrt(square[p]);
  backward.bend_in_z(size[0], bend);
}

}  // namespace

Misfit measure_misfit(const Hedges& hedges, std::size_t pairs, std::uint64_t seed, const Control& control) {
  const Model& model = *hedges.model;
  const std::size_t first = 2 * model.steps() / 3;
  const std::size_t n = padded(pairs);
  const Tiling tiling = model.problem->tiling.limited_to(2 * n);
  const Rows halves(3, n);    // the two corrections, and the fitted values
  const Rows ends(4, 2 * n);  // the terminal values, the biases, and the rows of find_curvature
  const std::vector<double> start = model.problem->start().x;
  PerWorker<FreshPaths> workers(control);
  parallel_for(control, tiling.count(2 * n), [&](std::size_t index, int worker) {
    FreshPaths& fresh = workers.get(worker, std::vector{&hedges}, tiling);
    const Tile tile = tiling.at(index, 0, 2 * n);
    const std::size_t half = tile.n / 2;
    fresh.ensemble.start({seed, Purpose::sampling}, tile);
    if (model.shifted) {
      if (first > 0) fresh.run(0, first, tile.n);
    } else {
      for (std::size_t k = 0; k < first; ++k) fresh.ensemble.advance(k);
    }
    const Rows states(start.size(), tile.n);
    for (std::size_t i = 0; i < start.size(); ++i) fill(states[i], half, start[i]);
    copy_running(fresh.ensemble, half, half, states);
    for (std::size_t i = 0; i < start.size(); ++i) std::copy_n(states[i], half, states[i] + half);
    restart(fresh.ensemble, {seed, Purpose::sampling}, 0, tile, states.from(), model.problem->dimension());
    fresh.run(first, model.steps(), tile.n);
    const Correction& correction = fresh.corrections[0];
    for (std::size_t i = 0; i < 2; ++i)
      std::copy_n(correction.samples() + (i * half), half, halves[i] + (tile.first / 2));
    std::copy_n(correction.first_value(), half, halves[2] + (tile.first / 2));
    find_bias(hedges, correction.ends.states(), ends[0] + tile.first, ends[1] + tile.first, tile.n);
    if (model.problem->superlinear)
      find_curvature(hedges, correction.ends.states(), ends[2] + tile.first, ends[3] + tile.first, tile.n);
    if (!model.shifted || model.problem->equation.forward.domain) return;
    // A shift gathers the paths where the value is, which hides the scale of the terminal function.
    fresh.ensemble.start({seed, Purpose::sampling}, tile);
    fresh.ensemble.shift(0, nullptr);
    for (std::size_t k = 0; k < model.steps(); ++k) fresh.ensemble.advance(k);
    Evaluator evaluator(model, tile.n);
    evaluator.visit(model.steps(), fresh.ensemble.x(), tile.n);
    evaluator.terminal(ends[0] + tile.first);
  });
  // A shifted fit is of order 1, so its level is off by the bias of its steps, which is no fault of the
  // basis.
  for (std::size_t i = 0; model.shifted && i < 2; ++i) average(halves[i], n);
  combine(halves[0], n, {{1, halves[0], halves[1]}});
  const SampleMean square = average(halves[0], n);
  const SampleMean bias = average(ends[1], 2 * n);
  const double squares = arithmetic().sum(ends[2], 2 * n);
  return {square,
          variance(halves[2], n) + std::max(square.value, 0.0),
          {std::abs(bias.value), bias.noise},
          variance(ends[0], 2 * n),
          squares > 0 ? std::abs(arithmetic().sum(ends[3], 2 * n)) / squares : 0};
}

}  // namespace levyfbsde::detail
