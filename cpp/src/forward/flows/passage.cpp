#include "forward/flows/passage.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numbers>

#include "forward/analysis/stiffness.hpp"
#include "forward/flows/discretisation.hpp"
#include "functions/derivative.hpp"

namespace levyfbsde::detail {
namespace {

// With these, a side that is infinitely far or has no noise gives distances whose product is still finite.
constexpr double kFarthest = 1e50;
constexpr double kLeastNoise = 1e-100;

/// The domain and the noise across it, in one composer.
class Geometry {
 public:
  Geometry(int inputs, const FunctionPtr& domain, const FunctionPtr& gradient, const Block& block,
           const VectorFields& fields)
      : composer(inputs), domain_(domain), gradient_(gradient), block_(block), fields_(fields) {}

  struct Normal {
    Expressions gradient;
    Expressions loadings;  // of each Brownian motion on g
    Expression variance;
    Expressions direction;  // in which the noise moves x as it moves g
  };

  Expressions values(const Expression& t, const Expressions& x) {
    Expressions all = composer.call(domain_, at(t, x));
    for (Expression& value : all) value = min(value, kFarthest);
    return all;
  }

  /// Of the weighted sum of the sides.
  Normal normal(const Expression& t, const Expressions& x, const Expressions& weights) {
    Expressions arguments = at(t, x);
    const Expressions a = composer.call(fields_.diffusion, arguments);
    arguments.insert(arguments.end(), weights.begin(), weights.end());
    Normal result{composer.call(gradient_, arguments), Expressions(fields_.brownians), 0,
                  Expressions(x.size())};
    for (std::size_t e = 0; e < a.size(); ++e)
      result.loadings[fields_.places[e].column] += a[e] * result.gradient[fields_.places[e].row];
    for (const Expression& loading : result.loadings) result.variance += loading * loading;
    for (std::size_t e = 0; e < a.size(); ++e)
      result.direction[fields_.places[e].row] += a[e] * result.loadings[fields_.places[e].column];
    return result;
  }

  Normal normal(const Expression& t, const Expressions& x, int side) {
    Expressions weights(domain_->outputs());
    weights[side] = 1;
    return normal(t, x, weights);
  }

  /// The slopes of one side in t and in each component, from the domain's `pullback` in all its inputs.
  Expressions slopes(const FunctionPtr& pullback, const Expression& t, const Expressions& x, int side) {
    Expressions arguments = at(t, x);
    for (int other = 0; other < domain_->outputs(); ++other) arguments.emplace_back(other == side ? 1 : 0);
    return composer.call(pullback, arguments);
  }

  Expressions drift(const Expression& t, const Expressions& x) {
    return composer.call(fields_.drift, at(t, x));
  }

  /// Lamperti's distance, by the trapezoid rule for the noise between x and the side. That is exact for a
  /// square root, and good to third order for a price. Sides that a step cannot reach need no such care.
  Expressions distances(const Expression& t, const Expressions& x, double step) {
    constexpr double kDeviations = 3;
    Expressions all = values(t, x);
    for (int side = 0; side < std::ssize(all); ++side) {
      const Normal here = normal(t, x, side);
      const Expression inverse = 1.0 / (sqrt(here.variance) + kLeastNoise);
      const double reach = kDeviations * std::sqrt(step);
      const Expression way = max(min(all[side] * inverse, reach), -reach) * inverse;
      Expressions foot = x;
      for (std::size_t i = 0; i < x.size(); ++i) foot[i] += -way * here.direction[i];
      const Expression there = apply(Op::finite, sqrt(normal(t, clamped(foot), side).variance));
      all[side] = all[side] * 2.0 / (apply(Op::finite, sqrt(here.variance)) + there + kLeastNoise);
    }
    return all;
  }

  /// The second derivative in time of a side's distance, as the drift moves x.
  Expression acceleration(const Expression& t, const Expressions& x, int side, double instant) {
    const auto speed = [&](const Expressions& from) {
      const Normal here = normal(t, from, side);
      Expression sum;
      for (std::size_t i = 0; const Expression& b : drift(t, from)) sum += here.gradient[i++] * b;
      return sum / (sqrt(here.variance) + kLeastNoise);
    };
    Expressions moved = x;
    for (std::size_t i = 0; const Expression& b : drift(t, x)) moved[i++] += b * instant;
    return apply(Op::finite, (speed(clamped(moved)) - speed(x)) * (1 / instant));
  }

  [[nodiscard]] Expressions clamped(Expressions x) const {
    for (std::size_t i = 0; i < x.size(); ++i) {
      const auto [lower, upper] = block_.supports[i].bounds;
      if (std::isfinite(lower)) x[i] = max(x[i], lower);
      if (std::isfinite(upper)) x[i] = min(x[i], upper);
    }
    return x;
  }

  Composer composer;

 private:
  static Expressions at(const Expression& t, Expressions x) {
    x.insert(x.begin(), t);
    return x;
  }

  const FunctionPtr& domain_;
  const FunctionPtr& gradient_;
  const Block& block_;
  const VectorFields& fields_;
};

/// A side is grazed unless its g is monotone along every step, or the noise alone can take a path to it.
std::vector<int> find_grazed(const ForwardEquation& equation, const Block& block, const Level& level,
                             const FunctionPtr& gradient, const VectorFields& fields) {
  constexpr double kLeastDeviations = 10;  // of the noise up to T, between a probe and a side without noise
  const int d = block.dimension();
  const int m = equation.domain->outputs();
  const FunctionPtr all_slopes = pullback(equation.domain, 0);
  Geometry geometry(1 + d, equation.domain, gradient, block, fields);
  const Expression t = geometry.composer.input(0);
  const Expressions x = geometry.composer.inputs(d, 1);
  const Expressions drift = geometry.drift(t, x);
  Expressions outputs = geometry.values(t, x);
  std::vector<int> sides;
  for (int side = 0; side < m; ++side) {
    const Expressions slopes = geometry.slopes(all_slopes, t, x, side);
    bool straight = true;
    for (int i = 0; i < d; ++i) straight = straight && (slopes[1 + i].zero() || drift[i].constant());
    const bool monotone = level.order == 1 || straight || (d == 1 && !block.reads_time && slopes[0].zero());
    if (monotone && std::ranges::all_of(slopes, &Expression::constant)) continue;
    sides.push_back(side);
    outputs.push_back(geometry.normal(t, x, side).variance);
  }
  if (sides.empty() || fields.places.empty()) return sides;
  const Probes probes(equation, block, level);
  const Rows values = probes.evaluate(*geometry.composer.compile("domain", outputs));
  std::vector<int> grazed;
  for (int row = m; const int side : sides) {
    double nearest = kFarthest;
    double variance = NAN;
    for (std::size_t p = 0; p < probes.size(); ++p) {
      nearest = std::fmin(nearest, std::abs(values[side][p]));
      variance = std::fmax(variance, values[row][p]);
    }
    ++row;
    if (nearest < kFarthest && kLeastDeviations * std::sqrt(variance * equation.horizon) <= nearest)
      grazed.push_back(side);
  }
  return grazed;
}

bool reverts_fast(const ForwardEquation& equation, const Block& block, const Level& level,
                  const VectorFields& fields) {
  const auto reads = Probes(equation, block, level).dependence(*fields.drift, fields.logarithmic);
  return std::ranges::any_of(
      find_stiffness(*fields.drift, reads, block, level.grid.back(), level.longest_step()), &Stiffness::fast);
}

/// A drift that reverts bows the bridge from a to b: its middle is H = -D'' h² / 8 further from the side. To
/// first order that multiplies 2 a b / h by 1 + 4 H R((a + b) / √h) / √h, with Mills' ratio R. Taken as a
/// square, it is also right far from the side. This gives the factor.
Expression bowing(const Expression& acceleration, const Expression& h, const Expression& a,
                  const Expression& b) {
  constexpr double kLeast = 0.5;  // of the factor's root, beyond which the step is too long for any formula
  constexpr double kMost = 4;
  constexpr double kPi = std::numbers::pi;
  const Expression sum = a + b;
  const Expression mills =
      kPi / ((sum * (kPi - 1)) + sqrt((sum * sum) + (h * (2 * kPi))));  // Boyd's, over √h
  const Expression root =
      min(max(1.0 - apply(Op::finite, acceleration * h * h * mills * 0.25), kLeast), kMost);
  return where(less(0, b), root * root, 1);
}

Expressions margins(Geometry& geometry, const Passage& passage, const Level& level, int d, bool bows) {
  constexpr double kInstant = 1e-4;  // of the longest step, for a difference in time
  Composer& in = geometry.composer;
  const Expression t = in.input(0);
  const Expression h = in.input(1);
  const Expressions from = in.inputs(d, 2);
  const Expressions to = in.inputs(d, 2 + d);
  const Expression end = just_before(t, h, level.grid.back());
  const Expressions first = geometry.distances(t, from, level.longest_step());
  Expressions last = geometry.distances(end, to, level.longest_step());
  for (int side = 0; bows && side < passage.sides; ++side) {
    Expressions middle(d);
    for (int i = 0; i < d; ++i) middle[i] = (from[i] + to[i]) * 0.5;
    const Expression acceleration = geometry.acceleration(t, middle, side, kInstant * level.longest_step());
    last[side] = last[side] * bowing(acceleration, h, first[side], last[side]);
  }
  Expressions outputs(1);
  Expression nearest;
  for (int side = 0; side < passage.sides; ++side) {
    const Expression product = first[side] * last[side] * 2.0;
    Expression own =
        min(first[side], passage.noisy ? product - (h * in.input(2 + (2 * d) + side)) : last[side]);
    if (passage.noisy && side > 0) own = min(own, max(nearest, product) - (h * kOutOfReach));
    nearest = side == 0 ? product : min(nearest, product);
    outputs[0] = side == 0 ? own : min(outputs[0], own);
  }
  outputs.insert(outputs.end(), first.begin(), first.end());
  outputs.insert(outputs.end(), last.begin(), last.end());
  if (passage.grazed.empty()) return outputs;
  // Half way along the line of an Euler step, or along the parabola that starts with the drift.
  Expressions middle = geometry.drift(t, from);
  for (int i = 0; i < d; ++i)
    middle[i] =
        level.order == 1 ? (from[i] + to[i]) * 0.5 : ((from[i] * 3.0) + to[i] + (h * middle[i])) * 0.25;
  const std::array g{geometry.values(t, from), geometry.values(t + (h * 0.5), geometry.clamped(middle)),
                     geometry.values(end, to)};
  for (const int side : passage.grazed) {
    const Expression difference = apply(Op::absolute, g[0][side] - (g[1][side] * 2.0) + g[2][side]);
    outputs.push_back(min(min(g[0][side], g[1][side]), g[2][side]) - (difference * kDeepestDip));
    outputs[0] = min(outputs[0], outputs.back());
    outputs.insert(outputs.end(), {g[0][side], g[2][side]});
  }
  return outputs;
}

Expressions partial_step(Geometry& geometry, const Passage& passage, const Block& block, const Level& level,
                         const BlockScheme& scheme) {
  Composer& in = geometry.composer;
  Expressions arguments = in.inputs(2 + scheme.first_shock);
  arguments.resize(2 + scheme.states);
  for (const Expression& increment : in.inputs(scheme.brownians, 2 + scheme.first_shock))
    arguments.push_back(increment);
  arguments.resize(scheme.flow->inputs());
  Expressions states = in.call(scheme.flow, arguments);
  states.resize(scheme.first_shock);
  for (int i = 0; level.order == 1 && i < block.dimension(); ++i) {
    const Expression& before = arguments[2 + i];
    if (block.keeps_sign(i))
      states[i] = where(less(states[i] * before, 0), before / (2.0 - (states[i] / before)), states[i]);
  }
  const Expressions g = geometry.values(just_before(arguments[0], arguments[1], level.grid.back()),
                                        {states.begin(), states.begin() + block.dimension()});
  for (const int side : passage.grazed) states.push_back(g[side]);
  return states;
}

FunctionPtr compile_entry(const Dynamics& dynamics) {
  constexpr double kAccuracy = 1e-3;  // of the truncation, whose compensator counts toward the drift
  const ForwardEquation& equation = dynamics.equation;
  const Block& block = dynamics.blocks[0];
  const int d = block.dimension();
  Level level{{0, equation.horizon},
              truncate_measures(equation, choose_truncations(equation, SmallJumps::gaussian, kAccuracy),
                                SmallJumps::gaussian)};
  for (int j = 0; j < equation.measures(); ++j)
    level.measures[j].gaussian &= !has_finite_variation(equation.levy[j]);
  const VectorFields fields = between_jumps(equation, block, level, std::vector<bool>(d));
  const FunctionPtr gradient = pullback(equation.domain, 1);
  const FunctionPtr all_slopes = pullback(equation.domain, 0);
  Geometry geometry(1 + d, equation.domain, gradient, block, fields);
  const Expression t = geometry.composer.input(0);
  const Expressions x = geometry.composer.inputs(d, 1);
  const Expressions drift = geometry.drift(t, x);
  Expression least = 1;
  for (int side = 0; const Expression& g : geometry.values(t, x)) {
    const Expressions slopes = geometry.slopes(all_slopes, t, x, side);
    Expression speed = slopes[0];
    for (int i = 0; i < d; ++i) speed += slopes[1 + i] * drift[i];
    least = min(least, where(g, g, where(geometry.normal(t, x, side++).variance, 0, less(0, speed))));
  }
  return geometry.composer.compile("domain", {least});
}

}  // namespace

const Function& entry_test(const Dynamics& dynamics) {
  return *dynamics.entry->get([&] { return compile_entry(dynamics); });
}

void admit_start(Dynamics& dynamics) {
  if (!dynamics.watched()) return;
  const int d = dynamics.equation.dimension();
  const Rows point(1 + (2 * d), 1);
  for (int i = 0; i < d; ++i) point[1 + i][0] = dynamics.equation.x0[i];
  double* const* spare = point.from(1 + d);
  const auto at_point = [&](const Function& function) {
    return function.attempt(point.from(), spare, 1) ? spare[0][0] : NAN;
  };
  const double first = at_point(*dynamics.clearance);
  if (first > 0) apply_events(dynamics.schedule.due(-1, 0), dynamics.bounds, point.from(), spare, 1);
  point[0][0] = 0;
  if (at_point(*dynamics.clearance) != 0 || !(at_point(entry_test(dynamics)) > 0)) return;
  Composer composer(1 + d);
  const Expression least = composer.call(dynamics.clearance, composer.inputs(1 + d))[0];
  dynamics.clearance =
      composer.compile("domain", {apply(Op::add, least, where(composer.input(0), 0, kOnBoundary))});
}

Passage compile_passage(const ForwardEquation& equation, const Block& block, const Level& level,
                        const BlockScheme& scheme) {
  const int d = block.dimension();
  const int m = equation.domain->outputs();
  const VectorFields fields = between_jumps(equation, block, level, std::vector<bool>(d));
  const FunctionPtr gradient = pullback(equation.domain, 1);
  const auto compile = [&](int inputs, const auto& outputs) {
    Geometry geometry(inputs, equation.domain, gradient, block, fields);
    return geometry.composer.compile("domain",
                                     outputs(geometry, geometry.composer, geometry.composer.input(0)));
  };
  Passage passage;
  passage.sides = m;
  passage.brownians = fields.brownians;
  passage.noisy = !fields.places.empty();
  passage.grazed = find_grazed(equation, block, level, gradient, fields);
  const auto normals = [&](Geometry& geometry, Composer& in, const Expression& t) {
    Expressions outputs;
    for (int side = 0; side < m; ++side) {
      const auto normal = geometry.normal(t, in.inputs(d, 1), side);
      const Expression inverse = 1.0 / (sqrt(normal.variance) + kLeastNoise);
      std::vector<int>& columns = passage.columns.emplace_back();
      for (int k = 0; k < fields.brownians; ++k) {
        if (normal.loadings[k].zero()) continue;
        columns.push_back(k);
        outputs.push_back(apply(Op::finite, normal.loadings[k] * inverse));
      }
    }
    outputs.resize(std::max<std::size_t>(outputs.size(), 1));  // a function has an output
    return outputs;
  };
  const auto projection = [&](Geometry& geometry, Composer& in, const Expression& t) {
    constexpr double kRounding = 1e-13;  // of x and its move, so that a test of x sees the path outside
    Expressions x = in.inputs(d, 1);
    const Expressions weights = in.inputs(m, 1 + d);
    auto normal = geometry.normal(t, x, weights);
    const Expressions move = in.inputs(d, 1 + d + m);
    Expression aim;
    Expression slope;
    for (int i = 0; i < d; ++i) {
      aim += apply(Op::absolute, normal.gradient[i]) *
             (apply(Op::absolute, x[i]) + apply(Op::absolute, move[i])) * kRounding;
      normal.direction[i] = where(less(0, normal.variance), normal.direction[i], move[i]);
      slope += normal.gradient[i] * normal.direction[i];
    }
    Expression miss = aim;
    for (int side = 0; const Expression& value : geometry.values(t, x))
      miss += apply(Op::gate, weights[side++], value);
    for (int i = 0; i < d; ++i) x[i] += -apply(Op::finite, miss / slope * normal.direction[i]);
    x = geometry.clamped(x);
    x.push_back(miss / aim);
    return x;
  };
  const auto minima = [&](Geometry& geometry, Composer& in, const Expression& t) {
    const int first = 2 + d + fields.brownians;
    Expressions outputs(2 * static_cast<std::size_t>(m));
    for (int side = 0; side < m; ++side) {
      const auto normal = geometry.normal(t, in.inputs(d, 2), side);
      Expression move;
      for (int k = 0; k < fields.brownians; ++k) move += normal.loadings[k] * in.input(2 + d + k);
      move = move / (sqrt(normal.variance) + kLeastNoise);
      const Expression dip =
          (move - sqrt((move * move) + (in.input(1) * in.input(first + side) * 2.0))) * 0.5;
      const Expression sum = in.input(first + m + side);
      outputs[side] = sum + move;
      outputs[m + side] = min(in.input(first + (2 * m) + side), sum + dip);
    }
    return outputs;
  };
  const bool bows = passage.noisy && level.order > 1 && reverts_fast(equation, block, level, fields);
  passage.margin = compile(2 + (2 * d) + m, [&](Geometry& geometry, auto&&...) {
    return margins(geometry, passage, level, d, bows);
  });
  passage.projection = compile(1 + (2 * d) + m, projection);
  if (passage.noisy) passage.minima = compile(2 + d + fields.brownians + (3 * m), minima);
  if (!passage.grazed.empty() || (d > 1 && (passage.noisy || level.order > 1))) {
    passage.partial = compile(2 + scheme.first_shock + scheme.brownians, [&](Geometry& geometry, auto&&...) {
      return partial_step(geometry, passage, block, level, scheme);
    });
  }
  if (passage.noisy && (m > 1 || passage.partial)) passage.normals = compile(1 + d, normals);
  return passage;
}

}  // namespace levyfbsde::detail
