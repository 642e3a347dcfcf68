#include "forward/flows/passage.hpp"

#include <algorithm>
#include <cmath>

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

}  // namespace

Passage compile_passage(const ForwardEquation& equation, const Block& block, const VectorFields& fields,
                        double step) {
  const int d = block.dimension();
  const int m = equation.domain->outputs();
  const FunctionPtr gradient = pullback(equation.domain, 1);
  const auto compile = [&](int inputs, const auto& outputs) {
    Geometry geometry(inputs, equation.domain, gradient, block, fields);
    return geometry.composer.compile("domain",
                                     outputs(geometry, geometry.composer, geometry.composer.input(0)));
  };
  const bool noisy = !fields.places.empty();
  const auto margin = [&](Geometry& geometry, Composer& in, const Expression& t) {
    const Expression end = just_before(t, in.input(1), equation.horizon);
    const Expressions first = geometry.distances(t, in.inputs(d, 2), step);
    const Expressions last = geometry.distances(end, in.inputs(d, 2 + d), step);
    Expression least;
    for (int side = 0; side < m; ++side) {
      const Expression own = min(
          first[side], noisy ? (first[side] * last[side] * 2.0) - (in.input(1) * in.input(2 + (2 * d) + side))
                             : last[side]);
      least = side == 0 ? own : min(least, own);
    }
    return Expressions{least};
  };
  const auto distances = [&](Geometry& geometry, Composer& in, const Expression& t) {
    Expressions outputs = geometry.values(t, in.inputs(d, 1));
    for (const Expression& distance : geometry.distances(t, in.inputs(d, 1), step))
      outputs.push_back(distance);
    return outputs;
  };
  const auto projection = [&](Geometry& geometry, Composer& in, const Expression& t) {
    constexpr double kRounding = 1e-14;
    Expressions x = in.inputs(d, 1);
    const Expressions weights = in.inputs(m, 1 + d);
    auto normal = geometry.normal(t, x, weights);
    Expression aim = in.input(1 + d + m);
    Expression slope;
    for (int i = 0; i < d; ++i) {
      aim += apply(Op::absolute, normal.gradient[i] * x[i]) * kRounding;
      normal.direction[i] = where(less(0, normal.variance), normal.direction[i], in.input(2 + d + m + i));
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
  return {m,
          fields.brownians,
          noisy,
          compile(2 + (2 * d) + m, margin),
          compile(1 + d, distances),
          compile(2 + (2 * d) + m, projection),
          noisy ? compile(2 + d + fields.brownians + (3 * m), minima) : nullptr};
}

}  // namespace levyfbsde::detail
