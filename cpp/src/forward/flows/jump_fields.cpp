#include "forward/flows/jump_fields.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "forward/analysis/small_sizes.hpp"
#include "forward/flows/compensator.hpp"
#include "forward/flows/small_jumps.hpp"
#include "measures/vector_sizes.hpp"

namespace levyfbsde::detail {
namespace {

/// The first two derivatives of c along a direction, at e = 0.
struct Taylor {
  Expressions slope;
  Expressions curvature;
};

/// By differences over `reach`, the size of a discarded jump. A `side` of 1 or -1 keeps to sizes of that
/// sign.
Taylor expand_at_zero(Composer& composer, const JumpTerm& term, const std::vector<double>& direction,
                      double reach, int side) {
  const double length =
      std::sqrt(std::inner_product(direction.begin(), direction.end(), direction.begin(), 0.0));
  Taylor result{Expressions(term.moved.size()), Expressions(term.moved.size())};
  if (!std::isnormal(length * reach)) return result;
  const double step = std::copysign(reach / length, side * direction[0]);
  const auto at = [&](double multiple) {
    Expressions arguments = composer.inputs(term.change->inputs() - term.sizes());
    for (const double entry : direction) arguments.emplace_back(multiple * step * entry);
    return composer.call(term.change, arguments);
  };
  const double far = side == 0 ? -1 : 2;
  const Expressions origin = at(0);
  const Expressions first = at(1);
  const Expressions second = at(far);
  for (std::size_t m = 0; m < origin.size(); ++m) {
    const Expression near = first[m] - origin[m];
    const Expression second_difference =
        (second[m] - origin[m] - (near * far)) * 0.5;  // the same for both kinds of points
    result.slope[m] = (near - second_difference) / step;
    result.curvature[m] = second_difference * (2 / step / step);
  }
  return result;
}

}  // namespace

JumpFields jump_fields(Composer& composer, const ForwardEquation& equation, const JumpTerm& term, int measure,
                       const Level& level, const Probes& probes) {
  const Measure& levy = equation.levy[measure];
  const TruncatedMeasure& cut = level.measures[measure];
  const Expressions point = composer.inputs(term.change->inputs() - term.sizes());
  const Expression rate = term.intensity ? composer.call(term.intensity, point)[0] : 1;
  JumpFields fields{Expressions(term.moved.size()), {}};
  const auto add_drift = [&](const Expressions& values, double factor) {
    for (std::size_t m = 0; m < values.size(); ++m) fields.drift[m] += values[m] * rate * factor;
  };
  const auto add_stand_in = [&](Expressions loadings) {
    for (Expression& loading : loadings) loading = loading * sqrt(max(rate, 0));
    if (cut.gaussian) fields.stand_ins.push_back(std::move(loadings));
  };
  if (equation.compensated)
    add_drift(composer.call(compensator(term, levy, cut, probes, equation.horizon).function, point), -1);
  if (equation.compensated && !cut.gaussian) return fields;
  if (!equation.changes.empty() && kinks_in_size(*equation.changes[measure], term.sizes()) > 0) {
    const JumpFields small =
        small_jumps(composer, term, levy, cut, probes, stand_ins_for_kinks(equation, measure));
    if (!equation.compensated) add_drift(small.drift, 1);
    std::ranges::for_each(small.stand_ins, add_stand_in);
    return fields;
  }
  const VectorSizes* sizes = vector_sizes(levy);
  const int side = sizes != nullptr ? 0 : jump_sign(levy);
  const double reach = std::sqrt(cut.discarded / cut.truncation);
  if (!equation.compensated) {
    add_drift(
        expand_at_zero(composer, term, sizes != nullptr ? sizes->mean : std::vector{1.0}, reach, side).slope,
        cut.drift);
  }
  for (const std::vector<double>& column : cut.root) {
    const auto [slope, curvature] = expand_at_zero(composer, term, column, reach, side);
    if (!equation.compensated) add_drift(curvature, 0.5);
    add_stand_in(slope);
  }
  return fields;
}

}  // namespace levyfbsde::detail
