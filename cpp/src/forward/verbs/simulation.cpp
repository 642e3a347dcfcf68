#include "forward/verbs/simulation.hpp"
#include "forward/equations.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "forward/verbs/stability.hpp"
#include "kernels/row_math.hpp"
#include "noise/sobol.hpp"
#include "runtime/limits.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

/// Whether each component only rises or only falls, as a subordinator does. A Brownian stand-in for the small
/// jumps would end that.
bool is_monotone(const ForwardEquation& equation, const Block& block) {
  if (!block.constant() || !block.diffusion.empty() || !block.general.empty()) return false;
  std::vector<double> slopes(block.components.size());  // between jumps
  std::vector<double> directions(slopes.size());
  for (const Entry& entry : block.drift) slopes[entry.row] = entry.value;
  for (const Entry& entry : block.jump) {
    const Measure& measure = equation.levy[block.measures[entry.column]];
    const bool rises = is_subordinator(measure);
    if (!rises && !is_subordinator(-measure)) return false;
    const double direction = rises == (entry.value > 0) ? 1 : -1;
    if (std::exchange(directions[entry.row], direction) == -direction) return false;
    if (equation.compensated) slopes[entry.row] -= (1 - 1e-12) * entry.value * measure.mean();
  }
  return std::ranges::equal(slopes, directions, [](double a, double b) { return a * b >= 0; });
}

/// The scheme is chosen from points around x0, so the first of the starts takes its place.
ForwardEquation starting_from(ForwardEquation equation, std::span<const double> start, std::size_t paths) {
  if (start.empty()) return equation;
  const std::size_t d = equation.x0.size();
  require(start.size() == d * paths, "start must hold ", d, " components of ", paths, " paths, got ",
          start.size(), " values");
  for (const double x : start) require(std::isfinite(x), "start must be finite, got ", x);
  for (std::size_t i = 0; i < d; ++i) {
    const double first = start[i * paths];
    if (equation.lower.empty() || Interval{equation.lower[i], equation.upper[i]}.holds(first))
      equation.x0[i] = first;
  }
  return equation;
}

int largest_block(const Dynamics& dynamics) {
  std::size_t largest = 0;
  for (const Block& block : dynamics.blocks) largest = std::max(largest, block.components.size());
  return static_cast<int>(largest);
}

/// Has the system clear the pages of the output, each on one thread. Every tile writes to all its rows, so
/// threads would otherwise meet at each huge page, and each clear a copy.
void touch_pages(double* out, std::size_t size, const Control& control) {
  constexpr std::size_t kPage = 512;
  constexpr std::size_t kShare = std::size_t{1} << 19U;  // two huge pages
  const std::size_t skipped = reinterpret_cast<std::uintptr_t>(out) / sizeof(double) % kShare;
  if (size < kShare) return;
  parallel_for(control, ceil_div(skipped + size, kShare), [&](std::size_t index, int /*worker*/) {
    const std::size_t end = std::min(size, ((index + 1) * kShare) - skipped);
    for (std::size_t i = std::max(index * kShare, skipped) - skipped; i < end; i += kPage) out[i] = 0;
  });
}

}  // namespace

std::vector<TruncatedMeasure> choose_measures(const Dynamics& dynamics, const ForwardSettings& settings,
                                              std::optional<std::size_t> steps) {
  const ForwardEquation& equation = dynamics.equation;
  const auto monotone = [&](const Block& block) { return is_monotone(equation, block); };
  const bool automatic = settings.small_jumps == SmallJumps::automatic;
  const SmallJumps small_jumps =
      automatic && std::ranges::all_of(dynamics.blocks, monotone) ? SmallJumps::drop : settings.small_jumps;
  if (!settings.truncations.empty()) return truncate_measures(equation, settings.truncations, small_jumps);
  // A tenth of the sampling error of a mean.
  const double accuracy = 0.1 / std::sqrt(static_cast<double>(std::max<std::size_t>(settings.paths, 1000)));
  auto measures =
      truncate_measures(equation, choose_truncations(equation, small_jumps, accuracy), small_jumps);
  for (const Block& block : dynamics.blocks) {
    if (!steps || !automatic || settings.sampling == Sampling::sobol || dynamics.needs_nodes(block, true) ||
        !block.general.empty())
      continue;
    for (const int j : block.measures) {
      const double terms = measures[j].series->rate() * equation.horizon;
      if (has_exact_increments(equation.levy[j]) && static_cast<double>(*steps) <= 2 * terms)
        measures[j] = exact_measure(equation, j, measures[j].truncation);
    }
  }
  return measures;
}

std::vector<std::string> forward_warnings(const Dynamics& dynamics, const Level& level, std::size_t paths) {
  std::vector<std::string> warnings;
  for (const auto& warning : {lost_variance(dynamics.equation, level.measures), dynamics.warning,
                              instability(dynamics, level, paths)}) {
    if (warning) warnings.push_back(*warning);
  }
  return warnings;
}

std::vector<double> truncations_of(const Level& level) {
  std::vector<double> result(level.measures.size());
  std::ranges::transform(level.measures, result.begin(), &TruncatedMeasure::truncation);
  return result;
}

std::vector<const Level*> addresses(const std::vector<Level>& levels) {
  std::vector<const Level*> result(levels.size());
  std::ranges::transform(levels, result.begin(), [](const Level& level) { return &level; });
  return result;
}

Simulation::Simulation(const ForwardEquation& equation, const ForwardSettings& settings,
                       const std::optional<Times>& save_at, std::span<const double> start)
    : dynamics_(starting_from(equation, start, settings.paths)),
      settings_(settings),
      paths_(settings.paths),
      key_{settings.seed, Purpose::paths, settings.sampling == Sampling::sobol ? kMostSobolPoints : 0},
      tiling_(largest_block(dynamics_), dynamics_.wants_wide_tiles),
      start_(start),
      grid_(equation.horizon, settings.steps) {
  constexpr std::size_t kMostHeldSteps = 1 << 18;
  require(paths_ > 0, "paths must be at least 1, got 0");
  require(key_.points == 0 || settings.steps <= kMostHeldSteps, "sampling=\"sobol\" takes at most ",
          kMostHeldSteps, " steps, got ", settings.steps, "; use fewer, or leave sampling out");
  if (dimension() <= 3 && paths_ >= 65536 && key_.points == 0) tiling_ = tiling_.widened(4);
  for (std::size_t i = 0; i < start.size(); ++i) {
    const Interval bounds = dynamics_.bounds[i / paths_];
    require(bounds.holds(start[i]), "start holds ", start[i], ", outside the bounds (", bounds.lower, ", ",
            bounds.upper, ") within which the process stays; clip it to them");
  }
  Times nodes = dynamics_.breaks;
  if (save_at) {
    require(!save_at->empty(), "save_at must hold at least one time, got none");
    require_times("save_at", *save_at, equation.horizon);
    for (const double t : *save_at) nodes.push_back(dynamics_.schedule.node(t));
  }
  times_ = save_at ? *save_at : make_grid(equation.horizon, settings.steps);
  grid_ = TimeGrid(equation.horizon, settings.steps, nodes);
  level_ = {make_grid(equation.horizon, std::min(settings.steps, kMostHeldSteps), nodes),
            choose_measures(dynamics_, settings, grid_.steps()), settings.grid == Grid::jump_adapted,
            settings.order};
  for (std::size_t i = 0; i < times_.size(); ++i)
    saves_.emplace_back(grid_.place(dynamics_.schedule.node(times_[i])), i);
  std::ranges::sort(saves_);
}

std::vector<std::string> Simulation::warnings() const { return forward_warnings(dynamics_, level_, paths_); }

void Simulation::start(Ensemble& ensemble, Tile tile) const {
  ensemble.start(key_, tile, start_.empty() ? nullptr : start_.data() + tile.first, paths_);
}

void Simulation::require_room(std::size_t count) const {
  require_memory(8.0 * dimension() * static_cast<double>(times_.size()) * static_cast<double>(count),
                 text(count, " paths at ", times_.size(), " times"),
                 "keep fewer times with save_at, or take fewer paths at once with batches");
  require_feasible(level_, static_cast<double>(paths_), steps());
}

void Simulation::write(std::size_t first, std::size_t last, double* out, double* exit_times,
                       const Control& control) const {
  require(first < last && last <= paths_, "the paths from ", first, " to ", last, " are not among ", paths_);
  const std::size_t begin = first - (first % tiling_.strip);
  const std::size_t end = std::min(paths_, ceil_div(last, tiling_.strip) * tiling_.strip);
  const Tiling tiling = tiling_.limited_to(end - begin);
  const std::size_t count = last - first;
  touch_pages(out, dimension() * times_.size() * count, control);
  PerWorker<Ensemble> ensembles(control);
  parallel_for(control, tiling.count(end - begin), [&](std::size_t index, int worker) {
    Ensemble& ensemble = ensembles.get(worker, dynamics_, std::vector{&level_}, tiling);
    const Tile tile = tiling.at(index, begin, end);
    const std::size_t from = std::max(tile.first, first);
    const std::size_t to = std::min(tile.first + tile.n, last);
    start(ensemble, tile);
    // Each block runs to the end by itself, so that it stays in cache however many there are.
    for (std::size_t block = 0; block < dynamics_.blocks.size(); ++block) {
      std::size_t k = 0;
      for (const auto& [place, slot] : saves_) {
        for (; k < place; ++k) ensemble.draw(block, grid_[k], grid_[k + 1]);
        for (const int i : dynamics_.blocks[block].components) {
          arithmetic().export_row(out + (((i * times_.size()) + slot) * count) + (from - first),
                                  ensemble.x()[i] + (from - tile.first), to - from);
        }
      }
      for (; stops() && k < steps(); ++k) ensemble.draw(block, grid_[k], grid_[k + 1]);
    }
    if (stops())
      std::copy_n(ensemble.stepper(0).exit_times() + (from - tile.first), to - from,
                  exit_times + (from - first));
    arithmetic().finish_exports();
  });
}

void Simulation::write_floor(double* out, const Control& control) const {
  constexpr std::size_t kBlock = Truncated::kMostTerms;
  const std::vector<Channel> channels = make_channels(dynamics_, {&level_}, false);
  const std::size_t rows = dimension() * times_.size();
  touch_pages(out, rows * paths_, control);
  parallel_for(control, ceil_div(paths_, tiling_.strip), [&](std::size_t index, int /*worker*/) {
    const std::size_t first = index * tiling_.strip;
    const std::size_t n = std::min(tiling_.strip, paths_ - first);
    Stream stream(key_.seed, key_.purpose, index);
    const Rows scratch(1, std::max(kBlock, n));
    double* row = scratch[0];
    // The expected number of draws for the strip, rounded to whole calls in a way that is right on average.
    const auto repeat = [&](double per_path, const auto& draw) {
      const double calls = per_path * static_cast<double>(n) / kBlock;
      const auto before = static_cast<double>(index) * calls;
      for (auto left = std::llround(before + calls) - std::llround(before); left > 0; --left) {
        checkpoint();
        draw();
      }
    };
    for (const Channel& channel : channels) {
      auto substeps = static_cast<double>(steps());
      for (const Truncated* series : channel.series) {
        const double terms = series->rate() * level_.grid.back();
        if (channel.adapted) substeps += terms;
        repeat(terms, [&] {
          stream.exponential(row, kBlock);
          series->draw(stream, kBlock, row, nullptr);
        });
      }
      repeat(substeps * channel.gaussians, [&] { stream.normal(row, kBlock); });
    }
    for (std::size_t i = 0; i < rows; ++i) arithmetic().export_row(out + (i * paths_) + first, row, n);
    arithmetic().finish_exports();
  });
}

}  // namespace levyfbsde::detail
