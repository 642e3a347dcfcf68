#include "study/study.hpp"

#include <algorithm>
#include <cmath>
#include <optional>

#include "forward/analysis/breaks.hpp"
#include "forward/steps/ensemble.hpp"
#include "kernels/row_math.hpp"
#include "noise/sobol.hpp"
#include "runtime/limits.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

// A squared error grows about linearly from a node, so the midpoint rule needs few cells: four leave under 1%
// even of an error that is smooth in time. Coarse levels get more, since their steps hold many jumps.
constexpr std::size_t kCellsPerStep = 4;
constexpr std::size_t kCellsInAll = 128;
constexpr double kInstant = 4e-12;     // a share of the horizon that is just more than rounding
constexpr double kMostNorms = 0x1p20;  // in the sums of all groups, which then take some tens of megabytes

}  // namespace

/// The reference's times at which each step of a level is compared with it.
struct ComparedTimes {
  struct Point {
    std::size_t offset;  // in steps of the reference, from the start of the level's step
    double weight;       // in the integrals over time, as a share of the level's step
  };

  ComparedTimes(const Level& level, const Level& reference)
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

  /// How many there are in all, with the horizon.
  [[nodiscard]] std::size_t times() const { return (steps * points.size()) + 1; }

  std::size_t steps;
  std::size_t ratio;
  /// The first is the node. An offset of `ratio` is the limit from the left at the next node.
  std::vector<Point> points;
};

/// Runs the reference and the levels side by side on one tile after another, and compares them path by path.
class Study::Comparison {
 public:
  Comparison(const Study* study, const std::vector<SolutionFunctions>& candidates, const Tiling& tiling)
      : levels_(study->levels_),
        problem_(candidates.empty() ? nullptr : candidates.front().model->problem.get()),
        dimension_(study->dynamics_.equation.dimension()),
        p_(study->p_),
        ensemble_(study->dynamics_, addresses(levels_), tiling, problem_ != nullptr),
        largest_(levels_.size() - 1, tiling.tile),
        zero_(1, tiling.tile),
        moments_(2, tiling.tile),
        scratch_(tiling.tile) {
    if (problem_ == nullptr) return;
    truth_.emplace(candidates.front(), tiling.tile);
    solutions_.reserve(levels_.size() - 1);
    for (std::size_t l = 1; l < levels_.size(); ++l) {
      solutions_.emplace_back(study->dynamics_, levels_[l], levels_[0], candidates[l], tiling.tile);
      ensemble_.listen(solutions_.back().nodes);
      if (candidates.size() > levels_.size())
        solutions_.back().twin.emplace(candidates[levels_.size() - 1 + l], tiling.tile);
    }
    while (control_errors_.size() + 1 < candidates.size()) control_errors_.emplace_back(tiling.tile);
  }

  /// Adds the tile's errors to a sums for each candidate but the reference.
  void run(StreamKey key, Tile tile, std::vector<ErrorSums>& error_sums) {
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

 private:
  /// The distances of two solutions in Z and Γ so far.
  struct ControlErrors {
    explicit ControlErrors(std::size_t width) : z(width), gamma(width) {}

    Distances z, gamma;
  };

  /// A level's backward solution.
  struct LevelSolution {
    LevelSolution(const Dynamics& dynamics, const Level& level, const Level& reference,
                  const SolutionFunctions& candidate, std::size_t width)
        : sampling(level, reference), nodes(dynamics, level, reference, width), reader(candidate, width) {}

    ComparedTimes sampling;
    LastNodes nodes;
    SolutionReader reader;
    std::optional<SolutionReader> twin;
    std::size_t taken = 0;  // points
  };

  void compare_forward(std::size_t j) {
    for (std::size_t l = 0; l < largest_.size(); ++l) {
      if (j % ensemble_.ratio(1 + l) != 0) continue;
      const double* errors = scratch_.between(ensemble_.x(), ensemble_.x(1 + l), dimension_, n_);
      double* largest = largest_[l];
      for (std::size_t p = 0; p < n_; ++p) largest[p] = std::max(largest[p], errors[p]);
    }
  }

  /// At the reference's time j. Until a level's step is finished, its state is that of each path's last node.
  void compare_backward(std::size_t j, bool from_left, std::vector<ErrorSums>& error_sums) {
    for (std::size_t l = 0; l < solutions_.size(); ++l) {
      LevelSolution& solution = solutions_[l];
      const ComparedTimes& sampling = solution.sampling;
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
      if (offset == 0 && held.exercise_date(k)) solution.nodes.reset(grid[k] + (kInstant * grid.back()), n_);
    }
  }

  void read_truth(std::size_t j, bool controls) {
    if (truth_at_ == j && (truth_has_controls_ || !controls)) return;
    truth_->read(levels_[0].grid[j], nullptr, ensemble_.x(), n_, controls);
    truth_at_ = j;
    truth_has_controls_ = controls;
  }

  /// With D = X̄ - X and S = X̄ + X, the variances differ by Cov(D, S), and the deviations by that over about
  /// sd S.
  void compare_moments(std::size_t l, ErrorSums& sums) {
    const double* const* reference = ensemble_.x();
    const double* const* level = ensemble_.x(1 + l);
    double* difference = moments_[0];
    double* sum = moments_[1];
    const auto count = static_cast<double>(n_);
    for (std::size_t i = 0; i < dimension_; ++i) {
      combine(difference, n_, {{1, level[i]}, {-1, reference[i]}});
      combine(sum, n_, {{1, level[i]}, {1, reference[i]}});
      combine(sum, n_, {{1, sum}}, -arithmetic().sum(sum, n_) / count);
      SampleNorm deviation(2);
      deviation.add(sum, n_);
      const double scale = deviation.norm().value;
      const double mean = arithmetic().sum(difference, n_) / count;
      for (std::size_t p = 0; p < n_; ++p) sum[p] = scale > 0 ? (difference[p] - mean) * (sum[p] / scale) : 0;
      sums.moments[2 * i].add(difference, n_);
      sums.moments[(2 * i) + 1].add(sum, n_);
    }
  }

  void conclude(std::size_t l, ErrorSums& sums) {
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

  const std::vector<Level>& levels_;
  const Problem* problem_;  // null for X alone
  std::size_t dimension_;
  double p_;
  Ensemble ensemble_;
  std::vector<LevelSolution> solutions_;
  std::vector<ControlErrors> control_errors_;  // one for each sums
  std::optional<SolutionReader> truth_;
  std::optional<std::size_t> truth_at_;
  bool truth_has_controls_ = false;
  Rows largest_;  // error of X, by level
  Rows zero_;
  Rows moments_;
  Distances scratch_;
  std::size_t n_ = 0;
};

Study::Study(const ForwardEquation& equation, const ForwardSettings& settings,
             const std::vector<Resolution>& levels, Times nodes, double p)
    : dynamics_(equation), settings_(settings), p_(p) {
  require(settings.paths >= 2, "paths must be at least 2, got ", settings.paths);
  require(p >= 2, "p must be at least 2, got ", p);
  require(levels.size() >= 2, "a study needs a reference and at least one level");
  const double highest = levels.front().second;
  const Times breaks = find_breaks({equation.drift, equation.diffusion, equation.jump}, equation);
  nodes.insert(nodes.begin(), breaks.begin(), breaks.end());
  for (const auto& [parts, truncation] : levels) {
    const std::vector<double> truncations(equation.levy.size(), truncation);
    const bool adapted = levels_.empty() || settings.grid == Grid::jump_adapted;
    const Level& level = levels_.emplace_back(
        Level{make_grid(equation.horizon, settings.steps, nodes, parts),
              truncate_measures(equation, truncations, settings.small_jumps), adapted, settings.order});
    require_feasible(level, static_cast<double>(settings.paths));
    require(
        truncation == highest || std::ranges::none_of(level.measures, &TruncatedMeasure::gaussian),
        "small_jumps puts a Brownian motion in the place of the jumps that truncation ", truncation,
        " discards, which is close to them in law but not path by path, and the reference keeps those up to ",
        highest, ": set small_jumps=\"drop\", or give the levels and reference_truncation one value");
  }
}

double Study::work() const {
  return static_cast<double>(settings_.paths) * static_cast<double>(levels_.front().steps());
}

std::vector<Errors> Study::run(const std::vector<SolutionFunctions>& candidates,
                               const Control& control) const {
  const std::size_t count = levels_.size() - 1;
  const bool twins = candidates.size() == 1 + (2 * count);
  require(candidates.empty() || candidates.size() == 1 + count || twins, "each level needs a solution");
  const std::size_t paths = settings_.paths;
  const Tiling tiling =
      (candidates.empty() ? Tiling(dynamics_.equation.dimension(), dynamics_.wants_wide_tiles)
                          : candidates.front().model->problem->tiling)
          .limited_to(paths);
  std::vector<ErrorSums> empty;
  double norms = 0;
  const std::size_t components = candidates.empty() ? dynamics_.equation.dimension() : 0;
  for (std::size_t l = 0; l < (twins ? 2 * count : count); ++l) {
    const std::size_t times =
        candidates.empty() ? 0 : ComparedTimes(levels_[1 + (l % count)], levels_.front()).times();
    norms += static_cast<double>(times + (2 * components));
    empty.emplace_back(p_, times, components);
  }

  // Tiles are summed in fixed groups and the groups in order, whichever threads took them.
  const std::size_t tiles = tiling.count(paths);
  const auto most = static_cast<std::size_t>(std::clamp(kMostNorms / (1 + norms), 16.0, 256.0));
  const std::size_t groups = std::min(tiles, most);
  require_memory(static_cast<double>(groups * sizeof(SampleNorm)) * norms, "the errors of y at all times",
                 "use fewer steps");
  std::vector<std::vector<ErrorSums>> error_sums(groups, empty);
  PerWorker<Comparison> workers(control);
  parallel_for(control, groups, [&](std::size_t group, int thread) {
    Comparison& comparison = workers.get(thread, this, candidates, tiling);
    for (std::size_t index = group * tiles / groups; index < (group + 1) * tiles / groups; ++index) {
      comparison.run(
          {settings_.seed, Purpose::paths, settings_.sampling == Sampling::sobol ? kMostSobolPoints : 0},
          tiling.at(index, 0, paths), error_sums[group]);
    }
  });

  std::vector<Errors> errors;
  for (std::size_t l = 0; l < empty.size(); ++l) {
    for (const std::vector<ErrorSums>& part : error_sums) empty[l].add(part[l]);
    errors.push_back(empty[l].result());
  }
  return errors;
}

}  // namespace levyfbsde::detail
