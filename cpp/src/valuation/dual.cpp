#include "valuation/dual.hpp"

#include <algorithm>
#include <array>
#include <cmath>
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

/// An untraced driver shows that only in its values. They are taken at y = 0 and one more point, and at
/// others, with other Z and Γ, that must lie on that line. `y` is of the size of the paths' Y.
void require_affine(const Model& model, std::size_t k, const double* const* x, const double* y,
                    std::size_t n) {
  enum Row : std::uint8_t { kTime, kY, kControls, kAtZero, kSlope, kDriver, kRows };
  constexpr std::array kMultiples{0.0, 1.0, 0.37, -1.7, 1e3};  // of both signs, near and far
  constexpr double kRounding = 1e-9;
  const FunctionPtr& driver = model.problem->equation.driver;
  if (!driver) return;
  const int d = model.problem->dimension();
  const Rows rows(kRows, n);
  std::vector<const double*> in(driver->inputs(), rows[kControls]);
  in[0] = rows[kTime];
  std::copy_n(x, d, in.begin() + 1);
  in[1 + d] = rows[kY];
  fill(rows[kTime], n, model.level.grid[k]);
  const double size = std::sqrt(arithmetic().dot(y, y, n) / static_cast<double>(n));
  for (const double multiple : kMultiples) {
    const double at = multiple * (size > 0 ? size : 1);
    fill(rows[kY], n, at);
    fill(rows[kControls], n, multiple == 1 ? 0 : at);
    double* f = rows[multiple == 0 ? kAtZero : kDriver];
    require(driver->attempt(in.data(), &f, n), kUnsuitable, "cannot be read at y = ", at);
    for (std::size_t p = 0; multiple != 0 && p < n; ++p) {
      const double change = f[p] - rows[kAtZero][p];
      if (multiple == 1) rows[kSlope][p] = change / at;
      const double allowed = kRounding * (std::abs(f[p]) + std::abs(rows[kAtZero][p]));
      require(std::abs(change - (rows[kSlope][p] * at)) <= allowed, kUnsuitable,
              "is not so at t = ", model.level.grid[k]);
    }
  }
}

/// Whether the trace shows each output to be a maximum of functions that are affine in the inputs from
/// `first`.
bool is_convex(const Function& function, int first) {
  enum Kind : std::uint8_t { kFree, kAffine, kConvex, kUnknown };
  const Graph* graph = function.graph();
  if (graph == nullptr) return function.inputs() == first;
  std::vector<Kind> kinds(graph->size(), kFree);
  std::fill(kinds.begin() + first, kinds.begin() + graph->inputs(), kAffine);
  for (int i = graph->inputs(); i < graph->size(); ++i) {
    const Node& node = (*graph)[i];
    Kind most = kFree;
    for (int j = 0; j < node.arity(); ++j) most = std::max(most, kinds[node.operand(j)]);
    if (most == kFree) continue;
    const bool scales = (node.op == Op::multiply && kinds[node.a] == kFree) ||
                        ((node.op == Op::multiply || node.op == Op::divide) && kinds[node.b] == kFree);
    const bool keeps = scales || node.op == Op::add || (node.op == Op::subtract && kinds[node.b] < kConvex) ||
                       (node.op == Op::select && kinds[node.a] == kFree);
    const bool turns =
        scales && most == kConvex && graph->number(kinds[node.a] == kFree ? node.a : node.b).value_or(-1) < 0;
    kinds[i] = keeps && !turns ? most : std::max(most, node.op == Op::maximum ? kConvex : kUnknown);
  }
  return std::ranges::none_of(graph->outputs, [&](int node) { return kinds[node] == kUnknown; });
}

constexpr const char* kNotConvex =
    "upper_bound needs an obstacle that is a maximum of terms which are affine and rising in y, but ";

}  // namespace

DualityGap::DualityGap(HedgesPtr hedges, std::uint64_t seed)
    : hedges_(std::move(hedges)),
      model_(*hedges_->model),
      seed_(seed),
      to_horizon_(model_.problem->obstacles->stops) {
  const Problem& problem = *model_.problem;
  require(
      problem.equation.obstacle != nullptr,
      "upper_bound is for early exercise, but the problem has no obstacle; y0 and its error bound the value");
  require(!problem.feedback,
          "upper_bound takes no controls, and no forward equation that reads the solution; y0 and its error "
          "bound the value");
  require(!problem.obstacles->upper,
          "upper_bound takes no ceiling, since a game's value is no largest mean; y0 and its error bound it");
  require(is_convex(*problem.obstacles->lower, 1 + problem.dimension()), kNotConvex,
          "its trace does not show that");
  const FunctionPtr& driver = problem.equation.driver;
  require(!driver || driver->graph() == nullptr || !(problem.reads_z() || problem.reads_gamma()), kUnsuitable,
          "reads ", problem.reads_z() ? "z" : "gamma");
  require(!problem.coupled, kUnsuitable, "may couple the components");
  for (std::size_t k = 1; k < model_.steps(); ++k) {
    if (!model_.exercise[k] && !model_.exercise_before[k]) continue;
    steps_ahead_ += to_horizon_ || dates_.empty() ? model_.steps() - k : 0;
    dates_.push_back(k);
  }
  const double steps = static_cast<double>(steps_ahead_ + 1) * std::max(problem.dimension() / 5.0, 1.0) *
                       std::sqrt(static_cast<double>(problem.components()));
  inner_ = std::clamp(static_cast<std::size_t>(kInnerSteps / steps), kFewestInner, kMostInner);
}

void DualityGap::sample_errors(const Date& date, std::size_t last, const std::vector<std::size_t>& listed,
                               std::uint64_t seed, const Control& control) const {
  const std::size_t paths = listed.size() * inner_;
  if (paths == 0) return;
  const Tiling tiling = model_.problem->tiling.limited_to(paths);
  const Rows values(date.values.size(), paths);
  PerWorker<FreshPaths> workers(control);
  parallel_for(control, tiling.count(paths), [&](std::size_t index, int worker) {
    FreshPaths& fresh = workers.get(worker, std::vector{hedges_.get()}, tiling);
    const Tile tile = tiling.at(index, 0, paths);
    fresh.ensemble.start({seed, Purpose::sampling}, tile);
    for (int i = 0; i < model_.problem->dimension(); ++i) {
      for (std::size_t p = 0; p < tile.n; ++p)
        fresh.ensemble.x()[i][p] = date.after[1 + i][listed[(tile.first + p) / inner_]];
    }
    fresh.run(date.k, last, tile.n);
    const Correction& correction = fresh.corrections[0];
    for (std::size_t i = 0; i < values.size(); ++i)
      combine(values[i] + tile.first, tile.n, {{1, correction.first_value(i)}, {1, correction.samples(i)}});
  });
  for (std::size_t i = 0; i < values.size(); ++i) {
    for (const double* row = values[i]; const std::size_t p : listed) {
      const double sum = std::reduce(row, row + inner_);
      date.errors[i][p] = (sum / static_cast<double>(inner_)) - date.values[i][p];
      row += inner_;
    }
  }
}

std::vector<DualityGap::Date> DualityGap::follow(Tile tile, const Control& control) const {
  const Problem& problem = *model_.problem;
  const std::size_t n = tile.n;
  const std::size_t count = problem.components();
  const Tiling tiling = problem.tiling.limited_to(1);
  Ensemble outer(problem.dynamics, {&model_.level}, tiling);
  BackwardStep step(*hedges_, model_.plan.valuation, outer, 0, nullptr, tiling.tile);
  outer.start({seed_, Purpose::paths}, tile);
  const PathEnds& ends = step.ends();
  const auto copied = [n](const double* const* rows, std::size_t size, std::size_t first = 0, double t = 0) {
    Rows copy(first + size, n);
    fill(copy[0], n, t);
    for (std::size_t i = 0; i < size; ++i) std::copy_n(rows[i], n, copy[first + i]);
    return copy;
  };
  const Rows discounts(count, n);  // the product of the scheme's weights since the last date
  std::vector<Date> dates;
  std::optional departure(step.depart(0, n, true));
  for (std::size_t k = 1; departure; ++k) {
    require_affine(model_, k - 1, ends.states(), departure->values[0], n);
    outer.advance(k - 1);
    BackwardStep::Arrival arrival = step.arrive(std::move(*departure));
    for (std::size_t i = 0; i < count; ++i) {
      const bool anew = k == 1 + (dates.empty() ? 0 : dates.back().k);
      combine(discounts[i], n, {{1, arrival.weights[0].diagonal[i], anew ? nullptr : discounts[i]}});
    }
    // No rule gains by stopping for what Y never falls below, so those paths need no inner ones.
    std::vector<std::size_t> listed;
    for (std::size_t p = 0; p < n; ++p) {
      const auto offers = [&](const std::optional<Decision>& one) {
        return one && (!to_horizon_ || one->rewards[0][p] > model_.slices[k].floor);
      };
      if (ends.runs(p) && (offers(arrival.decision) || offers(arrival.before_events))) listed.push_back(p);
      for (std::size_t i = 0; i < count && !ends.runs(p); ++i) discounts[i][p] = 0;
    }
    departure = step.go_on(std::move(arrival));
    if (!departure || dates.size() == dates_.size() || dates_[dates.size()] != k) continue;
    const double t = model_.level.grid[k];
    const std::size_t d = problem.dimension();
    dates.push_back({k, copied(ends.states(), d, 1, t), copied(ends.states_before(), d, 1, t),
                     copied(departure->values, count), Rows(count, n), copied(discounts.from(), count)});
    const std::size_t last =
        to_horizon_ || dates.size() == dates_.size() ? model_.steps() : dates_[dates.size()];
    sample_errors(dates.back(), last, listed, seed_ + (tile.first * model_.steps()) + k, control);
  }
  return dates;
}

void DualityGap::sample_tile(Tile tile, const Rows& gaps, const Control& control) const {
  const Problem& problem = *model_.problem;
  const std::size_t n = tile.n;
  const std::size_t count = problem.components();
  Decider decider(*problem.obstacles, problem.dimension(), n);
  const Rows later(count, n);  // what the outer path adds to a
  Rows spare(count, n);
  for (std::size_t i = 0; i < count; ++i) fill(gaps[i], n, 0);
  for (std::vector<Date> dates = follow(tile, control); !dates.empty(); dates.pop_back()) {
    auto& [k, after, before, values, errors, discounts] = dates.back();
    for (std::size_t i = 0; i < count; ++i) {
      if (!to_horizon_) combine(errors[i], n, {{1, errors[i]}, {1, later[i]}});
      combine(gaps[i], n, {{1, values[i]}, {1, errors[i]}, {1, gaps[i]}});
    }
    for (const bool first : {false, true}) {
      if (!(first ? model_.exercise_before : model_.exercise)[k]) continue;
      const double* const* inputs = (first ? before : after).from();
      decider.apply(inputs, gaps.from(), n, model_.slices[k].floor, false);
      const auto [alive, links] =
          decider.apply(inputs, values.from(), n, model_.slices[k].floor, true).slopes;
      for (std::size_t i = 0; i < count; ++i) combine(spare[i], n, {{1, alive[i], errors[i]}});
      for (const auto [result, argument, slope] : links) {
        require(extremes(slope, n).first >= 0, kNotConvex, "this one falls with y at t = ", inputs[0][0]);
        combine(spare[result], n, {{1, spare[result]}, {1, slope, errors[argument]}});
      }
      std::swap(spare, errors);
    }
    for (std::size_t i = 0; i < count; ++i) {
      combine(later[i], n, {{1, discounts[i], errors[i]}});
      combine(gaps[i], n, {{1, discounts[i], gaps[i]}, {-1, discounts[i], values[i]}, {-1, later[i]}});
    }
  }
}

std::vector<double> DualityGap::samples(std::size_t paths, const Control& control) const {
  const Tiling tiling = model_.problem->tiling.limited_to(1);
  const Rows rows(model_.problem->components(), tiling.tile);
  std::vector<double> gaps(rows.size() * paths);
  for (std::size_t index = 0; index < tiling.count(paths); ++index) {
    const Tile tile = tiling.at(index, 0, paths);
    sample_tile(tile, rows, control);
    for (std::size_t i = 0; i < rows.size(); ++i)
      std::copy_n(rows[i], tile.n, &gaps[(i * paths) + tile.first]);
  }
  return gaps;
}

}  // namespace levyfbsde::detail
