#include "forward/analysis/breaks.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <iterator>
#include <map>
#include <optional>
#include <utility>

#include "functions/interpolation.hpp"
#include "functions/interval.hpp"
#include "functions/tape.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

using Breaks = std::vector<double>;

constexpr std::size_t kMostBreaks = 16384;  // daily, for over 40 years
constexpr double kSameTime = 1e-12;         // as a share of the horizon, as in `make_grid`
constexpr int kBisections = 64;             // more than a double has bits

/// A function at a slightly later time.
class Advanced final : public Function {
 public:
  Advanced(FunctionPtr function, double shift, double horizon)
      : Function(function->name(), function->inputs(), function->outputs()),
        function_(std::move(function)),
        shift_(shift),
        horizon_(horizon) {}

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    function_->evaluate(Arguments(*this, in, n).rows.data(), out, n);
  }
  [[nodiscard]] bool attempt(const double* const* in, double* const* out, std::size_t n) const override {
    return function_->attempt(Arguments(*this, in, n).rows.data(), out, n);
  }
  [[nodiscard]] bool reads(int input) const override { return function_->reads(input); }
  [[nodiscard]] bool wants_wide_tiles() const override { return function_->wants_wide_tiles(); }

 private:
  struct Arguments {
    Arguments(const Advanced& self, const double* const* in, std::size_t n)
        : t(1, n), rows(in, in + self.inputs()) {
      for (std::size_t p = 0; p < n; ++p) t[0][p] = std::min(in[0][p] + self.shift_, self.horizon_);
      rows[0] = t[0];
    }

    Rows t;
    std::vector<const double*> rows;
  };

  FunctionPtr function_;
  double shift_;
  double horizon_;
};

FunctionPtr advanced(const FunctionPtr& function, double horizon) {
  const double shift = 2 * kSameTime * horizon;
  const Graph* traced = function->graph();
  if (traced == nullptr) return std::make_shared<Advanced>(function, shift, horizon);
  Graph graph(traced->inputs());
  std::vector<int> arguments = iota(graph.inputs());
  const int later = graph.add(Op::add, 0, graph.constant(shift));
  arguments[0] = graph.add(Op::minimum, later, graph.constant(horizon));
  graph.outputs = graph.splice(*traced, arguments, traced->outputs);
  return compile(function->name(), std::move(graph));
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
    if (from < middle && middle < to && to > kSameTime * horizon) {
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

Breaks scanned_breaks(const Function& function, const ForwardEquation& equation) {
  // A cell holds a step if the function changes this many times as much there as in a neighbour, and halving
  // leaves at least the inverse share of the change.
  constexpr double kAbrupt = 4;
  constexpr double kRoundingOfValues = 1e-9;
  const TimeProfile profile(function, equation);
  std::vector<double> times(kMostBreaks + 1);
  for (std::size_t k = 0; k <= kMostBreaks; ++k)  // a table may end just before T
    times[k] = equation.horizon * (1 - kSameTime) * static_cast<double>(k) / kMostBreaks;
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
  std::erase_if(breaks, [&](double t) { return t > horizon * (1 - kSameTime); });
  std::ranges::sort(breaks);
  const auto same = [&](double a, double b) { return b - a <= kSameTime * horizon; };
  breaks.erase(std::unique(breaks.begin(), breaks.end(), same), breaks.end());
  return breaks;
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
    if (!function || !function->reads(0)) continue;
    const Graph* graph = function->graph();
    const auto traced = graph != nullptr ? traced_breaks(*graph, equation.horizon) : std::nullopt;
    breaks =
        joined(std::move(breaks), traced ? *traced : scanned_breaks(*function, equation), equation.horizon);
  }
  return breaks;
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
  return equation.exercise.empty()
             ? joined(std::move(breaks), find_breaks({equation.obstacle}, forward), forward.horizon)
             : breaks;
}

}  // namespace levyfbsde::detail
