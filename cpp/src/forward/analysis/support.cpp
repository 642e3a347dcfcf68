#include "forward/analysis/support.hpp"

#include <algorithm>
#include <array>
#include <cmath>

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

  /// Assumes the bound 0 for every component under a root, and withdraws it until what is left is proved.
  void infer_lower_bounds() {
    Graph radicands = composer_.graph;
    for (int i = 0; i < radicands.size(); ++i) {
      const Node& node = radicands[i];
      const auto exponent = radicands.number(node.b);
      if (node.op == Op::sqrt || (node.op == Op::power && exponent && *exponent != std::rint(*exponent)))
        radicands.outputs.push_back(node.a);
    }
    std::vector<Interval> ranges = block_.ranges();
    ranges[0].upper = equation_.horizon;
    ranges.insert(ranges.end(), sizes_.begin(), sizes_.end());
    std::vector<int> assumed;
    for (const std::vector<int>& inputs : radicands.dependence()) {
      for (const int input : inputs) {
        if (input > block_.dimension() || ranges[input].lower >= 0 || may_start_below_zero(input - 1))
          continue;
        ranges[input].lower = 0;
        assumed.push_back(input - 1);
      }
    }
    const auto fails = [&](int i) {
      if (stays_above_zero(i, ranges)) return false;
      ranges[1 + i] = block_.supports[i].bounds;
      return true;
    };
    while (std::erase_if(assumed, fails) > 0) {
    }
    for (const int i : assumed) block_.supports[i].bounds.lower = 0;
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
  [[nodiscard]] bool may_start_below_zero(int i) const {
    const auto below = [&](const std::vector<double>& x) { return x[block_.components[i]] < 0; };
    return below(equation_.x0) || std::ranges::any_of(equation_.starts, below);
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

  [[nodiscard]] bool stays_above_zero(int i, std::vector<Interval> inputs) const {
    const OwnCoefficients& own = own_[i];
    const std::vector<Interval> anywhere = own.jumps.empty() ? inputs : enclose(composer_.graph, inputs);
    inputs[1 + i] = {0, 0};
    const std::vector<Interval> at_zero = enclose(composer_.graph, inputs);
    const auto vanishes = [&](const Expression& noise) { return range_of(noise, at_zero).zero(); };
    const auto rises = [&](const auto& jump) {
      const Interval loading = range_of(jump.first, anywhere);
      if (jump.second == nullptr)
        return loading.lower >= 0 && (!own.lacks_compensator || vanishes(jump.first));
      return (loading.lower >= 0 && is_subordinator(*jump.second)) ||
             (loading.upper <= 0 && is_subordinator(-*jump.second));
    };
    const double rounding = 1e-13 * std::abs(own.drift.offset);
    return range_of(own.drift, at_zero).lower >= -rounding && std::ranges::all_of(own.noise, vanishes) &&
           std::ranges::all_of(own.jumps, rises);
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
  analysis.infer_lower_bounds();
  analysis.find_proportional();
  return warning;
}

}  // namespace levyfbsde::detail
