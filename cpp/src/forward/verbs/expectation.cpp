#include "forward/verbs/expectation.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <numeric>
#include <utility>

#include "forward/steps/cost.hpp"
#include "forward/verbs/cross_entropy.hpp"
#include "forward/verbs/noise_sums.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

namespace {

/// Controls correct only a group's means, and hinges have no products of different levels. So their
/// covariances come from batches of the paths, as those of Sobol's points do from the scramblings.
std::size_t batch_size(std::size_t paths) {
  constexpr std::size_t kBatches = 64;
  constexpr std::size_t kLargest = 1U << 15U;
  return std::clamp(std::bit_floor(paths / kBatches), kPad, kLargest);
}

/// By its last output, which stands for all: a row of strikes has the same times, and a row of maturities one
/// each.
Times times_read(const Function& function, const std::vector<std::pair<double, std::size_t>>& reads) {
  const Graph* graph = function.graph();
  const std::vector<int> uses = graph != nullptr
                                    ? graph->uses(std::array{graph->outputs.back()})
                                    : std::vector<int>(function.inputs(), function.outputs() == 1 ? 1 : 0);
  Times times;
  for (const auto& [time, slot] : reads) {
    bool read = false;
    for (std::size_t i = slot; std::cmp_less(i, function.inputs()); i += reads.size())
      read = read || uses[i] > 0;
    if (read) times.push_back(time);
  }
  return times;
}

}  // namespace

template <class Read>
void Expectation::follow(Ensemble& ensemble, const Times& grid, const Read& read) const {
  for (std::size_t k = 0; const auto& [time, slot] : reads_) {
    for (const std::size_t place = nearest(grid, time); k < place; ++k) ensemble.advance(k);
    read(time, slot);
  }
}

class Expectation::Worker {
 public:
  /// Unless `hinges` is null, it evaluates only their arguments.
  Worker(const Expectation* run, const Hinges* hinges, const Tiling& tiling)
      : run_(*run),
        reduction_(run->reduction_),
        hinges_(hinges),
        function_(hinges != nullptr ? *hinges->arguments() : *run->function_),
        tiling_(tiling),
        levels_(run->levels_.size()),
        inputs_(function_.inputs()),
        outputs_(function_.outputs()),
        ensemble_(*run->dynamics_, addresses(run->levels_), tiling),
        states_(levels_ * inputs_, tiling.tile),
        values_(levels_ * outputs_, function_.wants_wide_tiles() ? tiling.tile : tiling.strip),
        controls_(reduction_.controls ? reduction_.controls->outputs() : 0, tiling.tile),
        ratios_(reduction_.tilt ? 1 : 0, tiling.tile),
        cells_(1, hinges != nullptr ? levels_ * hinges->width() : 0),
        strip_(outputs_, levels_) {
    if (reduction_.tilt) ensemble_.tilt(*reduction_.tilt);
    if (run->key_.points > 0) ensemble_.emphasise(times_read(*run->function_, run->reads_));
    if (!reduction_.times.empty()) listen_to_noise();
  }

  /// Of the paths from `first` up to `last`. `origins` are those of the hinges, whose sums may overflow.
  std::optional<SampleMoments> measure(std::size_t first, std::size_t last, std::span<const double> origins) {
    std::optional<SampleMoments> total = SampleMoments();
    std::vector<double> controls(noises_.size() * controls_.size());
    if (hinges_ != nullptr) fill(cells_[0], levels_ * hinges_->width(), 0);
    for (std::size_t index = 0; index < tiling_.count(last - first); ++index) {
      const Tile tile = tiling_.at(index, first, last);
      simulate(tile);
      add_values(tile.n, origins, *total);
      for (std::size_t i = 0; i < controls.size(); ++i) {
        if (i % controls_.size() == 0)
          reduction_.controls->evaluate(sums_.from(i / controls_.size() * sources()), controls_.from(),
                                        tile.n);
        controls[i] += arithmetic().sum(controls_[i % controls_.size()], tile.n);
      }
    }
    if (hinges_ != nullptr) total = hinges_->moments(cells_[0], levels_, origins);
    for (std::size_t i = 0; total && !controls.empty() && i < total->means.size(); ++i) {
      const double* slopes = &reduction_.slopes[i / levels_ * controls_.size()];
      const double* own = &controls[noise_of_[i % levels_] * controls_.size()];
      total->means[i] -= std::inner_product(slopes, slopes + controls_.size(), own, 0.0) / total->paths;
    }
    if (total && run_.replicated()) total->close_replicate();
    return total;
  }

  void add_to(BatchSums& sums, Tile tile) {
    simulate(tile);
    const std::size_t span = function_.wants_wide_tiles() ? tile.n : tiling_.strip;
    for (std::size_t first = 0; first < tile.n; first += span) {
      const std::size_t n = std::min(span, tile.n - first);
      evaluate(first, n);
      for (std::size_t row = 0; row < values_.size(); ++row) {
        if (!std::isfinite(arithmetic().dot(values_[row], values_[row], n)))
          refuse(values_[row], n, arguments(row / outputs_, first));
        sums.add(row, {tile.first + first, n}, values_[row]);
      }
    }
  }

  /// Of each output's finite values, on at most a strip.
  std::vector<double> medians(Tile tile) {
    simulate(tile);
    evaluate(0, tile.n);
    return transformed(std::span(values_.from(), outputs_), [&](double* row) {
      double* end = std::remove_if(row, row + tile.n, [](double s) { return !std::isfinite(s); });
      std::sort(row, end);
      return row[(end - row) / 2];
    });
  }

  /// Writes the tile's columns of rows that hold `paths` values.
  void write_states(Tile tile, double* out, std::size_t paths) {
    simulate(tile);
    out += tile.first;
    for (std::size_t l = 0; l < levels_; ++l) {
      for (std::size_t i = 0; i < inputs_ + sources(); ++i, out += paths)
        std::copy_n(
            i < inputs_ ? states_[(l * inputs_) + i] : sums_[(noise_of_[l] * sources()) + i - inputs_],
            tile.n, out);
    }
  }

 private:
  [[nodiscard]] std::size_t sources() const { return noises_.empty() ? 0 : sums_.size() / noises_.size(); }

  /// Levels of the same truncations share their sums.
  void listen_to_noise() {
    std::vector<std::vector<double>> known;
    for (const Level& level : run_.levels_) {
      noise_of_.push_back(std::ranges::find(known, truncations_of(level)) - known.begin());
      if (noise_of_.back() < known.size()) continue;
      noises_.push_back(std::make_unique<NoiseSums>(*run_.dynamics_, level, !known.empty(), tiling_.tile));
      ensemble_.listen(*noises_.back());
      known.push_back(truncations_of(level));
    }
    sums_ = Rows(noises_.size() * noises_[0]->size() * reduction_.times.size(), tiling_.tile);
  }

  void simulate(Tile tile) {
    const std::size_t times = run_.reads_.size();
    ensemble_.start(run_.key_, tile);
    for (const auto& noise : noises_) noise->start(tile.n);
    run_.follow(ensemble_, run_.levels_[0].grid, [&](double time, std::size_t slot) {
      for (std::size_t row = slot; row < states_.size(); row += times)
        std::copy_n(ensemble_.x(row / inputs_)[row % inputs_ / times], tile.n, states_[row]);
      const Times& read = reduction_.times;
      const std::size_t first = std::ranges::find(read, time) - read.begin();
      for (std::size_t row = first; first < read.size() && row < sums_.size(); row += read.size())
        noises_[row / sources()]->read(row % sources() / read.size(), time, sums_[row], tile.n);
    });
    if (!reduction_.tilt) return;
    ensemble_.tilted()->log_ratios(ratios_[0], tile.n);
    std::transform(ratios_[0], ratios_[0] + tile.n, ratios_[0], [](double log) { return std::exp(log); });
  }

  void evaluate(std::size_t first, std::size_t n) {
    for (std::size_t l = 0; l < levels_; ++l)
      function_.evaluate(arguments(l, first), values_.from(l * outputs_), n);
    for (std::size_t row = 0; reduction_.tilt && row < values_.size(); ++row) {
      const double origin = reduction_.origins[row % outputs_];
      combine(values_[row], n, {{1, ratios_[0] + first, values_[row], -origin}}, origin);
    }
  }

  void add_values(std::size_t paths, std::span<const double> origins, SampleMoments& total) {
    const std::size_t strip = tiling_.strip;
    const std::size_t span = function_.wants_wide_tiles() ? paths : strip;
    for (std::size_t first = 0; first < paths; first += span) {
      const std::size_t n = std::min(span, paths - first);
      evaluate(first, n);
      for (std::size_t l = 0; hinges_ != nullptr && l < levels_; ++l)
        hinges_->add(values_.from(l * outputs_), n, origins, cells_[0] + (l * hinges_->width()));
      for (std::size_t at = 0; hinges_ == nullptr && at < n; at += strip) {
        for (std::size_t q = 0; q < outputs_; ++q) summarise(q, first, at, std::min(strip, n - at));
        total.add(strip_);
      }
    }
  }

  const double* const* arguments(std::size_t level, std::size_t first) {
    arguments_.clear();
    for (std::size_t i = 0; i < inputs_; ++i) arguments_.push_back(states_[(level * inputs_) + i] + first);
    return arguments_.data();
  }

  void summarise(std::size_t q, std::size_t first, std::size_t at, std::size_t n) {
    rows_.clear();
    for (std::size_t l = 0; l < levels_; ++l) rows_.push_back(values_[(l * outputs_) + q] + at);
    if (const auto l = strip_.measure(q, rows_, n)) refuse(rows_[*l], n, arguments(*l, first + at));
  }

  [[noreturn]] void refuse(const double* values, std::size_t n, const double* const* x) const {
    const std::size_t p = first_not_finite(values, n);
    if (p < n)
      report_not_finite(function_.name(), values[p], run_.reads_.back().first, x, static_cast<int>(inputs_),
                        p);
    throw NumericalError(text(function_.name(), " gave values as large as ",
                              arithmetic().largest_size(values, n),
                              ", whose variance is beyond floating point; scale it down"));
  }

  const Expectation& run_;
  const VarianceReduction& reduction_;
  const Hinges* hinges_;
  const Function& function_;
  Tiling tiling_;
  std::size_t levels_;
  std::size_t inputs_;
  std::size_t outputs_;
  Ensemble ensemble_;
  std::vector<std::unique_ptr<NoiseSums>> noises_;
  std::vector<std::size_t> noise_of_;  // by level
  Rows states_;
  Rows sums_;  // of the noise
  Rows values_;
  Rows controls_;
  Rows ratios_;
  Rows cells_;  // of the hinges
  SampleMoments strip_;
  std::vector<double*> rows_;
  std::vector<const double*> arguments_;
};

Expectation::Expectation(const ForwardEquation& equation, FunctionPtr function, Times at,
                         const ForwardSettings& settings, const std::vector<Refinement>& levels, Times nodes,
                         VarianceReduction reduction)
    : dynamics_(std::make_shared<const Dynamics>(equation)),
      function_(std::move(function)),
      reduction_(std::move(reduction)),
      hinges_(reduction_.tilt ? std::nullopt : Hinges::of(*function_)),
      paths_(settings.paths),
      key_{settings.seed, Purpose::paths, reduction_.tilt ? 0 : reduction_.points},
      replicate_(key_.points == 0 && (reduction_.controls || (hinges_ && levels.size() > 1))
                     ? batch_size(paths_)
                     : key_.points),
      tiling_(Tiling(std::max(
                         equation.dimension(),
                         (function_->inputs() + (hinges_ ? hinges_->arguments() : function_)->outputs()) / 8),
                     dynamics_->wants_wide_tiles || function_->wants_wide_tiles())
                  .within(replicate_)) {
  require(key_.points == 0 || (std::has_single_bit(key_.points) && key_.points >= kPad),
          "points must be a power of 2");
  require(paths_ > 0, "paths must be at least 1, got 0");
  if (at.empty()) at = {equation.horizon};
  for (const double t : at) {
    require(t >= 0 && t <= equation.horizon * (1 + 1e-12), "at must lie within [0, ", equation.horizon,
            "], got ", t);
  }
  require(function_->inputs() == equation.dimension() * std::ssize(at), "function must take ",
          equation.dimension() * at.size(), " values, but takes ", function_->inputs());
  const FunctionPtr& controls = reduction_.controls;
  require(!controls || (reduction_.slopes.size() == outputs() * controls->outputs() && !equation.domain &&
                        controls->inputs() ==
                            (equation.brownians + equation.measures()) * std::ssize(reduction_.times)),
          "the controls must read all the noise, which no domain may stop, and have a slope for each output");
  require(!reduction_.tilt || reduction_.origins.size() == outputs(),
          "a tilt needs an origin for each output");
  for (double& t : at) t = dynamics_->schedule.node(t);
  for (double& t : reduction_.times) t = dynamics_->schedule.node(t);
  for (double& t : nodes) t = dynamics_->schedule.node(t);
  nodes.insert(nodes.end(), dynamics_->breaks.begin(), dynamics_->breaks.end());
  nodes.insert(nodes.end(), at.begin(), at.end());
  for (const auto& [parts, truncations] : levels) {
    ForwardSettings own = settings;
    if (!truncations.empty()) own.truncations = truncations;
    levels_.push_back(
        {make_grid(equation.horizon, settings.steps, nodes, parts),
         choose_measures(*dynamics_, own, reduction_.tilt ? std::nullopt : std::optional<std::size_t>(0)),
         settings.grid == Grid::jump_adapted, settings.order});
  }
  require_feasible(levels_.at(0), static_cast<double>(paths_));
  for (std::size_t i = 0; i < at.size(); ++i) reads_.emplace_back(at[i], i);
  std::ranges::sort(reads_);
}

// The strips of a group are added up in their order, and so are the groups of a unit.
std::optional<std::vector<SampleMoments>> Expectation::sum_units(const Hinges* hinges, std::size_t first,
                                                                 std::size_t last, std::size_t unit,
                                                                 const Control& control) const {
  constexpr std::size_t kOriginPaths = 16;
  constexpr std::size_t kMostGroups = 256;      // of a unit
  constexpr std::size_t kHingeTiles = 8;        // in a group, beside which its moments cost little
  constexpr std::size_t kMostValues = 1 << 22;  // in the moments of the groups that are held at once
  const Tiling tiling = replicated() ? tiling_ : tiling_.shared_out(std::min(unit, paths_));
  const std::size_t tiles = tiling.count(std::min(unit, paths_));
  const std::size_t fewest = hinges != nullptr ? std::min(kHingeTiles, ceil_div(tiles, kHingeTiles)) : 1;
  const std::size_t group =
      replicated() ? replicate_ : tiling.tile * std::max(ceil_div(tiles, kMostGroups), fewest);
  const std::size_t held = std::clamp<std::size_t>(
      kMostValues / (outputs() * (4 + (2 * levels_.size() * levels_.size()))), 2, kMostGroups);
  PerWorker<Worker> workers(control);
  std::vector<double> origins;
  parallel_for(control, hinges != nullptr ? 1 : 0, [&](std::size_t /*index*/, int worker) {
    origins = workers.get(worker, this, hinges, tiling).medians({0, std::min(kOriginPaths, tiling.strip)});
  });
  std::vector<SampleMoments> units(ceil_div(last - first, unit));
  for (std::vector<std::size_t> edges{first}; edges.back() < last; edges = {edges.back()}) {
    while (edges.size() <= held && edges.back() < last)
      edges.push_back(std::min(edges.back() + std::min(group, unit - ((edges.back() - first) % unit)), last));
    std::vector<std::optional<SampleMoments>> groups(edges.size() - 1);
    parallel_for(control, groups.size(), [&](std::size_t g, int worker) {
      groups[g] = workers.get(worker, this, hinges, tiling).measure(edges[g], edges[g + 1], origins);
    });
    for (std::size_t g = 0; const std::optional<SampleMoments>& own : groups) {
      if (!own) return std::nullopt;
      units[(edges[g++] - first) / unit].add(*own);
    }
  }
  return units;
}

std::vector<SampleMoments> Expectation::moments(std::size_t first, std::size_t last, std::size_t unit,
                                                const Control& control) const {
  require(first < last && first % grain() == 0 && unit > 0 && unit % grain() == 0, "the paths from ", first,
          " to ", last, " are no whole strips");
  if (auto found = sum_units(hinges_ ? &*hinges_ : nullptr, first, last, unit, control))
    return std::move(*found);
  return sum_units(nullptr, first, last, unit, control).value_or(std::vector<SampleMoments>());
}

std::vector<double> Expectation::sums(Batches batches, const Control& control) const {
  // Not `tiling_`, which follows the hinges: a nearby function may have none, and must meet the same noise.
  const Tiling tiling =
      Tiling(std::max(dynamics_->equation.dimension(), (function_->inputs() + function_->outputs()) / 8),
             dynamics_->wants_wide_tiles || function_->wants_wide_tiles())
          .within(key_.points);
  BatchSums sums(levels_.size() * outputs(), batches, tiling);
  PerWorker<Worker> workers(control);
  sums.run(control, [&](Tile tile, int index) {
    workers.get(index, this, nullptr, sums.tiling()).add_to(sums, tile);
  });
  return std::move(sums.values);
}

std::vector<double> Expectation::states(std::size_t paths, const Control& control) const {
  const ForwardEquation& equation = dynamics_->equation;
  const Tiling tiling = tiling_.limited_to(paths);
  const std::size_t sums = (equation.brownians + equation.measures()) * reduction_.times.size();
  std::vector<double> rows(levels_.size() * (function_->inputs() + sums) * paths);
  PerWorker<Worker> workers(control);
  parallel_for(control, tiling.count(paths), [&](std::size_t tile, int index) {
    workers.get(index, this, hinges_ ? &*hinges_ : nullptr, tiling)
        .write_states(tiling.at(tile, 0, paths), rows.data(), paths);
  });
  return rows;
}

std::optional<Tilt> Expectation::tilt_toward(const std::vector<int>& outputs,
                                             const std::vector<double>& usual,
                                             const std::vector<double>& floors,
                                             const Control& control) const {
  require(usual.size() == outputs.size() && floors.size() == outputs.size() &&
              std::ranges::all_of(outputs, [&](int q) { return q >= 0 && q < function_->outputs(); }),
          "each output needs a usual value and a floor");
  const auto run = [&](Ensemble& ensemble, const Level& level, std::size_t n, double* const* out) {
    const std::size_t inputs = function_->inputs();
    const Rows rows(inputs + function_->outputs(), n);
    follow(ensemble, level.grid, [&](double /*time*/, std::size_t slot) {
      for (std::size_t row = slot; row < inputs; row += reads_.size())
        std::copy_n(ensemble.x()[row / reads_.size()], n, rows[row]);
    });
    if (!function_->attempt(rows.from(), rows.from(inputs), n)) return;
    for (std::size_t i = 0; i < outputs.size(); ++i)
      combine(out[i], n, {{1, rows[inputs + outputs[i]]}}, -usual[i]);
  };
  return find_tilt(*dynamics_, levels_[0], {run, floors, function_->wants_wide_tiles()}, 1, key_.seed,
                   control);
}

double Expectation::cost() const {
  double total = function_cost(reduction_.controls) + (reduction_.tilt ? tilt_cost(levels_[0]) : 0);
  for (const Level& level : levels_)
    total += forward_cost(*dynamics_, level) + function_cost(hinges_ ? hinges_->arguments() : function_) +
             (kRowCost * function_->inputs());
  return total;
}

std::vector<std::string> Expectation::warnings() const {
  return forward_warnings(*dynamics_, levels_[0], paths_);
}

}  // namespace levyfbsde::detail
