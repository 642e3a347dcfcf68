#include "study/comparison.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

// A squared error grows about linearly from a node, so the midpoint rule needs few cells: four leave under 1%
// even of an error that is smooth in time. Coarse levels get more, since their steps hold many jumps.
constexpr std::size_t kCellsPerStep = 4;
constexpr std::size_t kCellsInAll = 128;
constexpr double kMoment = 4e-12;  // a share of the horizon that is just more than rounding

std::vector<const Level*> addresses(const std::vector<Level>& levels) {
  std::vector<const Level*> result;
  result.reserve(levels.size());
  for (const Level& level : levels) result.push_back(&level);
  return result;
}

}  // namespace

Sampling::Sampling(const Level& level, const Level& reference)
    : steps(level.steps()), ratio(reference.steps() / steps), points{{0, 1}} {
  if (ratio == 1) return;  // the reference knows nothing between the nodes
  const double unit = 1 / static_cast<double>(ratio);
  // A midpoint needs a cell of even width. One step that is left over gets the trapezoid rule.
  const std::size_t odd = ratio % 2;
  points[0].weight = odd == 1 ? unit / 2 : 0;
  if (odd == 1) points.push_back({1, unit / 2});
  const std::size_t pairs = ratio / 2;
  const std::size_t cells = std::min(pairs, std::max(kCellsPerStep, ceil_div(kCellsInAll, steps)));
  for (std::size_t c = 0; c < cells; ++c) {
    const std::size_t first = c * pairs / cells;
    const std::size_t last = (c + 1) * pairs / cells;
    points.push_back({odd + first + last, 2 * unit * static_cast<double>(last - first)});
  }
  points.push_back({ratio, 0});
}

Comparison::LevelSolution::LevelSolution(const Dynamics& dynamics, const Level& level, const Level& reference,
                                         const SolutionFunctions& candidate, std::size_t width)
    : sampling(level, reference), nodes(dynamics, level, reference, width), reader(candidate, width) {}

Comparison::Comparison(const Dynamics& dynamics, const std::vector<Level>& levels,
                       const std::vector<SolutionFunctions>& candidates, const Tiling& tiling, double p,
                       FunctionPtr observed)
    : levels_(levels),
      problem_(candidates.empty() ? nullptr : candidates.front().model->problem.get()),
      dimension_(dynamics.equation.dimension()),
      p_(p),
      ensemble_(dynamics, addresses(levels), tiling, problem_ != nullptr),
      largest_(levels.size() - 1, tiling.tile),
      zero_(1, tiling.tile),
      observed_(std::move(observed)),
      observations_(observed_ ? 2 * observed_->outputs() : 0, tiling.tile),
      moments_(2, tiling.tile),
      scratch_(tiling.tile) {
  if (problem_ == nullptr) return;
  truth_.emplace(candidates.front(), tiling.tile);
  solutions_.reserve(levels.size() - 1);
  for (std::size_t l = 1; l < levels.size(); ++l) {
    ensemble_.listen(
        solutions_.emplace_back(dynamics, levels[l], levels[0], candidates[l], tiling.tile).nodes);
    if (candidates.size() > levels.size())
      solutions_.back().twin.emplace(candidates[levels.size() - 1 + l], tiling.tile);
  }
  while (control_errors_.size() + 1 < candidates.size()) control_errors_.emplace_back(tiling.tile);
}

void Comparison::run(StreamKey key, Tile tile, std::vector<ErrorSums>& error_sums) {
  n_ = tile.n;
  ensemble_.start(key, tile);
  truth_at_.reset();
  for (std::size_t l = 0; l < largest_.size(); ++l) fill(largest_[l], n_, 0);
  for (LevelSolution& solution : solutions_) solution.taken = 0;
  for (ControlErrors& errors : control_errors_) {
    errors.z.clear(n_);
    errors.gamma.clear(n_);
  }
  compare_backward(0, false, error_sums);
  for (std::size_t k = 0; k < levels_[0].steps(); ++k) {
    ensemble_.draw(k);
    compare_backward(k + 1, true, error_sums);
    ensemble_.finish(k);
    compare_backward(k + 1, false, error_sums);
    compare_forward(k + 1);
  }
  for (std::size_t l = 0; l < error_sums.size(); ++l) conclude(l, error_sums[l]);
}

void Comparison::compare_forward(std::size_t j) {
  for (std::size_t l = 0; l < largest_.size(); ++l) {
    if (j % ensemble_.ratio(1 + l) != 0) continue;
    const double* errors = scratch_.between(ensemble_.x(), ensemble_.x(1 + l), dimension_, n_);
    double* largest = largest_[l];
    for (std::size_t p = 0; p < n_; ++p) largest[p] = std::max(largest[p], errors[p]);
  }
}

/// At the reference's time j. Until a level's step is finished, its state is that of each path's last node.
void Comparison::compare_backward(std::size_t j, bool from_left, std::vector<ErrorSums>& error_sums) {
  for (std::size_t l = 0; l < solutions_.size(); ++l) {
    LevelSolution& solution = solutions_[l];
    const Sampling& sampling = solution.sampling;
    const std::size_t k = solution.taken / sampling.points.size();
    const auto [offset, weight] = sampling.points[solution.taken % sampling.points.size()];
    if ((k * sampling.ratio) + offset != j || from_left != (offset > 0)) continue;
    const Times& grid = levels_[1 + l].grid;
    const bool controls = weight > 0 && k < sampling.steps;
    if (offset == 0) solution.nodes.reset(grid[k], n_);
    const double length = controls ? weight * (grid[k + 1] - grid[k]) : 0;
    SolutionReader& held = solution.reader;
    held.read(grid[k], solution.nodes.times(), ensemble_.x(1 + l), n_, controls);
    const auto measure = [&](const SolutionReader& other, std::size_t place) {
      error_sums[place].y[solution.taken].add(scratch_.between(other.y(), held.y(), 1, n_), n_);
      if (!controls) return;
      control_errors_[place].z.add(other.z(), held.z(), problem_->brownians(), length, n_);
      control_errors_[place].gamma.add(other.gamma(), held.gamma(), problem_->gammas(), length, n_);
    };
    read_truth(j, controls);
    measure(*truth_, l);
    if (solution.twin) {
      solution.twin->read(grid[k], solution.nodes.times(), ensemble_.x(1 + l), n_, controls);
      measure(*solution.twin, solutions_.size() + l);
    }
    ++solution.taken;
    // As an exercise date passes Y falls to the value of going on, and that is what is held.
    if (offset == 0 && held.exercise_date(k)) solution.nodes.reset(grid[k] + (kMoment * grid.back()), n_);
  }
}

void Comparison::read_truth(std::size_t j, bool controls) {
  if (truth_at_ == j && (truth_has_controls_ || !controls)) return;
  truth_->read(levels_[0].grid[j], nullptr, ensemble_.x(), n_, controls);
  truth_at_ = j;
  truth_has_controls_ = controls;
}

const double* const* Comparison::observe(std::size_t level) {
  if (!observed_) return ensemble_.x(level);
  double* const* rows = observations_.from(level == 0 ? 0 : observed_->outputs());
  evaluate_checked(*observed_, ensemble_.x(level), rows, n_, levels_[0].grid.back(),
                   static_cast<int>(dimension_));
  return rows;
}

/// With D = X̄ - X and S = X̄ + X, the variances differ by Cov(D, S), and the deviations by that over about sd
/// S.
void Comparison::compare_moments(std::size_t l, ErrorSums& sums) {
  const double* const* reference = observe(0);
  const double* const* level = observe(1 + l);
  double* difference = moments_[0];
  double* sum = moments_[1];
  const auto count = static_cast<double>(n_);
  for (std::size_t i = 0; i < sums.moments.size() / 2; ++i) {
    combine(difference, n_, {{1, level[i]}, {-1, reference[i]}});
    combine(sum, n_, {{1, level[i]}, {1, reference[i]}});
    combine(sum, n_, {{1, sum}}, -arithmetic().sum(sum, n_) / count);
    SampleNorm deviation(2);
    deviation.add(scratch_.between(&sum, zero_.from(), 1, n_), n_);
    const double scale = deviation.result().value;
    const double mean = arithmetic().sum(difference, n_) / count;
    for (std::size_t p = 0; p < n_; ++p) sum[p] = scale > 0 ? (difference[p] - mean) * (sum[p] / scale) : 0;
    sums.moments[2 * i].add(difference, n_);
    sums.moments[(2 * i) + 1].add(sum, n_);
  }
}

void Comparison::conclude(std::size_t l, ErrorSums& sums) {
  if (l < largest_.size()) {
    sums.x.add(largest_[l], n_);
    const std::vector<const double*> origin(dimension_, zero_[0]);
    sums.size.add(scratch_.between(ensemble_.x(), origin.data(), dimension_, n_), n_);
  }
  if (problem_ == nullptr) return compare_moments(l, sums);
  const double* z = control_errors_[l].z.finish(n_);
  const double* gamma = control_errors_[l].gamma.finish(n_);
  sums.z.add(z, n_);
  sums.gamma.add(gamma, n_);
  double* both = largest_[0];  // which has been added up by now
  for (std::size_t p = 0; p < n_; ++p) both[p] = joint_norm(z[p], gamma[p], p_);
  sums.controls.add(both, n_);
}

}  // namespace levyfbsde::detail
