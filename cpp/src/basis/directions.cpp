#include "basis/directions.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "forward/ensemble.hpp"
#include "functions/derivative.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

double dot(const std::vector<double>& a, const std::vector<double>& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

/// Returns the length that it had, or 0 if it has no direction.
double normalise(std::vector<double>& weights) {
  const double length = std::sqrt(dot(weights, weights));
  if (!std::isnormal(length)) return 0;
  for (double& weight : weights) weight /= length;
  return length;
}

}  // namespace

Directions::Directions(const Problem& problem, const Level& level, std::uint64_t seed, const Control& control)
    : problem_(problem), n_(1024), inputs_(1 + problem.dimension(), n_) {
  fill(inputs_[0], n_, level.grid.back());
  const Tiling tiling = problem.tiling.limited_to(n_);
  PerWorker<Ensemble> ensembles(control);
  parallel_for(control, tiling.count(n_), [&](std::size_t index, int worker) {
    Ensemble& ensemble = ensembles.get(worker, problem.dynamics, std::vector{&level}, tiling);
    const Tile tile = tiling.at(index, 0, n_);
    ensemble.start({seed, Purpose::fitting}, tile);
    for (std::size_t k = 0; k < level.steps(); ++k) ensemble.advance(k);
    for (int i = 0; i < problem.dimension(); ++i)
      std::copy_n(ensemble.x()[i], tile.n, inputs_[1 + i] + tile.first);
  });
}

Direction Directions::steepest(const FunctionPtr& function) const {
  const int d = problem_.dimension();
  const Rows rows(2 + d, n_);
  with_gradient(function, function->inputs() - d)
      ->evaluate(inputs_.from(1 + d - function->inputs()), rows.from(), n_);
  double* along = rows[1 + d];
  std::vector<double> squares(d);
  for (int i = 0; i < d; ++i) squares[i] = arithmetic().dot(rows[1 + i], rows[1 + i], n_);
  // Power iteration on the gradients' second moments, from the component that matters most.
  Direction direction{std::vector<double>(d), 0};
  direction.weights[std::ranges::max_element(squares) - squares.begin()] = 1;
  for (int round = 0; round < 12; ++round) {
    std::vector<Term> terms(d);
    for (int i = 0; i < d; ++i) terms[i] = {direction.weights[i], rows[1 + i]};
    combine(along, n_, terms);
    for (int i = 0; i < d; ++i) direction.weights[i] = arithmetic().dot(rows[1 + i], along, n_);
    direction.share = normalise(direction.weights) / std::accumulate(squares.begin(), squares.end(), 0.0);
    if (!(direction.share > 0)) return {};
  }
  return direction;
}

std::vector<double> Directions::deviations(const Function& function) const {
  const Rows rows(function.outputs(), n_);
  function.evaluate(inputs_.from(), rows.from(), n_);
  const auto count = static_cast<double>(n_);
  std::vector<double> result;
  for (std::size_t j = 0; j < rows.size(); ++j) {
    combine(rows[j], n_, {{1, rows[j]}}, -rows[j][0]);  // leaves a constant exactly 0
    const double mean = arithmetic().sum(rows[j], n_) / count;
    result.push_back(std::sqrt((arithmetic().dot(rows[j], rows[j], n_) / count) - (mean * mean)));
  }
  return result;
}

std::vector<std::vector<double>> Directions::carried_back(std::vector<double> weights) const {
  constexpr int kSteps = 32;  // of the adjoint equation of the mean drift, in each half of the horizon
  constexpr std::size_t kPoints = 128;
  const int d = problem_.dimension();
  const double horizon = problem_.equation.forward.horizon;
  const FunctionPtr adjoint = pullback(problem_.equation.forward.drift, 1);
  const Rows rows(1 + (2 * d), kPoints);  // t, the weights, their change
  std::vector<const double*> in(inputs_.from(), inputs_.from(1 + d));
  in[0] = rows[0];
  in.insert(in.end(), rows.from(1), rows.from(1 + d));
  std::vector<std::vector<double>> found;
  std::vector<double> last = weights;
  for (int step = 1; step <= 2 * kSteps; ++step) {
    fill(rows[0], kPoints, horizon * (1 - (step - 0.5) / (2 * kSteps)));
    for (int i = 0; i < d; ++i) fill(rows[1 + i], kPoints, weights[i]);
    adjoint->evaluate(in.data(), rows.from(1 + d), kPoints);
    for (int i = 0; i < d; ++i)
      weights[i] += arithmetic().sum(rows[1 + d + i], kPoints) * horizon / (2 * kSteps * kPoints);
    if (normalise(weights) == 0) break;
    if (step % kSteps == 0 && std::abs(dot(weights, last)) < 0.9995) found.push_back(last = weights);
  }
  return found;
}

}  // namespace levyfbsde::detail
