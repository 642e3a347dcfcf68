#include "forward/verbs/expectation.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <new>
#include <numeric>
#include <utility>

#include "forward/steps/cost.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

namespace {

constexpr std::size_t kMostValues = 1 << 22;  // in the sums of all groups
/// What controls leave of an output has heavy tails, but so many paths of each range
/// give its spread. Finding that for the others between the kinks would double their cost.
constexpr std::size_t kSpreadPaths = 1 << 15;

/// Vectors are added to the sums one path at a time, which is slow across two cache lines.
template <class T>
struct LineAllocator {
  using value_type = T;
  static constexpr std::align_val_t kLine{64};

  LineAllocator() = default;
  template <class U>
  explicit LineAllocator(const LineAllocator<U>& /*other*/) {}

  T* allocate(std::size_t n) { return static_cast<T*>(::operator new(n * sizeof(T), kLine)); }
  void deallocate(T* values, std::size_t /*n*/) { ::operator delete(values, kLine); }
  bool operator==(const LineAllocator&) const = default;
};

struct HingeSums {
  const Hinges* hinges;
  bool spread;  // whether it has that of the controlled outputs; if not, the sums end with those of the
                // controls
  double origin;
  std::vector<double, LineAllocator<double>> sums;
};

}  // namespace

class Expectation::Worker {
 public:
  Worker(const Expectation* run, const Function* function, const Tiling& tiling)
      : run_(*run),
        function_(*function),
        levels_(run->levels_.size()),
        inputs_(function->inputs()),
        outputs_(function->outputs()),
        ensemble_(*run->dynamics_, addresses(run->levels_), tiling),
        states_(levels_ * inputs_, tiling.tile),
        values_(levels_ * outputs_, function->wants_wide_tiles() ? tiling.tile : tiling.strip),
        controls_(levels_ * run->controls_.count(), tiling.strip),
        strip_(outputs_, levels_) {}

  void add(Tile tile, SampleMoments& total) {
    simulate(tile);
    const std::size_t strip = run_.tiling_.strip;
    const std::size_t span = function_.wants_wide_tiles() ? tile.n : strip;
    for (std::size_t first = 0; first < tile.n; first += span) {
      const std::size_t n = std::min(span, tile.n - first);
      evaluate(first, n);
      for (std::size_t at = 0; at < n; at += strip) {
        evaluate_controls(first + at, std::min(strip, n - at));
        subtract_controls(at, std::min(strip, n - at));
        for (std::size_t q = 0; q < outputs_; ++q) summarise(q, first, at, std::min(strip, n - at));
        total.add(strip_);
      }
    }
  }

  void add(Tile tile, HingeSums& total) {
    simulate(tile);
    for (std::size_t first = 0; first < tile.n; first += run_.tiling_.strip) {
      const std::size_t n = std::min(run_.tiling_.strip, tile.n - first);
      evaluate(first, n);
      evaluate_controls(first, n);
      total.hinges->add({values_.from(), levels_}, {controls_.from(), total.spread ? controls_.size() : 0}, n,
                        total.origin, total.sums.data());
      for (std::size_t j = 0; !total.spread && j < controls_.size(); ++j)
        total.sums[total.sums.size() - controls_.size() + j] += arithmetic().sum(controls_[j], n);
    }
  }

  /// Of the first output's finite values, on at most a strip.
  double median(Tile tile) {
    simulate(tile);
    evaluate(0, tile.n);
    double* end = std::remove_if(values_[0], values_[0] + tile.n, [](double s) { return !std::isfinite(s); });
    std::sort(values_[0], end);
    return values_[0][(end - values_[0]) / 2];
  }

  /// Writes the tile's columns of rows that hold `paths` values.
  void write_states(Tile tile, double* out, std::size_t paths) {
    simulate(tile);
    for (std::size_t row = 0; row < states_.size(); ++row)
      std::copy_n(states_[row], tile.n, out + (row * paths) + tile.first);
  }

 private:
  void evaluate(std::size_t first, std::size_t n) {
    for (std::size_t l = 0; l < levels_; ++l)
      function_.evaluate(arguments(l, first), values_.from(l * outputs_), n);
  }

  void evaluate_controls(std::size_t first, std::size_t n) {
    const ControlVariates& controls = run_.controls_;
    for (std::size_t l = 0; controls.function && l < levels_; ++l)
      controls.function->evaluate(arguments(l, first), controls_.from(l * controls.count()), n);
  }

  void subtract_controls(std::size_t at, std::size_t n) {
    const ControlVariates& controls = run_.controls_;
    for (std::size_t row = 0; controls.function && row < values_.size(); ++row) {
      double* values = values_[row] + at;
      terms_.assign(1, {1, values});
      for (std::size_t j = row / outputs_ * controls.count();
           const double slope : controls.of(row % outputs_))
        terms_.push_back({-slope, controls_[j++]});
      combine(values, n, terms_);
    }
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

  void summarise(std::size_t q, std::size_t first, std::size_t at, std::size_t n) {
    rows_.clear();
    for (std::size_t l = 0; l < levels_; ++l) rows_.push_back(values_[(l * outputs_) + q] + at);
    if (const auto l = strip_.measure(q, rows_, n)) refuse(rows_[*l], n, arguments(*l, first + at));
  }

  [[noreturn]] void refuse(const double* values, std::size_t n, const double* const* x) const {
    const std::size_t p = first_not_finite(values, n);
    const Times& grid = run_.levels_[0].grid;
    if (p < n)
      report_not_finite(function_.name(), values[p], grid[run_.reads_.back().first], x,
                        static_cast<int>(inputs_), p);
    throw NumericalError(text(function_.name(), " gave values as large as ",
                              arithmetic().largest_size(values, n),
                              ", whose variance is beyond floating point; scale it down"));
  }

  const Expectation& run_;
  const Function& function_;
  std::size_t levels_;
  std::size_t inputs_;
  std::size_t outputs_;
  Ensemble ensemble_;
  Rows states_;
  Rows values_;
  Rows controls_;
  std::vector<Term> terms_;
  SampleMoments strip_;
  std::vector<double*> rows_;
  std::vector<const double*> arguments_;
};

Expectation::Expectation(const ForwardEquation& equation, FunctionPtr function, Times at,
                         const ForwardSettings& settings, const std::vector<Refinement>& levels, Times nodes,
                         ControlVariates controls)
    : dynamics_(std::make_shared<const Dynamics>(equation)),
      function_(std::move(function)),
      controls_(std::move(controls)),
      hinges_(Hinges::of(*function_)),
      paths_(settings.paths),
      key_{settings.seed, Purpose::paths},
      tiling_(
          std::max(equation.dimension(), (function_->inputs() + (hinges_ ? 1 : function_->outputs())) / 8),
          dynamics_->wants_wide_tiles || function_->wants_wide_tiles()) {
  require(paths_ > 0, "paths must be at least 1, got 0");
  if (at.empty()) at = {equation.horizon};
  for (const double t : at) {
    require(t >= 0 && t <= equation.horizon * (1 + 1e-12), "at must lie within [0, ", equation.horizon,
            "], got ", t);
  }
  require(function_->inputs() == equation.dimension() * std::ssize(at), "function must take ",
          equation.dimension() * at.size(), " values, but takes ", function_->inputs());
  require(controls_.slopes.size() == outputs() * controls_.count() &&
              (!controls_.function || controls_.function->inputs() == function_->inputs()),
          "the controls must read what the function reads, and have a slope for each of its outputs");
  for (double& t : at) t = dynamics_->schedule.node(t);
  for (double& t : nodes) t = dynamics_->schedule.node(t);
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
template <class Sums>
std::vector<Sums> Expectation::sum_groups(const Function& function, const Sums& none, std::size_t most,
                                          std::size_t first, std::size_t last, const Control& control) const {
  constexpr std::size_t kMostGroups = 256;
  const Tiling tiling = tiling_.shared_out(last - first);
  const std::size_t tiles = tiling.count(last - first);
  std::vector<Sums> groups(std::min(tiles, std::clamp<std::size_t>(most, 2, kMostGroups)), none);
  PerWorker<Worker> workers(control);
  parallel_for(control, groups.size(), [&](std::size_t g, int index) {
    Worker& worker = workers.get(index, this, &function, tiling);
    for (std::size_t tile = g; tile < tiles; tile += groups.size())
      worker.add(tiling.at(tile, first, last), groups[g]);
  });
  return groups;
}

std::optional<SampleMoments> Expectation::hinge_moments(const Hinges& hinges, std::size_t first,
                                                        std::size_t last, const SampleMoments* spread,
                                                        const Control& control) const {
  constexpr std::size_t kOriginPaths = 16;
  const Function& argument = *hinges.argument();
  const std::size_t levels = levels_.size();
  const std::size_t count = controls_.count();
  HingeSums total{&hinges, spread == nullptr, 0, {}};
  total.sums.resize(total.spread ? hinges.width(levels, count) : hinges.width(levels, 0) + (levels * count));
  parallel_for(control, 1, [&](std::size_t /*index*/, int /*worker*/) {
    total.origin = Worker(this, &argument, tiling_).median({first, std::min(kOriginPaths, last - first)});
  });
  const std::size_t most = std::min(last - first, kMostValues) / total.sums.size();
  for (const HingeSums& group : sum_groups(argument, total, most, first, last, control))
    std::ranges::transform(total.sums, group.sums, total.sums.begin(), std::plus{});
  if (spread == nullptr) return hinges.moments(total.sums, levels, total.origin, controls_);
  std::optional<SampleMoments> found = hinges.moments(total.sums, levels, total.origin, {});
  for (std::size_t q = 0; found && q < outputs(); ++q) {
    const std::span slopes = controls_.of(q);
    if (std::ranges::any_of(slopes, [](double slope) { return slope != 0; })) found->take_spread(q, *spread);
    for (std::size_t l = 0; l < levels; ++l) {
      const double* sums = &total.sums[hinges.width(levels, 0) + (l * count)];
      found->means[(q * levels) + l] -=
          std::inner_product(slopes.begin(), slopes.end(), sums, 0.0) / found->paths;
    }
  }
  return found;
}

SampleMoments Expectation::moments(std::size_t first, std::size_t last, const Control& control) const {
  require(first < last && first % strip() == 0, "the paths from ", first, " to ", last,
          " are no whole strips");
  const std::size_t middle = controls_.function ? std::min(first + kSpreadPaths, last) : last;
  if (auto head = hinges_ ? hinge_moments(*hinges_, first, middle, nullptr, control) : std::nullopt) {
    if (auto rest =
            middle < last ? hinge_moments(*hinges_, middle, last, &*head, control) : SampleMoments()) {
      head->add(*rest);
      return *head;
    }
  }
  const std::size_t most = kMostValues / (outputs() * (4 + (levels_.size() * levels_.size())));
  SampleMoments total;
  for (const SampleMoments& group : sum_groups(*function_, total, most, first, last, control))
    total.add(group);
  return total;
}

std::vector<double> Expectation::states(std::size_t paths, const Control& control) const {
  const Tiling tiling = tiling_.limited_to(paths);
  std::vector<double> rows(levels_.size() * function_->inputs() * paths);
  PerWorker<Worker> workers(control);
  parallel_for(control, tiling.count(paths), [&](std::size_t tile, int index) {
    workers.get(index, this, function_.get(), tiling)
        .write_states(tiling.at(tile, 0, paths), rows.data(), paths);
  });
  return rows;
}

double Expectation::cost() const {
  const auto products = static_cast<double>(hinges_ ? 2 * controls_.count() : controls_.slopes.size());
  double total = 0;
  for (const Level& level : levels_)
    total += forward_cost(*dynamics_, level) + function_cost(hinges_ ? hinges_->argument() : function_) +
             function_cost(controls_.function) + (kRowCost * (function_->inputs() + products));
  return total;
}

std::vector<std::string> Expectation::warnings() const {
  return forward_warnings(*dynamics_, levels_[0], paths_);
}

}  // namespace levyfbsde::detail
