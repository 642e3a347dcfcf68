#include "fit/tilt.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "forward/steps/ensemble.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kTiltPaths = 4096;
constexpr double kFewestPaying = 20;  // effective paths, on which a tilt is trusted
constexpr double kMostStray = 1e-3;   // of the payoff's mean, that may lie where a tilt thins the paths out

/// Adds up each Brownian motion's increments.
class BrownianSums final : public Listener {
 public:
  BrownianSums(const Dynamics& dynamics, std::size_t width)
      : rows(dynamics.equation.brownians, width), dynamics_(dynamics) {}

  void on_jumps(std::size_t /*channel*/, const Jumps& /*jumps*/) override {}
  void on_round(std::size_t channel, const Round& round) override {
    for (std::size_t k = 1; const int i : dynamics_.blocks[channel].brownians)
      combine(rows[i], round.n, {{1, rows[i]}, {1, round.increments[k++]}});
  }

  Rows rows;

 private:
  const Dynamics& dynamics_;
};

/// Paths whose Brownian motions end about `centre`, with `widening` times their variance. Both are in
/// deviations at the horizon, as are the rows: each motion's end, and then |payoff| times the likelihood
/// ratio.
Rows draw_ends(const Model& model, const std::vector<double>& centre, double widening, std::uint64_t seed,
               const Control& control) {
  const Problem& problem = *model.problem;
  const std::size_t count = centre.size();
  const double root = std::sqrt(model.level.grid.back());
  const Tiling tiling = problem.tiling.limited_to(kTiltPaths);
  Rows ends(count + 1, kTiltPaths);
  parallel_for(control, tiling.count(kTiltPaths), [&](std::size_t index, int /*worker*/) {
    const Tile tile = tiling.at(index, 0, kTiltPaths);
    Ensemble ensemble(problem.dynamics, {&model.level}, tiling);
    BrownianSums sums(problem.dynamics, tile.n);
    const Rows drifts(count, tile.n);
    Stream stream(seed, Purpose::sampling, index);
    for (std::size_t i = 0; i < count; ++i) {
      stream.normal(drifts[i], tile.n, std::sqrt(widening - 1) / root);
      combine(drifts[i], tile.n, {{1, drifts[i]}}, centre[i] / root);
    }
    ensemble.listen(sums);
    ensemble.shift(0, drifts.from());
    ensemble.start({seed, Purpose::fitting}, tile);
    for (std::size_t k = 0; k < model.steps(); ++k) ensemble.advance(k);
    double* weight = ends[count] + tile.first;
    if (!problem.equation.terminal->attempt(ensemble.x(), &weight, tile.n)) fill(weight, tile.n, 0);
    for (std::size_t p = 0; p < tile.n; ++p) {
      double exponent = 0;
      for (std::size_t i = 0; i < count; ++i) {
        const double end = ends[i][tile.first + p] = (sums.rows[i][p] / root) + (drifts[i][p] * root);
        exponent += (std::pow(end - centre[i], 2) / widening) - (end * end);
      }
      weight[p] = std::isfinite(weight[p]) ? std::abs(weight[p]) * std::exp(exponent / 2) : 0;
    }
  });
  return ends;
}

/// The weighted mean of the ends. Weights are first flattened until enough paths share them.
std::vector<double> mean_end(const Rows& ends, double& effective) {
  std::vector<double> weights(ends[ends.size() - 1], ends[ends.size() - 1] + kTiltPaths + kPad);
  const auto total = [&] { return arithmetic().sum(weights.data(), kTiltPaths); };
  const auto sharing = [&] {
    return total() * total() / arithmetic().dot(weights.data(), weights.data(), kTiltPaths);
  };
  effective = sharing();
  for (int round = 0; round < 8 && !(sharing() >= kFewestPaying); ++round)
    std::ranges::transform(weights, weights.begin(), [](double weight) { return std::sqrt(weight); });
  std::vector<double> mean;
  for (std::size_t i = 0; i + 1 < ends.size() && total() > 0; ++i)
    mean.push_back(arithmetic().dot(weights.data(), ends[i], kTiltPaths) / total());
  return mean;
}

bool vanishes_with_y(const Model& model) {
  const FunctionPtr& driver = model.problem->equation.driver;
  if (!driver) return true;
  const Rows rows(driver->inputs() + 1, model.steps());
  std::copy_n(model.level.grid.begin(), model.steps(), rows[0]);
  driver->evaluate(rows.from(), rows.from(driver->inputs()), model.steps());
  return arithmetic().largest_size(rows[driver->inputs()], model.steps()) == 0;
}

}  // namespace

std::vector<double> find_tilt(const Model& model, std::uint64_t seed, const Control& control) {
  constexpr int kRounds = 4;
  const Problem& problem = *model.problem;
  if (!vanishes_with_y(model)) return {};
  // The first paths spread over some ten deviations, in every direction.
  const Rows wide = draw_ends(model, std::vector<double>(problem.brownians()), 9, seed, control);
  double effective = 0;
  std::vector<double> centre = mean_end(wide, effective);
  for (int round = 1; round <= kRounds && !centre.empty() && (round == 1 || effective < 10 * kFewestPaying);
       ++round)
    centre = mean_end(draw_ends(model, centre, 1, seed + round, control), effective);
  if (centre.empty() || !(effective >= kFewestPaying)) return {};
  double stray = 0;
  const double* weights = wide[centre.size()];
  for (std::size_t p = 0; p < kTiltPaths; ++p) {
    double exponent = 0;
    for (std::size_t i = 0; i < centre.size(); ++i) exponent += centre[i] * (wide[i][p] - (centre[i] / 2));
    stray += exponent < 0 ? weights[p] : 0;
  }
  if (stray > kMostStray * arithmetic().sum(weights, kTiltPaths)) return {};
  for (double& drift : centre) drift /= std::sqrt(model.level.grid.back());
  return centre;
}

}  // namespace levyfbsde::detail
