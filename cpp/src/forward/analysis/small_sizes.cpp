#include "forward/analysis/small_sizes.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "measures/mixture.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

/// c at one (t, x), with the same size in each component of e. NaN where it refuses.
std::vector<double> change_at(const JumpTerm& term, const std::vector<double>& point, double size) {
  const Rows in(term.change->inputs(), 1);
  const Rows out(term.moved.size(), 1);
  for (std::size_t i = 0; i < in.size(); ++i) in[i][0] = i < point.size() ? point[i] : size;
  std::vector<double> values(out.size(), NAN);
  if (!term.change->attempt(in.from(), out.from(), 1)) return values;
  for (std::size_t m = 0; m < out.size(); ++m) values[m] = out[m][0];
  return values;
}

void require_zero_at_zero(const JumpTerm& term, const std::vector<double>& point) {
  for (std::size_t m = 0; const double value : change_at(term, point, 0)) {
    const double x = point[1 + term.moved[m++]];
    require(
        !(std::abs(value) > 1e-12 * (1 + std::abs(x))), "jump gives ", value, " at e = 0 and x = ", x,
        ", but must give 0 there, since levy has infinitely many small jumps; return the change of x, not "
        "its new value");
  }
}

/// c falls like some power of e. Raw jumps need that moment, and compensated ones twice that.
void require_summable_power(const JumpTerm& term, const std::vector<double>& point, int sign, double index,
                            bool compensated) {
  constexpr double kRatio = 1e10;
  constexpr double kMargin = 0.01;  // a sum that converges more slowly lies mostly below the least double
  const std::vector<double> origin = change_at(term, point, 0);
  const std::vector<double> nearer = change_at(term, point, sign * kDeepestSize);
  const std::vector<double> further = change_at(term, point, sign * kDeepestSize * kRatio);
  for (std::size_t m = 0; m < origin.size(); ++m) {
    const double rest = std::isfinite(origin[m]) ? origin[m] : 0;
    const double power = std::log(std::abs((further[m] - rest) / (nearer[m] - rest))) / std::log(kRatio);
    require(!(power < 1 - kMargin) || (compensated ? 2 : 1) * power > index + kMargin, "jump falls like |e|^",
            std::round(100 * power) / 100,
            " at e = 0, so the small jumps of levy have no sum; make it fall faster than |e|^",
            compensated ? index / 2 : index, ", or make it 0 for small sizes, as in abs(e) > 0.01");
  }
}

bool may_have_a_kink(Op op) {
  constexpr std::array kRough{Op::absolute, Op::sign, Op::sqrt, Op::cbrt, Op::log, Op::power};
  return op >= Op::floor || std::ranges::find(kRough, op) != kRough.end();
}

}  // namespace

int kinks_in_size(const Function& change, int sizes) {
  const Graph* graph = change.graph();
  if (graph == nullptr) return sizes;
  const std::vector<int> uses = graph->uses(graph->outputs);
  std::vector<bool> reads(graph->size());
  int count = 0;
  for (int i = graph->inputs() - sizes; i < graph->size(); ++i) {
    const Node& node = (*graph)[i];
    reads[i] = i < graph->inputs();
    for (int j = 0; j < node.arity(); ++j) reads[i] = reads[i] || reads[node.operand(j)];
    count += static_cast<int>(uses[i] > 0 && reads[i] && may_have_a_kink(node.op));
  }
  return count;
}

Rows trial_points(const ForwardEquation& equation) {
  Rows points(1 + equation.dimension(), kTrialPoints);
  for (std::size_t p = 0; p < kTrialPoints; ++p) {
    points[0][p] = equation.horizon * static_cast<double>(p) / (kTrialPoints - 0.3);  // no round times
    for (int i = 0; i < equation.dimension(); ++i) {
      const double x0 = equation.x0[i];
      const double x = x0 + (std::array{0, 1, -1}[p] * (x0 != 0 ? x0 / 2 : 1));
      points[1 + i][p] = equation.lower.empty() ? x : std::clamp(x, equation.lower[i], equation.upper[i]);
    }
  }
  return points;
}

void require_summable_changes(const ForwardEquation& equation, const JumpTerm& term, const Measure& measure) {
  constexpr double kSmall = 1e-3;  // of a typical size, so that the measure surely has such jumps
  if (is_finite(measure)) return;
  const Rows trials = trial_points(equation);
  for (std::size_t p = 0; p < kTrialPoints; ++p) {
    std::vector<double> point;
    for (std::size_t i = 0; i < trials.size(); ++i) point.push_back(trials[i][p]);
    if (p == 0) require_zero_at_zero(term, point);
    for (const int sign : {1, -1}) {
      const double index = small_jump_index(measure, sign);
      if (index < 0) continue;
      require_summable_power(term, point, sign, index, equation.compensated);
      if (p > 0) continue;
      std::vector<double> landed = point;
      const double size = sign * kSmall * std::sqrt(typical_variance(measure, equation.horizon));
      for (std::size_t m = 0; const double change : change_at(term, point, size))
        landed[1 + term.moved[m++]] += change;
      require_zero_at_zero(term, landed);
    }
  }
}

}  // namespace levyfbsde::detail
