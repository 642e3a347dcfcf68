#include "forward/analysis/support.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <map>
#include <ranges>
#include <set>
#include <utility>

#include "kernels/row_math.hpp"
#include "measures/truncated.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

/// One component's coefficients.
struct OwnCoefficients {
  Expression drift;  // between jumps, where they have a sum
  Expressions noise;
  std::vector<std::pair<Expression, const Measure*>> jumps;  // h, or c with no measure
  bool lacks_compensator = false;  // that of a general jump, which is left out of `drift`
};

/// Of one component's starts.
struct Side {
  int component;
  double inward;               // 1 below them, and -1 above
  std::vector<double> bounds;  // from the declared one inward
};

Interval range_of(const Expression& value, const std::vector<Interval>& ranges) {
  const Interval scaled =
      value.constant() ? Interval{0, 0} : ranges[value.node] * Interval{value.scale, value.scale};
  return {scaled.lower + value.offset, scaled.upper + value.offset};
}

int count_sizes(const Block& block) {
  int count = 0;
  for (const JumpTerm& term : block.general) count += term.sizes();
  return count;
}

class SupportAnalysis {
 public:
  SupportAnalysis(const ForwardEquation& equation, Block& block)
      : equation_(equation),
        block_(block),
        composer_(1 + block.dimension() + count_sizes(block)),
        own_(block.dimension()) {
    const Composed composed = block.compose(composer_);
    for (int i = 0; i < block.dimension(); ++i) own_[i].drift = composed.drift[i];
    for (std::size_t e = 0; e < block.diffusion.size(); ++e)
      own_[block.diffusion[e].row].noise.push_back(composed.diffusion[e]);
    for (std::size_t e = 0; e < block.jump.size(); ++e) {
      const Measure& measure = equation.levy[block.measures[block.jump[e].column]];
      OwnCoefficients& own = own_[block.jump[e].row];
      own.jumps.emplace_back(composed.jump[e], &measure);
      if (equation.compensated) own.drift += composed.jump[e] * -measure.mean();
    }
    for (std::size_t j = 0; j < block.general.size(); ++j) {
      const JumpTerm& term = block.general[j];
      const Measure& measure = equation.levy[block.measures[j]];
      Expressions arguments = composer_.inputs(1 + block.dimension());
      for (int c = 0; c < term.sizes(); ++c) {
        arguments.push_back(composer_.input(1 + block.dimension() + static_cast<int>(sizes_.size())));
        const int sign = term.sampler ? 0 : jump_sign(measure);
        sizes_.push_back(sign > 0 ? Interval{.lower = 0} : (sign < 0 ? Interval{.upper = 0} : Interval{}));
      }
      for (std::size_t m = 0; const Expression& change : composer_.call(term.change, arguments)) {
        OwnCoefficients& own = own_[term.moved[m++]];
        own.jumps.emplace_back(change, nullptr);
        own.lacks_compensator = equation.compensated;
      }
    }
  }

  /// Assumes a bound on each side of the starts, where the argument of a root may first vanish, and moves it
  /// outward until what is left is proved.
  void infer_bounds() {
    std::vector<Interval> ranges = block_.ranges();
    ranges[0].upper = equation_.horizon;
    ranges.insert(ranges.end(), sizes_.begin(), sizes_.end());
    std::vector<Side> sides = possible_bounds();
    const auto assume = [&](const Side& side) {
      Interval& range = ranges[1 + side.component];
      (side.inward > 0 ? range.lower : range.upper) = side.bounds.back();
    };
    std::ranges::for_each(sides, assume);
    for (bool proved = false; !std::exchange(proved, true);) {
      for (Side& side : sides) {
        if (side.bounds.size() == 1 || stays_within(side, ranges)) continue;
        side.bounds.pop_back();
        assume(side);
        proved = false;
      }
    }
    for (int i = 0; i < block_.dimension(); ++i) block_.supports[i].bounds = ranges[1 + i];
  }

  void find_proportional() {
    for (int i = 0; i < block_.dimension(); ++i) {
      const Expressions all = coefficients(i);
      Expressions rates;
      for (const Expression& value : all) {
        const auto rate = divide_out(value, composer_.input(1 + i));
        if (!rate) break;
        rates.push_back(*rate);
      }
      if (all.size() == 1 || rates.size() < all.size()) continue;
      // x times a negative power of x reaches 0, and x log x does not.
      constexpr double kNearZero = 1e-60;
      constexpr double kMostGrowth = 1e6;
      const auto values = std::ranges::all_of(rates, &Expression::constant)
                              ? std::vector<std::array<double, 2>>{}
                              : at_start_and(rates, i, kNearZero * start(i), 0);
      block_.supports[i].proportional = std::ranges::all_of(values, [](const auto& value) {
        return std::abs(value[1]) <= kMostGrowth * (1 + std::abs(value[0]));
      });
    }
  }

  /// Of the components, or of their logarithms where a step takes those.
  bool has_constant_rates() {
    Expressions rates;
    for (int i = 0; i < block_.dimension(); ++i) {
      const auto& [bounds, attainable, proportional] = block_.supports[i];
      const auto harmless = [&](double bound) { return std::isinf(bound) || (proportional && bound == 0); };
      if (!harmless(bounds.lower) || !harmless(bounds.upper)) return false;
      for (const Expression& value : coefficients(i))
        rates.push_back(proportional ? divide_out(value, composer_.input(1 + i)).value_or(value) : value);
    }
    const FunctionPtr function = composer_.compile("coefficients", rates);
    return std::ranges::none_of(iota(1 + block_.dimension()), [&](int i) { return function->reads(i); });
  }

  /// Reads the coefficients at each declared bound.
  std::optional<std::string> examine_bounds() {
    constexpr double kRounding = 1e-6;  // a root leaves the square root of the rounding in its argument
    std::optional<std::string> warning;
    for (int i = 0; i < block_.dimension(); ++i) {
      Support& support = block_.supports[i];
      for (const auto& [bound, outward] : {std::pair(support.bounds.lower, -1), {support.bounds.upper, 1}}) {
        if (!std::isfinite(bound)) continue;
        const auto values = at_start_and(coefficients(i), i, bound, equation_.horizon / 2);
        if (!std::ranges::all_of(values, [](const auto& value) { return std::isfinite(value[1]); })) {
          support.attainable = false;
          continue;
        }
        const double distance = std::abs(start(i) - bound) + std::abs(bound);
        const auto material = [&](std::size_t j, double size) {
          return size > kRounding * (std::abs(values[j][0]) + distance);
        };
        bool crosses = !own_[i].lacks_compensator && material(0, outward * values[0][1]);
        for (std::size_t j = 1; j <= own_[i].noise.size(); ++j)
          crosses = crosses || material(j, std::abs(values[j][1]));
        if (!crosses) continue;
        warning =
            text("bounds says that ", equation_.dimension() > 1 ? text("x[", block_.components[i], "]") : "x",
                 " does not cross ", bound,
                 ", but there its noise does not vanish or its drift points out. bounds is no reflection, so "
                 "paths that come near are wrong; change the coefficients, or widen bounds");
      }
    }
    return warning;
  }

 private:
  [[nodiscard]] double start(int i) const { return equation_.x0[block_.components[i]]; }

  /// By component: 0 if a root reads it, and each c of an x - c under one.
  [[nodiscard]] std::map<int, std::set<double>> radicand_zeros() const {
    const Graph& graph = composer_.graph;
    std::vector<int> radicands;
    for (int n = 0; n < graph.size(); ++n) {
      const auto exponent = graph.number(graph[n].b);
      if (graph[n].op == Op::sqrt ||
          (graph[n].op == Op::power && exponent && *exponent != std::rint(*exponent)))
        radicands.push_back(graph[n].a);
    }
    const std::vector<int> uses = graph.uses(radicands);
    const auto is_state = [&](int n) { return n >= 1 && n <= block_.dimension(); };
    std::map<int, std::set<double>> zeros;
    for (int n = 0; n < graph.size(); ++n) {
      if (uses[n] == 0) continue;
      if (is_state(n)) zeros[n - 1].insert(0);
      const Node& node = graph[n];
      if (node.op != Op::add && node.op != Op::subtract) continue;
      for (const auto& [x, other] : {std::pair(node.a, node.b), {node.b, node.a}}) {
        if (const auto c = graph.number(other); c && is_state(x))
          zeros[x - 1].insert(node.op == Op::add ? -*c : *c);
      }
    }
    return zeros;
  }

  [[nodiscard]] std::vector<Side> possible_bounds() const {
    std::vector<Side> sides;
    for (const auto& [i, zeros] : radicand_zeros()) {
      const Interval declared = block_.supports[i].bounds;
      Interval starts{start(i), start(i)};
      for (const std::vector<double>& x : equation_.starts) {
        const double own = x[block_.components[i]];
        starts = {std::min(starts.lower, own), std::max(starts.upper, own)};
      }
      Side below{i, 1, {declared.lower}};
      Side above{i, -1, {declared.upper}};
      // An event may cross any bound, and only a root of x itself says that none is meant to.
      const bool free = equation_.events.empty();
      for (const double c : zeros) {
        if (declared.lower < c && c <= starts.lower && (free || c == 0)) below.bounds.push_back(c);
      }
      for (const double c : zeros | std::views::reverse) {
        if (starts.upper <= c && c < declared.upper && starts.lower < c && free) above.bounds.push_back(c);
      }
      sides.insert(sides.end(), {below, above});
    }
    return sides;
  }

  /// The drift, the noise and the jumps in turn.
  [[nodiscard]] Expressions coefficients(int i) const {
    Expressions all{own_[i].drift};
    all.insert(all.end(), own_[i].noise.begin(), own_[i].noise.end());
    for (const auto& jump : own_[i].jumps) all.push_back(jump.first);
    return all;
  }

  /// Each value at x0, and with component i moved. NaN where a function refuses.
  std::vector<std::array<double, 2>> at_start_and(const Expressions& values, int i, double moved, double t) {
    const Rows in(composer_.graph.inputs(), 2);
    for (int input = 1 + block_.dimension(); const Interval& sizes : sizes_)
      fill(in[input++], 2, sizes.holds(0.1) ? 0.1 : -0.1);
    const Rows out(values.size(), 2);
    fill(in[0], 2, t);
    for (int j = 0; j < block_.dimension(); ++j) fill(in[1 + j], 2, start(j));
    in[1 + i][1] = moved;
    const bool defined = composer_.compile("coefficients", values)->attempt(in.from(), out.from(), 2);
    std::vector<std::array<double, 2>> result;
    for (std::size_t j = 0; j < values.size(); ++j) result.push_back({out[j][0], defined ? out[j][1] : NAN});
    return result;
  }

  [[nodiscard]] bool stays_within(const Side& side, std::vector<Interval> inputs) const {
    const OwnCoefficients& own = own_[side.component];
    const std::vector<Interval> anywhere = own.jumps.empty() ? inputs : enclose(composer_.graph, inputs);
    inputs[1 + side.component] = {side.bounds.back(), side.bounds.back()};
    const std::vector<Interval> at_bound = enclose(composer_.graph, inputs);
    const auto vanishes = [&](const Expression& noise) { return range_of(noise, at_bound).zero(); };
    const double sign = side.inward;
    const auto points_in = [&](const auto& jump) {
      const Interval loading = range_of(jump.first * sign, anywhere);
      if (jump.second == nullptr)
        return loading.lower >= 0 && (!own.lacks_compensator || vanishes(jump.first));
      return (loading.lower >= 0 && is_subordinator(*jump.second)) ||
             (loading.upper <= 0 && is_subordinator(-*jump.second));
    };
    const double rounding = 1e-13 * std::abs(own.drift.offset);
    return range_of(own.drift * sign, at_bound).lower >= -rounding &&
           std::ranges::all_of(own.noise, vanishes) && std::ranges::all_of(own.jumps, points_in);
  }

  const ForwardEquation& equation_;
  Block& block_;
  Composer composer_;
  std::vector<OwnCoefficients> own_;
  std::vector<Interval> sizes_;  // of general jumps, which are the composer's last inputs
};

}  // namespace

std::optional<std::string> find_supports(const ForwardEquation& equation, Block& block) {
  for (const int i : block.components) {
    block.supports.push_back(
        {equation.lower.empty() ? Interval{} : Interval{equation.lower[i], equation.upper[i]}});
  }
  const bool declared =
      std::ranges::any_of(block.supports, [](const Support& support) { return support.bounds.bounded(); });
  if (block.constant() && !declared) return std::nullopt;
  SupportAnalysis analysis(equation, block);
  auto warning = analysis.examine_bounds();
  analysis.infer_bounds();
  analysis.find_proportional();
  return warning;
}

bool has_constant_rates(const Dynamics& dynamics) {
  return !dynamics.watched() && !dynamics.equation.intensity &&
         std::ranges::all_of(dynamics.blocks, [&](Block block) {
           return SupportAnalysis(dynamics.equation, block).has_constant_rates();
         });
}

}  // namespace levyfbsde::detail
