#include "forward/analysis/probes.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/row_math.hpp"
#include "kernels/stream.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kProbes = 16;
constexpr std::size_t kProbesInTime = 128;  // where the coefficients read t

void evaluate_or_nan(const Function& function, const double* const* in, const Rows& out, std::size_t n) {
  if (function.attempt(in, out.from(), n)) return;
  for (std::size_t j = 0; j < out.size(); ++j) fill(out[j], n, NAN);
}

}  // namespace

Probes::Probes(const ForwardEquation& equation, const Block& block, const Level& level)
    : block_(block),
      n_(block.reads_time ? kProbesInTime : kProbes),
      points_(1 + block.dimension(), 2 * n_),
      spreads_(block.dimension()) {
  // Half of the times are even, and half follow the grid, which is dense where a coefficient steps.
  const double horizon = equation.horizon;
  for (std::size_t p = 0; p < n_; ++p) {
    const double share = (static_cast<double>(p) + 0.5) / static_cast<double>(n_);
    const auto k = static_cast<std::size_t>(share * static_cast<double>(level.steps()));
    points_[0][p] = p % 2 == 0 ? share * horizon : (level.grid[k] + level.grid[k + 1]) / 2;
  }
  for (int i = 0; i < block.dimension(); ++i) fill(points_[1 + i], n_, equation.x0[block.components[i]]);

  std::vector<Rows> outputs;
  std::vector<const double*> sources;
  for (const FunctionPtr& function : block.functions) {
    const Rows& rows = outputs.emplace_back(evaluate(*function));
    sources.insert(sources.end(), rows.from(), rows.from(rows.size()));
  }
  const auto add_variance = [&](const Entry& entry, double rate) {
    const double square =
        entry.source < 0
            ? entry.value * entry.value
            : arithmetic().dot(sources[entry.source], sources[entry.source], n_) / static_cast<double>(n_);
    if (std::isfinite(square * rate)) spreads_[entry.row] += horizon * rate * square;
  };
  for (const Entry& entry : block.diffusion) add_variance(entry, 1);
  for (const Entry& entry : block.jump)
    add_variance(entry, typical_variance(equation.levy[block.measures[entry.column]], horizon));
  for (std::size_t j = 0; j < block.general.size(); ++j)
    add_spread(block.general[j], *level.measures[block.measures[j]].series, horizon);

  Stream stream(0, Purpose::sampling, 0);
  for (int i = 0; i < block.dimension(); ++i) {
    const double x0 = equation.x0[block.components[i]];
    const Support& support = block.supports[i];
    double& spread = spreads_[i];
    spread = spread > 0 ? std::sqrt(spread) : (x0 != 0 ? std::abs(x0) / 2 : 1);
    double* x = points_[1 + i];
    stream.normal(x, n_, spread);
    for (std::size_t p = 0; p < n_; ++p) {
      const double from = p < 2 ? x0 : equation.start_of(p)[block.components[i]];
      const double moved = p < 2 ? from
                                 : (support.proportional && from != 0
                                        ? from * std::exp(std::clamp(x[p] / std::abs(from), -3.0, 3.0))
                                        : from + x[p]);
      x[p] = support.bounds.holds(moved) ? moved : (from + (9 * support.bounds.clamp(moved))) / 10;
    }
  }
  for (std::size_t row = 0; row < points_.size(); ++row) std::copy_n(points_[row], n_, points_[row] + n_);
}

/// The variance of some jumps from x0.
void Probes::add_spread(const JumpTerm& term, const Truncated& series, double horizon) {
  constexpr std::size_t kDraws = Truncated::kMostTerms;
  Composer composer(2);
  Expressions point{horizon / 2};
  for (int i = 0; i < block_.dimension(); ++i) point.emplace_back(points_[1 + i][0]);
  Expressions squares = term.drawn(composer, point, composer.input(0), composer.input(1));
  const Expression rate = term.intensity ? composer.call(term.intensity, point)[0] : 1;
  for (Expression& square : squares)
    square = apply(Op::gate, apply(Op::not_equal, composer.input(0), 0), square * square * rate);
  const Rows draws(2, kDraws);
  const Rows values(squares.size(), kDraws);
  Stream stream(0, Purpose::sampling, 1);
  series.draw(stream, kDraws, draws[0], nullptr);
  stream.uniform(draws[1], kDraws);
  evaluate_or_nan(*composer.compile("jump", squares), draws.from(), values, kDraws);
  for (std::size_t m = 0; m < values.size(); ++m) {
    const double variance = horizon * series.rate() * arithmetic().sum(values[m], kDraws) / kDraws;
    if (variance > 0 && std::isfinite(variance)) spreads_[term.moved[m]] += variance;
  }
}

Rows Probes::evaluate(const Function& function) const {
  Rows out(function.outputs(), n_);
  evaluate_or_nan(function, points_.from(), out, n_);
  return out;
}

std::vector<std::vector<Dependence>> Probes::dependence(const Function& function,
                                                        const std::vector<bool>& logarithmic) const {
  constexpr double kNudge = 1e-6;  // of the way to the next probe
  const Graph* traced = function.graph();
  std::vector<std::vector<int>> readers(block_.dimension());
  if (traced != nullptr) {
    const auto inputs = traced->dependence();
    for (int j = 0; j < function.outputs(); ++j) {
      for (const int input : inputs[j]) {
        if (input > 0) readers[input - 1].push_back(j);
      }
    }
  }
  const Rows before = evaluate(function);
  const Rows after(function.outputs(), 2 * n_);
  const Rows moved(1, 2 * n_);
  std::vector<const double*> arguments(points_.from(), points_.from(points_.size()));
  std::vector<std::vector<Dependence>> result(function.outputs());
  for (int i = 0; i < block_.dimension(); ++i) {
    if (!function.reads(1 + i)) continue;
    checkpoint();
    // A short move gives the slope, and a long one also finds a function that is flat in places.
    const double* x = points_[1 + i];
    for (std::size_t p = 0; p < n_; ++p) {
      moved[0][n_ + p] = x[(p + 2) % n_];
      moved[0][p] = x[p] + (kNudge * (moved[0][n_ + p] - x[p]));
    }
    arguments[1 + i] = moved[0];
    evaluate_or_nan(function, arguments.data(), after, 2 * n_);
    arguments[1 + i] = x;
    for (const int j : traced != nullptr ? readers[i] : iota(function.outputs())) {
      Dependence found{i};
      bool changes = traced != nullptr;
      for (std::size_t p = 0; p < n_; ++p) {
        const double slope =
            (after[j][p] - before[j][p]) / (moved[0][p] - x[p]) * (logarithmic[i] ? x[p] : 1);
        if (std::isfinite(slope)) found = {i, std::min(found.least, slope), std::max(found.greatest, slope)};
        changes = changes || after[j][n_ + p] != before[j][p];
      }
      if (changes) result[j].push_back(found);
    }
  }
  return result;
}

}  // namespace levyfbsde::detail
