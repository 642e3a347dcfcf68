#include "basis/directions.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "forward/steps/ensemble.hpp"
#include "functions/derivative.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kPaths = 512;        // enough for a direction, at little cost beside a fit
constexpr double kNegligibleShare = 1e-4;  // of the gradients' mean square
constexpr int kPowerIterations = 12;       // a direction that stands out needs few
constexpr double kParallel = 0.9995;       // the cosine of two degrees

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
    : problem_(problem), inputs_(1 + problem.dimension(), kPaths) {
  fill(inputs_[0], kPaths, level.grid.back());
  const Tiling tiling = problem.tiling.limited_to(kPaths);
  PerWorker<Ensemble> ensembles(control);
  parallel_for(control, tiling.count(kPaths), [&](std::size_t index, int worker) {
    Ensemble& ensemble = ensembles.get(worker, problem.dynamics, std::vector{&level}, tiling);
    const Tile tile = tiling.at(index, 0, kPaths);
    ensemble.start({seed, Purpose::fitting}, tile);
    for (std::size_t k = 0; k < level.steps(); ++k) ensemble.advance(k);
    for (int i = 0; i < problem.dimension(); ++i)
      std::copy_n(ensemble.x()[i], tile.n, inputs_[1 + i] + tile.first);
  });
}

std::vector<ActiveDirection> Directions::steepest(const FunctionPtr& function, std::size_t count) const {
  const int d = problem_.dimension();
  const Rows rows(2 + d, kPaths);
  with_gradient(function, function->inputs() - d)
      ->evaluate(inputs_.from(1 + d - function->inputs()), rows.from(), kPaths);
  double* along = rows[1 + d];
  std::vector<double> squares(d);
  std::vector<ActiveDirection> found;
  for (double total = 0; found.size() < count;) {
    for (int i = 0; i < d; ++i) squares[i] = arithmetic().dot(rows[1 + i], rows[1 + i], kPaths);
    const double rest = std::accumulate(squares.begin(), squares.end(), 0.0);
    total = std::max(total, rest);
    if (!(rest > kNegligibleShare * total)) break;
    // Power iteration on the gradients' second moments, from the component that matters most.
    ActiveDirection direction{std::vector<double>(d), 0};
    direction.weights[std::ranges::max_element(squares) - squares.begin()] = 1;
    std::vector<Term> terms(d);
    for (int round = 0;; ++round) {
      for (int i = 0; i < d; ++i) terms[i] = {direction.weights[i], rows[1 + i]};
      combine(along, kPaths, terms);
      if (round == kPowerIterations) break;
      for (int i = 0; i < d; ++i) direction.weights[i] = arithmetic().dot(rows[1 + i], along, kPaths);
      direction.share = normalise(direction.weights) / total;
      if (!(direction.share > 0)) return found;
    }
    for (int i = 0; i < d; ++i)
      combine(rows[1 + i], kPaths, {{1, rows[1 + i]}, {-direction.weights[i], along}});
    found.push_back(std::move(direction));
  }
  return found;
}

/// Mixed differences, where a path takes one or both components from another path, which keeps them in range.
std::optional<std::vector<std::pair<int, int>>> Directions::coupled_pairs(const Function& function) const {
  constexpr std::size_t kPoints = 16;
  constexpr int kMostComponents = 200;  // the work grows with their cube
  const int d = problem_.dimension();
  if (d > kMostComponents) return std::nullopt;
  const std::size_t n = (d + 1) * kPoints;
  const Rows rows(3 + d, n);  // t, x, and the values without and with component i swapped
  const auto load = [&](int i, std::size_t source) {
    for (int j = 0; j <= d; ++j)
      std::copy_n(inputs_[1 + i] + (j == i ? kPoints : source), kPoints, rows[1 + i] + (j * kPoints));
  };
  fill(rows[0], n, inputs_[0][0]);
  for (int i = 0; i < d; ++i) load(i, 0);
  const double* const* in = rows.from(1 + d - function.inputs());
  if (!function.attempt(in, rows.from(1 + d), n)) return std::nullopt;
  const double* alone = rows[1 + d];
  const double* both = rows[2 + d];
  const double size = arithmetic().largest_size(alone, n);
  // A function that is flat on most paths, as a maximum or a rare payoff is, hides its couplings.
  std::size_t flat = 0;
  for (std::size_t p = 0; p < d * kPoints; ++p)
    flat += alone[p] == alone[(d * kPoints) + (p % kPoints)] ? 1 : 0;
  if (2 * flat > d * kPoints) return std::nullopt;
  std::vector<std::pair<int, int>> pairs;
  for (int i = 0; i + 1 < d; ++i) {
    load(i, kPoints);
    if (!function.attempt(in, rows.from(2 + d), n)) return std::nullopt;
    load(i, 0);
    for (int j = i + 1; j < d; ++j) {
      bool coupled = false;
      for (std::size_t p = 0; p < kPoints; ++p) {
        const std::size_t moved = (j * kPoints) + p;
        const std::size_t rest = (d * kPoints) + p;
        coupled =
            coupled || !(std::abs(both[moved] - alone[moved] - both[rest] + alone[rest]) <= 1e-9 * size);
      }
      if (coupled) pairs.emplace_back(i, j);
    }
    if (std::ssize(pairs) > std::min(2 * d, d * (d - 1) / 3)) return std::nullopt;
  }
  return pairs;
}

std::vector<Spread> Directions::spreads(const Function& function) const {
  const Rows rows(function.outputs(), kPaths);
  function.evaluate(inputs_.from(), rows.from(), kPaths);
  std::vector<Spread> result;
  for (std::size_t j = 0; j < rows.size(); ++j) {
    const double first = rows[j][0];
    combine(rows[j], kPaths, {{1, rows[j]}}, -first);  // leaves a constant exactly 0
    const double mean = arithmetic().sum(rows[j], kPaths) / kPaths;
    result.push_back(
        {first + mean, std::sqrt((arithmetic().dot(rows[j], rows[j], kPaths) / kPaths) - (mean * mean))});
  }
  return result;
}

/// Euler steps of the adjoint equation, each short enough that a stiff drift stays stable.
std::vector<std::vector<double>> Directions::carried_back(std::vector<double> weights) const {
  constexpr int kStretches = 8;
  constexpr int kMostSteps = 64;  // in a stretch
  constexpr std::size_t kPoints = 64;
  const int d = problem_.dimension();
  const double stretch = problem_.equation.forward.horizon / kStretches;
  const FunctionPtr adjoint = pullback(problem_.equation.forward.drift, 1);
  const Rows rows(1 + (2 * d), kPoints);  // t, the weights, their change
  std::vector<const double*> in(inputs_.from(), inputs_.from(1 + d));
  in[0] = rows[0];
  in.insert(in.end(), rows.from(1), rows.from(1 + d));
  std::vector<std::vector<double>> found{weights};
  std::vector<double> change(d);
  bool turns = false;
  for (int part = kStretches; part-- > 0;) {
    for (double left = stretch; left > 1e-9 * stretch;) {
      fill(rows[0], kPoints, (part * stretch) + (0.999 * left));
      for (int i = 0; i < d; ++i) fill(rows[1 + i], kPoints, weights[i]);
      adjoint->evaluate(in.data(), rows.from(1 + d), kPoints);
      for (int i = 0; i < d; ++i) change[i] = arithmetic().sum(rows[1 + d + i], kPoints) / kPoints;
      const double step = std::min(
          left, std::clamp(0.05 / std::sqrt(dot(change, change)), stretch / kMostSteps, stretch / 4));
      for (int i = 0; i < d; ++i) weights[i] += step * change[i];
      if (normalise(weights) == 0) return {};
      left -= step;
    }
    found.push_back(weights);
    turns = turns || std::abs(dot(weights, found[0])) < kParallel;
  }
  return turns ? found : std::vector<std::vector<double>>();
}

}  // namespace levyfbsde::detail
