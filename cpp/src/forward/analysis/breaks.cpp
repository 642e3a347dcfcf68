#include "forward/analysis/breaks.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <iterator>
#include <map>
#include <optional>
#include <utility>

#include "forward/grid.hpp"
#include "functions/expression.hpp"
#include "functions/interpolation.hpp"
#include "functions/interval.hpp"
#include "functions/tape.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

using Breaks = std::vector<double>;

constexpr std::size_t kMostBreaks = 16384;  // daily, for over 40 years
constexpr int kBisections = 64;             // more than a double has bits
// A cell holds a step if the function changes this many times as much there as in a neighbour, and halving
// leaves at least the inverse share of the change.
constexpr double kAbrupt = 4;
constexpr double kRoundingOfValues = 1e-9;

/// The function at the time that `clock` gives for t.
FunctionPtr retimed(const FunctionPtr& function, const Graph& clock) {
  const Graph* traced = function->graph();
  if (traced == nullptr) {
    Composer composer(function->inputs());
    Expressions arguments = composer.inputs(function->inputs());
    arguments[0] = composer.call(clock, {arguments[0]})[0];
    return composer.compile(function->name(), composer.call(function, arguments));
  }
  Graph graph(traced->inputs());  // a composer would change how it is rounded
  std::vector<int> arguments = iota(graph.inputs());
  arguments[0] = graph.splice(clock, std::array{0}, clock.outputs)[0];
  graph.outputs = graph.splice(*traced, arguments, traced->outputs);
  return compile(function->name(), std::move(graph));
}

FunctionPtr advanced(const FunctionPtr& function, double horizon) {
  Graph clock(1);
  const int later = clock.add(Op::add, 0, clock.constant(2 * kTimeResolution * horizon));
  clock.outputs = {clock.add(Op::minimum, later, clock.constant(horizon))};
  return retimed(function, clock);
}

/// Copies a node that reads t alone into `own`, at the cost of its own operands and not of the whole graph.
int copy_of_time(const Graph& graph, int root, Graph& own) {
  std::map<int, int> copies{{0, 0}};
  for (std::vector<int> open{root}; !open.empty();) {
    const int i = open.back();
    open.pop_back();
    if (!copies.try_emplace(i).second) continue;
    for (int j = 0; j < graph[i].arity(); ++j) open.push_back(graph[i].operand(j));
  }
  for (auto& [i, copy] : copies) {
    const Node& node = graph[i];
    const auto operand = [&](int j) { return j < node.arity() ? copies[node.operand(j)] : 0; };
    if (i > 0)
      copy = node.op == Op::constant ? own.constant(node.value)
                                     : own.add(node.op, operand(0), operand(1), operand(2));
  }
  return copies[root];
}

/// The function of t alone, with whole values, that changes wherever the node steps.
Graph indicator(const Graph& graph, int i) {
  const Node& node = graph[i];
  Graph own(1);
  const auto copy = [&](int root) { return copy_of_time(graph, root, own); };
  if (node.op == Op::fmod) {
    const int dividend = copy(node.a);
    own.outputs = {own.add(Op::trunc, own.add(Op::divide, dividend, copy(node.b)))};
  } else {
    own.outputs = {node.op == Op::copysign ? own.add(Op::sign, copy(node.b)) : copy(i)};
  }
  return own;
}

/// Halves every interval of time on which the indicator is not proved constant, down to neighbouring doubles.
/// Returns false if that does not end.
bool isolate_changes(const Graph& indicator, double horizon, Breaks& breaks) {
  const int root = indicator.outputs[0];
  const auto range = [&](double from, double to) {
    return enclose(indicator, std::array{Interval{from, to}})[root];
  };
  const std::size_t known = breaks.size();
  std::vector<Interval> open{{0, horizon}};
  // Intervals that overestimate can take many halvings that find nothing.
  for (std::size_t done = 0; !open.empty(); ++done) {
    const std::size_t found = breaks.size() - known;
    if (found > kMostBreaks || done > kMostBreaks + (found * 8 * kBisections)) return false;
    const auto [from, to] = open.back();
    open.pop_back();
    if (const Interval values = range(from, to); values.lower == values.upper) continue;
    const double middle = from + ((to - from) / 2);
    if (from < middle && middle < to && to > kTimeResolution * horizon) {
      open.insert(open.end(), {{middle, to}, {from, middle}});
    } else if (const double before = range(from, from).lower; before != range(to, to).lower) {
      // The side on which the two operands are equal, so that a closed window holds its ends.
      const Op op = indicator[root].op;
      breaks.push_back(
          from == 0 || (op == Op::less && before == 0) || (op == Op::less_equal && before == 1) ? from : to);
    }
  }
  return true;
}

/// The times at which one argument of a table, which reads t alone, passes a step or a kink.
bool isolate_corners(const Graph& graph, const Node& node, int axis, double horizon, Breaks& breaks) {
  const auto& [steps, kinks] = graph.table(node).corners(axis);
  std::vector<double> corners = steps;
  if (steps.size() + kinks.size() <= kMostBreaks) corners.insert(corners.end(), kinks.begin(), kinks.end());
  if (node.operand(axis) == 0) {
    std::ranges::copy_if(corners, std::back_inserter(breaks), [](double t) { return t > 0; });
    return true;
  }
  if (corners.empty()) return true;
  std::ranges::sort(corners);
  corners.insert(corners.begin(), corners[0] - 1 - std::abs(corners[0]));
  Graph own(1);
  const int argument = copy_of_time(graph, node.operand(axis), own);
  own.outputs = {own.add(*interpolate({}, corners, corners, "step"), own.constant(0), argument)};
  return isolate_changes(own, horizon, breaks);
}

/// Nothing if interval arithmetic cannot tell.
std::optional<Breaks> traced_breaks(const Graph& graph, double horizon) {
  enum Reads : std::uint8_t { kNothing, kStepsInTime, kTime, kMore };
  std::vector<Reads> reads(graph.size(), kMore);
  reads[0] = kTime;
  const std::vector<int> uses = graph.uses(graph.outputs);
  Breaks breaks;
  for (int i = graph.inputs(); i < graph.size(); ++i) {
    const Node& node = graph[i];
    reads[i] = kNothing;
    for (int j = 0; j < node.arity(); ++j) reads[i] = std::max(reads[i], reads[node.operand(j)]);
    for (int axis = 0; uses[i] > 0 && reads_table(node.op) && axis < 2; ++axis) {
      if (reads[node.operand(axis)] == kTime && !isolate_corners(graph, node, axis, horizon, breaks))
        return std::nullopt;
    }
    if (reads[i] == kTime && reads_table(node.op) && !graph.table(node).derivative(0) &&
        !graph.table(node).derivative(1))
      reads[i] = kStepsInTime;
    if (uses[i] == 0 || reads[node.op == Op::copysign ? node.b : i] != kTime) continue;
    constexpr std::array kWhole{Op::less,  Op::less_equal, Op::equal, Op::not_equal, Op::sign,
                                Op::floor, Op::ceil,       Op::rint,  Op::trunc};
    const bool whole = std::ranges::find(kWhole, node.op) != kWhole.end();
    if (whole) reads[i] = kStepsInTime;
    if (!whole && node.op != Op::fmod && node.op != Op::copysign) continue;
    if (!isolate_changes(indicator(graph, i), horizon, breaks)) return std::nullopt;
  }
  return breaks;
}

/// A function of t alone: one mixture of the outputs, in which a change of any shows, at x0 and at a point
/// beside it, in case a step is multiplied by something that vanishes there.
class TimeProfile {
 public:
  TimeProfile(const Function& function, const ForwardEquation& equation)
      : function_(function), equation_(equation) {}

  /// 0 where the function refuses, or is not finite.
  [[nodiscard]] std::vector<double> at(const std::vector<double>& times) const {
    constexpr std::size_t kValuesInCall = std::size_t{1} << 17U;
    const auto inputs = static_cast<std::size_t>(function_.inputs());
    const std::size_t count = inputs + function_.outputs();
    const std::size_t width = std::min(times.size(), 1 + (kValuesInCall / count));
    const Rows rows(count, 2 * width);
    std::vector<double> values(times.size());
    for (std::size_t first = 0; first < times.size(); first += width) {
      const std::size_t n = std::min(width, times.size() - first);
      for (std::size_t p = 0; p < 2 * n; ++p) rows[0][p] = times[first + (p / 2)];
      for (std::size_t i = 1; i < inputs; ++i) {
        const std::array both{state(i - 1, 0), state(i - 1, generic(i))};
        for (std::size_t p = 0; p < 2 * n; ++p) rows[i][p] = both[p % 2];
      }
      if (!function_.attempt(rows.from(), rows.from(inputs), 2 * n)) continue;
      for (std::size_t i = inputs; i < count; ++i) {
        const std::array weights{generic(2 * i), generic((2 * i) + 1)};
        for (std::size_t p = 0; p < 2 * n; ++p) {
          if (std::isfinite(rows[i][p])) values[first + (p / 2)] += weights[p % 2] * rows[i][p];
        }
      }
    }
    return values;
  }

 private:
  /// Numbers in [1, 2) with no simple relation between them.
  static double generic(std::size_t i) {
    return 1 + std::fmod(std::sqrt(2.0 + static_cast<double>(i)) * 1e3 * std::acos(-1), 1);
  }

  [[nodiscard]] double state(std::size_t i, double move) const {
    if (i >= equation_.x0.size()) return move / 4;  // y, z or Γ
    const double x = equation_.x0[i];
    const double moved = x + (0.01 * move * (x == 0 ? 1 : -x));
    return equation_.lower.empty() ? moved : std::clamp(moved, equation_.lower[i], equation_.upper[i]);
  }

  const Function& function_;
  const ForwardEquation& equation_;
};

std::vector<double> scan_times(double horizon) {
  std::vector<double> times(kMostBreaks + 1);
  for (std::size_t k = 0; k <= kMostBreaks; ++k)  // a table may end just before T
    times[k] = horizon * (1 - kTimeResolution) * static_cast<double>(k) / kMostBreaks;
  return times;
}

Breaks scanned_breaks(const Function& function, const ForwardEquation& equation) {
  const TimeProfile profile(function, equation);
  std::vector<double> times = scan_times(equation.horizon);
  const std::vector<double> values = profile.at(times);
  const auto change = [&](std::size_t k) { return std::abs(values[k + 1] - values[k]); };
  const double floor =
      kRoundingOfValues * std::abs(std::ranges::max(values, {}, [](double v) { return std::abs(v); }));
  struct Cell {
    double from, to, before, after, change;
  };
  std::vector<Cell> cells;
  for (std::size_t k = 0; k < kMostBreaks; ++k) {
    const double beside = std::min(change(k > 0 ? k - 1 : 1), change(k + 1 < kMostBreaks ? k + 1 : k - 1));
    if (change(k) > (kAbrupt * beside) + floor)
      cells.push_back({times[k], times[k + 1], values[k], values[k + 1], change(k)});
  }
  for (int round = 0; round < kBisections && !cells.empty(); ++round) {
    times.clear();
    for (const Cell& cell : cells) times.push_back((cell.from + cell.to) / 2);
    const std::vector<double> middles = profile.at(times);
    for (std::size_t c = 0; c < cells.size(); ++c) {
      Cell& cell = cells[c];
      const bool left = std::abs(middles[c] - cell.before) > std::abs(cell.after - middles[c]);
      (left ? cell.to : cell.from) = times[c];
      (left ? cell.after : cell.before) = middles[c];
    }
    std::erase_if(
        cells, [](const Cell& cell) { return kAbrupt * std::abs(cell.after - cell.before) < cell.change; });
  }
  Breaks breaks;
  for (const Cell& cell : cells) breaks.push_back(cell.from == 0 ? 0 : cell.to);
  return breaks;
}

Breaks joined(Breaks breaks, const Breaks& more, double horizon) {
  breaks.insert(breaks.end(), more.begin(), more.end());
  std::erase_if(breaks, [&](double t) { return t > horizon * (1 - kTimeResolution); });
  std::ranges::sort(breaks);
  const auto same = [&](double a, double b) { return b - a <= kTimeResolution * horizon; };
  breaks.erase(std::unique(breaks.begin(), breaks.end(), same), breaks.end());
  return breaks;
}

/// In no order, and with those that are the same time.
Breaks all_breaks(const Function& function, const ForwardEquation& equation) {
  if (!function.reads(0)) return {};
  const Graph* graph = function.graph();
  const auto traced = graph != nullptr ? traced_breaks(*graph, equation.horizon) : std::nullopt;
  return traced ? *traced : scanned_breaks(function, equation);
}

Breaks settle(FunctionPtr& function, const ForwardEquation& equation) {
  Breaks breaks = find_breaks({function}, equation);
  if (!breaks.empty()) function = advanced(function, equation.horizon);
  return breaks;
}

}  // namespace

std::vector<double> find_breaks(const std::vector<FunctionPtr>& functions, const ForwardEquation& equation) {
  Breaks breaks;
  for (const FunctionPtr& function : functions) {
    if (function) breaks = joined(std::move(breaks), all_breaks(*function, equation), equation.horizon);
  }
  return breaks;
}

std::vector<double> find_instants(const ForwardEquation& equation) {
  if (!equation.domain || !equation.monitor.empty() || !equation.domain->reads(0)) return {};
  const double horizon = equation.horizon;
  const TimeProfile profile(*equation.domain, equation);
  const bool traced = equation.domain->graph() != nullptr;
  const auto bounds = [&](const Breaks& times) {
    return std::ranges::any_of(profile.at(times), [](double value) { return value != 0; });
  };
  require(traced || bounds({0, horizon / 2}) || bounds(scan_times(horizon)),
          "domain is a callback that gave no finite value at any of ", kMostBreaks,
          " times; if it holds only at some times, list them in monitor");
  Breaks candidates;
  for (const ScheduledEvent& event : equation.events) {
    for (const double t : event.times) candidates.push_back(std::min(t, horizon));
  }
  const std::size_t events = candidates.size();
  candidates.insert(candidates.end(), {0, horizon});
  // A break lies within a rounding of the time at which two operands are equal.
  for (const double t : traced ? all_breaks(*equation.domain, equation) : Breaks{}) {
    if (t < horizon)
      candidates.insert(candidates.end(), {t, std::nextafter(t, 0.0), std::nextafter(t, horizon)});
  }
  const double gap = 2 * kTimeResolution * horizon;
  const auto beside = [&](double gaps) {
    Breaks times = candidates;
    for (double& t : times) t = std::clamp(t + (gaps * gap), 0.0, horizon);
    return profile.at(times);
  };
  const std::array values{beside(-2), beside(-1), beside(0), beside(1), beside(2)};
  Breaks instants;
  for (std::size_t c = 0; c < candidates.size(); ++c) {
    const auto steps_to = [&](int near, int far) {
      return std::abs(values[2][c] - values[near][c]) >
             (kAbrupt * std::abs(values[near][c] - values[far][c])) +
                 (kRoundingOfValues * std::abs(values[2][c]));
    };
    const double t = candidates[c];
    const bool after = t == horizon || steps_to(3, 4);
    if (after && (t == 0 || (c < events && t < horizon) || steps_to(1, 0))) instants.push_back(t);
  }
  return instants;
}

FunctionPtr read_at(const FunctionPtr& function, const std::vector<double>& dates, const Schedule& schedule,
                    const ForwardEquation& equation) {
  if (!function || dates.empty() || !function->reads(0)) return function;
  if (function->graph() != nullptr && all_breaks(*function, equation).empty()) return function;
  // A table of t that steps to each date around its node, and is negative between them.
  const double reach = 1.5 * kTimeResolution * equation.horizon;
  std::map<double, double> by_node;
  for (const double date : dates) by_node.emplace(schedule.node(date), date);
  std::vector<double> knots{-equation.horizon};
  std::vector<double> values{-1};
  for (const auto& [node, date] : by_node) {
    if (node - reach > knots.back()) {
      knots.push_back(node - reach);
      values.push_back(date);
    }
    values.back() = date;
    knots.push_back(node + reach);
    values.push_back(-1);
  }
  Graph clock(1);
  const int zero = clock.constant(0);
  const int date = clock.add(*interpolate({}, knots, values, "step"), zero, 0);
  clock.outputs = {clock.add(Op::select, clock.add(Op::less, date, zero), 0, date)};
  return retimed(function, clock);
}

std::vector<double> settle_breaks(ForwardEquation& equation) {
  std::vector<FunctionPtr*> functions{&equation.drift, &equation.diffusion, &equation.intensity};
  if (!equation.levy.empty()) functions.push_back(&equation.jump);
  if (equation.monitor.empty()) functions.push_back(&equation.domain);
  for (FunctionPtr& change : equation.changes) functions.push_back(&change);
  Breaks breaks;
  for (FunctionPtr* function : functions)
    breaks = joined(std::move(breaks), settle(*function, equation), equation.horizon);
  return breaks;
}

std::vector<double> settle_breaks(BackwardEquation& equation, const std::vector<double>& forward_breaks) {
  const ForwardEquation& forward = equation.forward;
  Breaks breaks = joined(settle(equation.driver, forward), forward_breaks, forward.horizon);
  const Breaks dates = equation.exercise.empty() ? find_breaks({equation.obstacle, equation.ceiling}, forward)
                                                 : equation.exercise;
  if (equation.exercise.empty()) breaks = joined(std::move(breaks), dates, forward.horizon);
  Schedule schedule(forward, breaks, {});
  for (double& t : equation.exercise) t = schedule.enter(t);
  equation.obstacle = read_at(equation.obstacle, dates, schedule, forward);
  equation.ceiling = read_at(equation.ceiling, dates, schedule, forward);
  equation.boundary = read_at(equation.boundary, forward.monitor, schedule, forward);
  return breaks;
}

}  // namespace levyfbsde::detail
