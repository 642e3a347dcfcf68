#include "forward/expectation.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "forward/cost.hpp"
#include "forward/kernels.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

void SampleMoments::add(const SampleMoments& other) {
  if (paths == 0 || other.paths == 0) {
    if (paths == 0) *this = other;
    return;
  }
  const std::size_t levels = means.size() / thirds.size();
  const double total = paths + other.paths;
  const double own = paths / total;
  const double share = other.paths / total;
  const double weight = paths * share;
  for (std::size_t q = 0, at = 0; q < thirds.size(); ++q) {
    const auto gap = [&](std::size_t l) { return other.means[(q * levels) + l] - means[(q * levels) + l]; };
    const double g = gap(0);
    fourths[q] += other.fourths[q] + (g * g * g * g * weight * (1 - (3 * own * share))) +
                  (6 * g * g * ((own * own * other.products[at]) + (share * share * products[at]))) +
                  (4 * g * ((own * other.thirds[q]) - (share * thirds[q])));
    thirds[q] += other.thirds[q] + (g * g * g * weight * (own - share)) +
                 (3 * g * ((own * other.products[at]) - (share * products[at])));
    for (std::size_t i = 0; i < levels; ++i) {
      for (std::size_t j = 0; j < levels; ++j, ++at)
        products[at] += other.products[at] + (weight * gap(i) * gap(j));
    }
    for (std::size_t l = 0; l < levels; ++l) means[(q * levels) + l] += share * gap(l);
  }
  paths = total;
}

class Expectation::Worker {
 public:
  Worker(const Expectation* run, const Tiling& tiling)
      : run_(*run),
        levels_(run->levels_.size()),
        inputs_(run->function_->inputs()),
        outputs_(run->outputs()),
        ensemble_(*run->dynamics_, addresses(run->levels_), tiling),
        states_(levels_ * inputs_, tiling.tile),
        values_(levels_ * outputs_, run->function_->wants_wide_tiles() ? tiling.tile : tiling.strip),
        strip_{0, std::vector<double>(outputs_ * levels_), std::vector<double>(outputs_ * levels_ * levels_),
               std::vector<double>(outputs_), std::vector<double>(outputs_)} {}

  void add(Tile tile, SampleMoments& total) {
    simulate(tile);
    const std::size_t strip = run_.tiling_.strip;
    const std::size_t span = run_.function_->wants_wide_tiles() ? tile.n : strip;
    for (std::size_t first = 0; first < tile.n; first += span) {
      const std::size_t n = std::min(span, tile.n - first);
      for (std::size_t l = 0; l < levels_; ++l)
        run_.function_->evaluate(arguments(l, first), values_.from(l * outputs_), n);
      for (std::size_t at = 0; at < n; at += strip) {
        for (std::size_t q = 0; q < outputs_; ++q) summarise(q, first, at, std::min(strip, n - at));
        total.add(strip_);
      }
    }
  }

 private:
  static std::vector<const Level*> addresses(const std::vector<Level>& levels) {
    std::vector<const Level*> result(levels.size());
    std::ranges::transform(levels, result.begin(), [](const Level& level) { return &level; });
    return result;
  }

  void simulate(Tile tile) {
    const std::size_t times = run_.reads_.size();
    ensemble_.start(run_.key_, tile);
    for (std::size_t k = 0; const auto& [place, slot] : run_.reads_) {
      for (; k < place; ++k) ensemble_.advance(k);
      for (std::size_t l = 0; l < levels_; ++l) {
        for (std::size_t i = 0; i < inputs_ / times; ++i)
          std::copy_n(ensemble_.x(l)[i], tile.n, states_[(l * inputs_) + (i * times) + slot]);
      }
    }
  }

  const double* const* arguments(std::size_t level, std::size_t first) {
    arguments_.clear();
    for (std::size_t i = 0; i < inputs_; ++i) arguments_.push_back(states_[(level * inputs_) + i] + first);
    return arguments_.data();
  }

  /// Deviations are taken from the first value, which keeps their squares from cancelling.
  void summarise(std::size_t q, std::size_t first, std::size_t at, std::size_t n) {
    const auto count = static_cast<double>(n);
    strip_.paths = count;
    double* means = &strip_.means[q * levels_];
    double* products = &strip_.products[q * levels_ * levels_];
    for (std::size_t l = 0; l < levels_; ++l) {
      double* values = values_[(l * outputs_) + q] + at;
      std::array<double, 4> sums{};
      kernels<ForwardKernels>().power_sums(values, values[0], sums.data(), n);
      if (!std::isfinite(sums[1])) refuse(values, n, arguments(l, first + at));
      const double shift = sums[0] / count;
      means[l] = values[0] + shift;
      products[(l * levels_) + l] = std::max(sums[1] - (shift * sums[0]), 0.0);
      if (l == 0) {
        strip_.thirds[q] = sums[2] - (shift * ((3 * sums[1]) - (2 * shift * sums[0])));
        strip_.fourths[q] =
            sums[3] - (shift * ((4 * sums[2]) - (shift * ((6 * sums[1]) - (3 * shift * sums[0])))));
      }
      if (levels_ > 1) combine(values, n, {{1, values}}, -means[l]);
      for (std::size_t j = 0; j <= l && levels_ > 1; ++j) {
        products[(l * levels_) + j] = products[(j * levels_) + l] =
            arithmetic().dot(values, values_[(j * outputs_) + q] + at, n);
      }
    }
  }

  [[noreturn]] void refuse(const double* values, std::size_t n, const double* const* x) const {
    const std::size_t p = first_not_finite(values, n);
    const Times& grid = run_.levels_[0].grid;
    if (p < n)
      report_not_finite(run_.function_->name(), values[p], grid[run_.reads_.back().first], x,
                        static_cast<int>(inputs_), p);
    throw NumericalError(text(run_.function_->name(), " gave values as large as ",
                              arithmetic().largest_size(values, n),
                              ", whose variance is beyond floating point; scale it down"));
  }

  const Expectation& run_;
  std::size_t levels_;
  std::size_t inputs_;
  std::size_t outputs_;
  Ensemble ensemble_;
  Rows states_;
  Rows values_;
  SampleMoments strip_;
  std::vector<const double*> arguments_;
};

Expectation::Expectation(const ForwardEquation& equation, FunctionPtr function, Times at,
                         const ForwardSettings& settings, const std::vector<Refinement>& levels, Times nodes)
    : dynamics_(std::make_shared<const Dynamics>(equation)),
      function_(std::move(function)),
      paths_(settings.paths),
      key_{settings.seed, Purpose::paths},
      tiling_(std::max(equation.dimension(), (function_->inputs() + function_->outputs()) / 8),
              dynamics_->wants_wide_tiles || function_->wants_wide_tiles()) {
  require(paths_ > 0, "paths must be at least 1, got 0");
  if (at.empty()) at = {equation.horizon};
  for (const double t : at) {
    require(t >= 0 && t <= equation.horizon * (1 + 1e-12), "at must lie within [0, ", equation.horizon,
            "], got ", t);
  }
  require(function_->inputs() == equation.dimension() * std::ssize(at), "function must take ",
          equation.dimension() * at.size(), " values, but takes ", function_->inputs());
  nodes.insert(nodes.end(), dynamics_->breaks.begin(), dynamics_->breaks.end());
  nodes.insert(nodes.end(), at.begin(), at.end());
  for (const auto& [parts, truncations] : levels) {
    ForwardSettings own = settings;
    if (!truncations.empty()) own.truncations = truncations;
    levels_.push_back({make_grid(equation.horizon, settings.steps, nodes, parts),
                       choose_measures(*dynamics_, own, 0), settings.grid == Grid::jump_adapted,
                       settings.order});
  }
  require_feasible(levels_.at(0), static_cast<double>(paths_));
  for (std::size_t i = 0; i < at.size(); ++i) reads_.emplace_back(nearest(levels_[0].grid, at[i]), i);
  std::ranges::sort(reads_);
}

// The strips of a group are added up in their order, and so are the groups. Their number is fixed.
SampleMoments Expectation::moments(std::size_t first, std::size_t last, const Control& control) const {
  constexpr std::size_t kMostGroups = 256;
  constexpr std::size_t kMostValues = 1 << 22;  // in the moments of all groups
  require(first < last && first % strip() == 0, "the paths from ", first, " to ", last,
          " are no whole strips");
  const Tiling tiling = tiling_.shared_out(last - first);
  const std::size_t tiles = tiling.count(last - first);
  const std::size_t most = std::clamp<std::size_t>(
      kMostValues / (outputs() * (4 + (levels_.size() * levels_.size()))), 2, kMostGroups);
  std::vector<SampleMoments> groups(std::min(tiles, most));
  PerWorker<Worker> workers(control);
  parallel_for(control, groups.size(), [&](std::size_t g, int index) {
    Worker& worker = workers.get(index, this, tiling);
    for (std::size_t tile = g; tile < tiles; tile += groups.size())
      worker.add(tiling.at(tile, first, last), groups[g]);
  });
  for (std::size_t g = 1; g < groups.size(); ++g) groups[0].add(groups[g]);
  return std::move(groups[0]);
}

double Expectation::cost() const {
  double total = 0;
  for (const Level& level : levels_)
    total += forward_cost(*dynamics_, level) + function_cost(function_) + (kRowCost * function_->inputs());
  return total;
}

std::vector<std::string> Expectation::warnings() const {
  return forward_warnings(*dynamics_, levels_[0], paths_);
}

}  // namespace levyfbsde::detail
