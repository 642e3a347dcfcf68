#include "valuation/dual.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <numeric>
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

/// The logarithm of the discount along a tile of paths.
class LogDiscount {
 public:
  LogDiscount(const Model& model, std::size_t n) : model_(model), n_(n), rows_(kRows, n) {}

  /// The paths have reached x at time k. `y` is of the size of their Y.
  void reach(std::size_t k, const double* const* x, const double* y) {
    if (!model_.problem->equation.driver) return;
    std::copy_n(rows_[kSlope], n_, rows_[kEarlier]);
    find_slope(k, x, y);
    if (k == 0) return;
    const double step = model_.step(k - 1);
    const double later = model_.level.order == 2 ? step / 2 : 0;
    combine(rows_[kSum], n_, {{1, rows_[kSum]}, {step - later, rows_[kEarlier]}, {later, rows_[kSlope]}});
  }

  double operator[](std::size_t p) const { return rows_[kSum][p]; }

 private:
  enum Row : std::uint8_t { kSum, kSlope, kEarlier, kTime, kY, kControls, kAtZero, kValue, kRows };

  /// From y = 0 and one more point. The others, with other Z and Γ, must lie on that line.
  void find_slope(std::size_t k, const double* const* x, const double* y) {
    constexpr std::array kMultiples{0.0, 1.0, 0.37, -1.7, 1e3};
    constexpr double kRounding = 1e-9;
    const Function& driver = *model_.problem->equation.driver;
    const int d = model_.problem->dimension();
    std::vector<const double*> in(driver.inputs(), rows_[kControls]);
    in[0] = rows_[kTime];
    std::copy_n(x, d, in.begin() + 1);
    in[1 + d] = rows_[kY];
    fill(rows_[kTime], n_, model_.level.grid[k]);
    const double size =
        std::transform_reduce(y, y + n_, 0.0, std::plus(), [](double v) { return std::abs(v); });
    for (const double multiple : kMultiples) {
      const double at = multiple * (size > 0 ? size / static_cast<double>(n_) : 1);
      fill(rows_[kY], n_, at);
      fill(rows_[kControls], n_, multiple == 1 ? 0 : at);
      double* f = rows_[multiple == 0 ? kAtZero : kValue];
      require(driver.attempt(in.data(), &f, n_), kUnsuitable, "cannot be read at y = ", at);
      for (std::size_t p = 0; multiple != 0 && p < n_; ++p) {
        const double change = f[p] - rows_[kAtZero][p];
        if (multiple == 1) rows_[kSlope][p] = change / at;
        const double allowed = kRounding * (std::abs(f[p]) + std::abs(rows_[kAtZero][p]));
        require(std::abs(change - (rows_[kSlope][p] * at)) <= allowed, kUnsuitable,
                "is not so at t = ", model_.level.grid[k]);
      }
    }
  }

  const Model& model_;
  std::size_t n_;
  Rows rows_;
};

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
  Ensemble outer(problem.dynamics, {&model_.level}, problem.tiling.limited_to(1));
  outer.start({seed_, Purpose::paths}, tile);
  BackwardStep backward(*hedges_, n);
  LogDiscount discount(model_, n);
  const Rows rows(2, n);
  double* value = rows[0];
  double* reward = rows[1];
  std::vector<double> forgone(n);  // the sum over the earlier times at which the rule stopped
  std::fill_n(gaps, n, -std::numeric_limits<double>::infinity());
  PathEnds ends(model_, n);
  ends.start(outer.stepper(0), n);
  for (std::size_t k = 0; k < model_.steps(); outer.advance(k), ends.follow(k++)) {
    backward.visit(k, ends.states(), n, true);
    if (!model_.centred()) backward.apply_driver(BackwardStep::Slopes::in_y);
    std::copy_n(model_.centred() ? backward.mean() : backward.y(), n, value);
    discount.reach(k, ends.states(), value);
    if (k == 0 || !model_.exercise[k]) continue;
    backward.stop(value);
    backward.evaluator.obstacle(reward);
    // No rule gains by stopping for what Y never falls below, so those times are left out.
    std::vector<std::size_t> listed;
    for (std::size_t p = 0; p < n; ++p) {
      if (ends.runs(p) && reward[p] > model_.slices[k].floor) listed.push_back(p);
    }
    const std::vector<double> values =
        going_on(k, ends.states(), listed, seed_ + (tile.first * model_.steps()) + k, control);
    for (std::size_t i = 0; i < listed.size(); ++i) {
      const std::size_t p = listed[i];
      const double gain = std::exp(discount[p]) * (reward[p] - values[i]);
      const bool stops = backward.alive()[p] == 0;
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
