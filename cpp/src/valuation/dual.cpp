#include "valuation/dual.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <utility>

#include "kernels/row_math.hpp"
#include "runtime/require.hpp"
#include "valuation/fresh_paths.hpp"

namespace levyfbsde::detail {
namespace {

// The noise of Q widens the gap like its variance. Inner paths are as many as this work allows a sample.
constexpr double kInnerSteps = 1e5;
constexpr std::size_t kFewestInner = 16;
constexpr std::size_t kMostInner = 2048;

constexpr const char* kUnsuitable =
    "upper_bound needs a driver that is affine in y and reads neither z nor gamma, since only then is Y the "
    "largest of the rules' means, but this one ";

/// An untraced driver shows that only in its values. They are taken at y = 0 and one more point, and at
/// others, with other Z and Γ, that must lie on that line. `y` is of the size of the paths' Y.
void require_affine(const Model& model, std::size_t k, const double* const* x, const double* y,
                    std::size_t n) {
  enum Row : std::uint8_t { kTime, kY, kControls, kAtZero, kSlope, kDriver, kRows };
  constexpr std::array kMultiples{0.0, 1.0, 0.37, -1.7, 1e3};  // of both signs, near and far
  constexpr double kRounding = 1e-9;
  const FunctionPtr& driver = model.problem->equation.driver;
  if (!driver) return;
  const int d = model.problem->dimension();
  const Rows rows(kRows, n);
  std::vector<const double*> in(driver->inputs(), rows[kControls]);
  in[0] = rows[kTime];
  std::copy_n(x, d, in.begin() + 1);
  in[1 + d] = rows[kY];
  fill(rows[kTime], n, model.level.grid[k]);
  const double size = std::sqrt(arithmetic().dot(y, y, n) / static_cast<double>(n));
  for (const double multiple : kMultiples) {
    const double at = multiple * (size > 0 ? size : 1);
    fill(rows[kY], n, at);
    fill(rows[kControls], n, multiple == 1 ? 0 : at);
    double* f = rows[multiple == 0 ? kAtZero : kDriver];
    require(driver->attempt(in.data(), &f, n), kUnsuitable, "cannot be read at y = ", at);
    for (std::size_t p = 0; multiple != 0 && p < n; ++p) {
      const double change = f[p] - rows[kAtZero][p];
      if (multiple == 1) rows[kSlope][p] = change / at;
      const double allowed = kRounding * (std::abs(f[p]) + std::abs(rows[kAtZero][p]));
      require(std::abs(change - (rows[kSlope][p] * at)) <= allowed, kUnsuitable,
              "is not so at t = ", model.level.grid[k]);
    }
  }
}

}  // namespace

DualityGap::DualityGap(HedgesPtr hedges, std::uint64_t seed)
    : hedges_(std::move(hedges)), model_(*hedges_->model), seed_(seed) {
  const Problem& problem = *model_.problem;
  require(
      problem.equation.obstacle != nullptr,
      "upper_bound is for early exercise, but the problem has no obstacle; y0 and its error bound the value");
  const FunctionPtr& driver = problem.equation.driver;
  require(!driver || driver->graph() == nullptr || !(problem.reads_z() || problem.reads_gamma()), kUnsuitable,
          "reads ", problem.reads_z() ? "z" : "gamma");
  require(std::ranges::count(model_.exercise_before, true) == 0,
          "upper_bound does not take exercise at the time of one of the events; list exercise times just "
          "before them");
  for (std::size_t k = 1; k < model_.steps(); ++k)
    steps_ahead_ += model_.exercise[k] ? model_.steps() - k : 0;
  const double steps = static_cast<double>(steps_ahead_ + 1) * std::max(problem.dimension() / 5.0, 1.0);
  inner_ = std::clamp(static_cast<std::size_t>(kInnerSteps / steps), kFewestInner, kMostInner);
}

std::vector<double> DualityGap::going_on(std::size_t k, const double* const* x,
                                         const std::vector<std::size_t>& listed, std::uint64_t seed,
                                         const Control& control) const {
  const std::size_t paths = listed.size() * inner_;
  if (paths == 0) return {};
  const Tiling tiling = model_.problem->tiling.limited_to(paths);
  std::vector<double> values(paths);
  PerWorker<FreshPaths> workers(control);
  parallel_for(control, tiling.count(paths), [&](std::size_t index, int worker) {
    FreshPaths& fresh = workers.get(worker, std::vector{hedges_.get()}, tiling);
    const Tile tile = tiling.at(index, 0, paths);
    fresh.ensemble.start({seed, Purpose::sampling}, tile);
    for (int i = 0; i < model_.problem->dimension(); ++i) {
      for (std::size_t p = 0; p < tile.n; ++p)
        fresh.ensemble.x()[i][p] = x[i][listed[(tile.first + p) / inner_]];
    }
    fresh.run(k, model_.steps(), tile.n);
    const Correction& correction = fresh.corrections[0];
    for (std::size_t p = 0; p < tile.n; ++p)
      values[tile.first + p] = correction.first_value()[p] + correction.samples()[p];
  });
  std::vector<double> means(listed.size());
  for (std::size_t p = 0; p < paths; ++p) means[p / inner_] += values[p] / static_cast<double>(inner_);
  return means;
}

void DualityGap::sample_tile(Tile tile, double* gaps, const Control& control) const {
  const Problem& problem = *model_.problem;
  const std::size_t n = tile.n;
  const Tiling tiling = problem.tiling.limited_to(1);
  Ensemble outer(problem.dynamics, {&model_.level}, tiling);
  BackwardStep step(*hedges_, model_.plan.valuation, outer, 0, nullptr, tiling.tile);
  outer.start({seed_, Purpose::paths}, tile);
  const PathEnds& ends = step.ends();
  const Rows discount(1, n);  // the product of the scheme's weights
  fill(discount[0], n, 1);
  std::vector<double> forgone(n);  // the sum over the earlier times at which the rule stopped
  std::fill_n(gaps, n, -std::numeric_limits<double>::infinity());
  std::optional departure(step.depart(0, n, true));
  for (std::size_t k = 1; departure; ++k) {
    require_affine(model_, k - 1, ends.states(), departure->value, n);
    outer.advance(k - 1);
    BackwardStep::Arrival arrival = step.arrive(std::move(*departure));
    combine(discount[0], n, {{1, discount[0], arrival.weight}});
    const std::optional<Decision> decision = arrival.decision;
    departure = step.go_on(std::move(arrival));
    if (!decision) continue;
    // No rule gains by stopping for what Y never falls below, so those times are left out.
    std::vector<std::size_t> listed;
    for (std::size_t p = 0; p < n; ++p) {
      if (ends.runs(p) && decision->reward[p] > model_.slices[k].floor) listed.push_back(p);
    }
    const std::vector<double> values =
        going_on(k, ends.states(), listed, seed_ + (tile.first * model_.steps()) + k, control);
    for (std::size_t i = 0; i < listed.size(); ++i) {
      const std::size_t p = listed[i];
      const double gain = discount[0][p] * (decision->reward[p] - values[i]);
      const bool stops = decision->alive[p] == 0;
      gaps[p] = std::max(gaps[p], forgone[p] + (stops ? 0 : gain));
      if (stops) forgone[p] -= gain;
    }
  }
  for (std::size_t p = 0; p < n; ++p) gaps[p] = std::max(gaps[p], forgone[p]);
}

std::vector<double> DualityGap::samples(std::size_t paths, const Control& control) const {
  const Tiling tiling = model_.problem->tiling.limited_to(1);
  std::vector<double> gaps(paths);
  for (std::size_t index = 0; index < tiling.count(paths); ++index) {
    const Tile tile = tiling.at(index, 0, paths);
    sample_tile(tile, gaps.data() + tile.first, control);
  }
  return gaps;
}

}  // namespace levyfbsde::detail
