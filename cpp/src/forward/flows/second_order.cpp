#include "forward/flows/second_order.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <optional>

#include "forward/analysis/stiffness.hpp"
#include "functions/sparse_lu.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

// The drift is read this share of a step inside its ends, so that a step in t at a grid time is seen from one
// side.
constexpr double kInset = 1e-6;
// The variance of a step over the squared distance to a bound, from which two moments are matched in place of
// the expansion. Below it the bound is over three deviations away.
constexpr double kNearBound = 0.1;

using Pattern = std::vector<std::vector<Dependence>>;

/// For each output, whether it is affine in x with constant weights.
std::vector<bool> affine_outputs(const Function& function) {
  std::vector<bool> result(function.outputs());
  const Graph* graph = function.graph();
  if (graph == nullptr) return result;
  std::vector<int> degrees(graph->size(), 1);
  degrees[0] = 2;
  for (int i = graph->inputs(); i < graph->size(); ++i) {
    const Node& node = (*graph)[i];
    const bool scales = (node.op == Op::multiply || node.op == Op::divide) && graph->number(node.b);
    const bool sums = node.op == Op::add || node.op == Op::subtract;
    degrees[i] =
        node.op == Op::constant ? 0 : (scales || sums ? std::max(degrees[node.a], degrees[node.b]) : 2);
  }
  for (int j = 0; j < function.outputs(); ++j) result[j] = degrees[graph->outputs[j]] < 2;
  return result;
}

/// For each component, c if its only noise is c √x dW and its only bound is 0, else 0. Andersen's law then
/// has the right skewness too, so it has order 2 at any distance from the bound.
std::vector<double> root_noises(const VectorFields& fields, const Block& block) {
  std::vector<double> scales(block.dimension());
  if (fields.diffusion->graph() == nullptr) return scales;
  Composer composer(1 + block.dimension());
  const Expressions entries = composer.call(fields.diffusion, composer.inputs(1 + block.dimension()));
  std::vector<int> counts(scales.size());
  for (std::size_t e = 0; e < entries.size(); ++e) {
    const int i = fields.places[e].row;
    const bool root = counts[i]++ == 0 && block.supports[i].bounds == Interval{.lower = 0} &&
                      !fields.logarithmic[i] && entries[e] == sqrt(composer.input(1 + i)) * entries[e].scale;
    scales[i] = root ? entries[e].scale : 0;
  }
  return scales;
}

/// Vector fields, with what does not depend on the state.
struct System {
  System(const VectorFields& fields, const Block& block, const Level& level, const Probes& probes)
      : fields(fields),
        probes(probes),
        drift_reads(probes.dependence(*fields.drift, fields.logarithmic)),
        noise_reads(probes.dependence(*fields.diffusion, fields.logarithmic)),
        stiffness(find_stiffness(*fields.drift, drift_reads, block, level.grid.back(), level.longest_step())),
        affine(affine_outputs(*fields.drift)),
        roots(root_noises(fields, block)),
        is_factor(block.dimension()) {}

  const VectorFields& fields;
  const Probes& probes;
  Pattern drift_reads;
  Pattern noise_reads;
  std::vector<Stiffness> stiffness;
  std::vector<bool> affine;
  std::vector<double> roots;
  std::vector<bool> is_factor;
};

/// One step of one system: a θ-method that is implicit in J, and then a correction for the rest of the drift.
class SystemStep {
 public:
  SystemStep(const System& system, Coordinates& coordinates, const StepNoise& noise, const Expressions& y)
      : system_(system),
        coordinates_(coordinates),
        noise_(noise),
        h_(noise.length),
        y_(y),
        d_(static_cast<int>(y.size())),
        early_(noise.t + (h_ * kInset)),
        late_(noise.t + (h_ * (1 - kInset))),
        drift_(coordinates.evaluate(system.fields.drift, early_, y)),
        jacobian_(implicit_part(early_, y)),
        matches_(d_) {
    for (int i = 0; i < d_; ++i) {
      rates_.push_back(jacobian_[i][i] * h_);
      bridge_variances_.push_back(apply(Op::bridge_variance, rates_[i]));
      thetas_.push_back(0.5 - (rates_[i] * bridge_variances_[i]));
      gains_.push_back(1.0 / (1.0 - (thetas_[i] * rates_[i])));
    }
  }

  /// Adds the noise's part in the move to `total`.
  Expressions take(Expressions& total) {
    const SparseLU solver = factorise(jacobian_);
    Expressions moves = drift_;
    for (Expression& move : moves) move = move * h_;
    moves = solver.solve(moves);
    Expressions mean(d_);
    Expressions centre(d_);
    Expressions damping(d_, 1);
    for (int i = 0; i < d_; ++i) {
      mean[i] = y_[i] + moves[i];
      centre[i] = coordinates_.clamp(i, y_[i] + (moves[i] * thetas_[i]));
      if (system_.stiffness[i].fast) damping[i] = gains_[i];
    }
    const NoiseExpansion expansion =
        expand_noise(system_.fields, system_.noise_reads, coordinates_, noise_, y_, centre, damping);
    Expressions forcing = bound_noise(expansion, mean, centre);
    const Expressions own = forcing;
    add_bridges(expansion, forcing);
    const Expressions shocks = solver.solve(forcing);
    for (int i = 0; i < d_; ++i) total[i] += shocks[i];
    Expressions y(d_);
    for (int i = 0; i < d_; ++i) y[i] = coordinates_.clamp(i, mean[i] + shocks[i]);

    const Expressions corrections = correct(y, solver);
    // The part of them that does not depend on the draws near a bound.
    for (int i = 0; i < d_; ++i) y[i] = matches_[i] ? coordinates_.clamp(i, mean[i]) : y[i];
    const Expressions independent = correct(y, solver);
    for (int i = 0; i < d_; ++i) {
      y[i] = mean[i] + shocks[i] + corrections[i];
      if (const auto& match = matches_[i]) {
        // All but its own noise moves the mean, so that the draw stays inside and an atom lies exactly on the
        // bound.
        const Expression others = jacobian_[i].size() > 1 ? shocks[i] - (own[i] * gains_[i]) : 0;
        const Expression shift = (others + independent[i]) * match->inward;
        const Expression room = shift.zero() ? match->room : max(match->room + shift, 0);
        y[i] = where(
            match->near,
            match->bound + (room * match->factor * match->inward) + (corrections[i] - independent[i]), y[i]);
      }
      y[i] = coordinates_.clamp(i, y[i]);
    }
    return y;
  }

 private:
  /// Near a bound, a component is bound + inward * room * factor.
  struct MomentMatch {
    Expression near, bound, inward, room, factor;
  };

  /// Growth is left to the explicit part, unless its rate is a constant.
  SparseLU::Matrix implicit_part(const Expression& t, const Expressions& y) {
    std::vector<Coordinates::Direction> columns(d_);
    for (int i = 0; i < d_; ++i) {
      const Expression length =
          system_.fields.logarithmic[i] ? 1 : apply(Op::absolute, y[i]) + system_.probes.spread(i);
      columns[i].move = {{i, 1}};
      columns[i].length = length;
      for (const Dependence& on : system_.drift_reads[i]) {
        const Stiffness& stiffness = system_.stiffness[on.component];
        if (on.component == i ? stiffness.diagonal : stiffness.fast)
          columns[on.component].outputs.push_back(i);
      }
    }
    const auto slopes = coordinates_.differentiate(system_.fields.drift, system_.drift_reads, t, y, columns);
    SparseLU::Matrix matrix(d_);
    for (int j = 0; j < d_; ++j) {
      for (std::size_t k = 0; k < slopes[j].size(); ++k) matrix[columns[j].outputs[k]][j] = slopes[j][k];
      if (Expression& own = matrix[j][j]; !own.constant()) own = min(own, 0);
    }
    return matrix;
  }

  /// I - h J Θ
  [[nodiscard]] SparseLU factorise(SparseLU::Matrix matrix) const {
    for (int i = 0; i < d_; ++i) {
      for (auto& [j, entry] : matrix[i]) entry = (i == j ? 1.0 : 0.0) - (thetas_[j] * (entry * h_));
    }
    SparseLU solver(std::move(matrix));
    if (solver.complete()) return solver;
    throw NumericalError(text("drift couples ", d_,
                              " components so fast that these steps need a dense linear solve on each path, "
                              "which is too large; use more steps, so that they resolve the coupling"));
  }

  /// The integral ∫ a dW of each component, with Andersen's law near a bound.
  Expressions bound_noise(const NoiseExpansion& expansion, const Expressions& mean,
                          const Expressions& centre) {
    constexpr double kTiny = 1e-290;
    const auto& places = system_.fields.places;
    Expressions forcing = expansion.integral;
    Expressions matched(d_);
    for (int i = 0; i < d_; ++i) {
      const std::vector<int>& entries = expansion.entries_in_row[i];
      if (!coordinates_.bounded(i) || entries.empty()) continue;
      const double root = system_.roots[i];
      Expression along;
      Expression square = kTiny;
      for (const int e : entries) {
        const Expression entry = entries.size() > 1
                                     ? expansion.entries[e]
                                     : apply(Op::copysign, 1, root != 0 ? root : expansion.entries[e]);
        along += entry * noise_.brownian[places[e].column];
        square += entry * entry;
      }
      const Expression normal = along * (1.0 / sqrt(entries.size() > 1 ? square * h_ + kTiny : h_));
      // A bridge could leave the bounds, so its variance goes to the same draw.
      const Expression widening = sqrt(1.0 + (rates_[i] * rates_[i] * bridge_variances_[i]));
      const Expression gain = gains_[i] * widening;
      const auto [bound, inward] = coordinates_.nearest_bound(i, mean[i]);
      const Expression room = max((mean[i] - bound) * inward, 0);
      const Expression variance = root != 0 ? centre[i] * h_ * (root * root) : expansion.variance[i];
      const Expression psi = variance * (gain * gain) / ((room * room) + kTiny);
      const Expression factor = apply(Op::quadratic_exponential, psi, normal * inward);
      matches_[i] = {root != 0 ? 1 : less(kNearBound, psi), bound, inward, room, factor};
      matched[i] =
          where(matches_[i]->near, room * (factor - 1.0) * inward * (1.0 / gain), expansion.integral[i]);
      forcing[i] = matched[i] * widening;
    }
    // What reads a volatility factor takes its share of that factor's noise as it really was.
    for (int i = 0; i < d_; ++i) {
      if (!system_.is_factor[i] || expansion.entries_in_row[i].empty()) continue;
      const bool lone = expansion.entries_in_row[i].size() == 1;
      Expression square = kTiny;
      std::map<int, Expression> own;
      for (const int e : expansion.entries_in_row[i]) {
        own[places[e].column] = expansion.entries[e];
        square += expansion.entries[e] * expansion.entries[e];
      }
      for (int e = 0; e < std::ssize(places); ++e) {
        const auto [row, column] = places[e];
        const bool reads = std::ranges::find(system_.noise_reads[e], i, &Dependence::component) !=
                           system_.noise_reads[e].end();
        if (!reads || coordinates_.bounded(row) || !own.contains(column)) continue;
        const Expression share = apply(Op::finite, lone ? expansion.entries[e] / own[column]
                                                        : expansion.entries[e] * own[column] / square);
        forcing[row] = (forcing[row] - (share * expansion.integral[i])) + (share * matched[i]);
      }
    }
    return forcing;
  }

  /// The mean of a fast component over the step has noise beyond what its ends show, and the drift acts on
  /// it.
  void add_bridges(const NoiseExpansion& expansion, Expressions& forcing) const {
    Expressions auxiliary(system_.fields.brownians);
    Expressions bridges(d_);
    for (int j = 0; j < d_; ++j) {
      if (!system_.stiffness[j].bridge || coordinates_.bounded(j)) continue;
      for (const int e : expansion.entries_in_row[j]) {
        Expression& increment = auxiliary[system_.fields.places[e].column];
        if (increment.zero()) increment = noise_.auxiliary();
        bridges[j] += expansion.entries[e] * increment;
      }
    }
    for (int i = 0; i < d_; ++i) {
      for (const auto& [j, slope] : jacobian_[i])
        forcing[i] += slope * (h_ * sqrt(bridge_variances_[j])) * bridges[j];
    }
  }

  /// From the drift at the predicted end of the step. A linear drift that is all implicit leaves nothing to
  /// do.
  Expressions correct(const Expressions& predicted, const SparseLU& solver) {
    const Expressions drift = coordinates_.evaluate(system_.fields.drift, late_, predicted);
    Expressions remainder(d_);
    bool diagonal = true;
    for (int i = 0; i < d_; ++i) {
      diagonal = diagonal && jacobian_[i].size() == 1;
      const auto implicit = [&](const Dependence& on) {
        return jacobian_[i].contains(on.component) && !jacobian_[i][on.component].zero() &&
               !system_.fields.logarithmic[on.component];
      };
      if (system_.affine[i] && std::ranges::all_of(system_.drift_reads[i], implicit)) continue;
      remainder[i] = drift[i] - drift_[i];
      for (const auto& [j, slope] : jacobian_[i]) remainder[i] += -slope * (predicted[j] - y_[j]);
      remainder[i] = remainder[i] * (thetas_[i] * h_);
    }
    if (!diagonal) return solver.solve(remainder);
    // Where the step has run into a steeper slope, Newton's method holds the correction back.
    SparseLU::Matrix steeper = implicit_part(late_, predicted);
    for (int i = 0; i < d_; ++i) {
      Expression& slope = steeper[i][i];
      const bool stiff = system_.stiffness[i].bridge && slope != jacobian_[i][i];
      slope = stiff ? min(slope, jacobian_[i][i]) : jacobian_[i][i];
    }
    return factorise(steeper).solve(remainder);
  }

  const System& system_;
  Coordinates& coordinates_;
  const StepNoise& noise_;
  Expression h_;
  Expressions y_;
  int d_;
  Expression early_;
  Expression late_;
  Expressions drift_;
  SparseLU::Matrix jacobian_;
  Expressions rates_;  // h J_ii
  Expressions bridge_variances_;
  Expressions thetas_;  // with which a component that reads only itself decays exactly
  Expressions gains_;   // (exp(rate) - 1) / rate
  std::vector<std::optional<MomentMatch>> matches_;
};

/// The proportional components, but for those whose bounds matter, and those that decay so fast that what
/// reads them needs the implicit step.
std::vector<bool> choose_logarithms(const ForwardEquation& equation, const Block& block, const Level& level,
                                    const Probes& probes) {
  std::vector<bool> chosen;
  for (const Support& support : block.supports) {
    const auto harmless = [](double bound) { return bound == 0 || std::isinf(bound); };
    chosen.push_back(support.proportional && harmless(support.bounds.lower) &&
                     harmless(support.bounds.upper));
  }
  if (block.dimension() == 1 || std::ranges::find(chosen, true) == chosen.end()) return chosen;
  const std::vector<bool> none(block.dimension());
  const Pattern reads = probes.dependence(*between_jumps(equation, block, level, none).drift, none);
  std::vector<bool> decays = none;
  std::vector<bool> read = none;
  for (int i = 0; i < block.dimension(); ++i) {
    for (const Dependence& on : reads[i]) {
      if (on.component != i) read[on.component] = true;
      if (on.component == i) decays[i] = -on.least * level.longest_step() > 1;
    }
  }
  for (int i = 0; i < block.dimension(); ++i) chosen[i] = chosen[i] && !(decays[i] && read[i]);
  return chosen;
}

}  // namespace

StepResult second_order_step(Composer& composer, const ForwardEquation& equation, const Block& block,
                             const Level& level, const Expressions& x, const StepNoise& noise) {
  const Probes probes(equation, block, level);
  const VectorFields fields =
      between_jumps(equation, block, level, choose_logarithms(equation, block, level, probes));
  Coordinates coordinates(composer, block, x, fields.logarithmic);
  std::vector<bool> bounded(block.dimension());
  for (int i = 0; i < block.dimension(); ++i) bounded[i] = coordinates.bounded(i);
  const auto split = split_factors(fields, bounded, probes);
  Expressions shocks(x.size());
  const auto result = [&](const Expressions& y) {
    for (std::size_t i = 0; i < x.size(); ++i)
      shocks[i] = fields.logarithmic[i] ? shocks[i] * x[i] : shocks[i];
    return StepResult{coordinates.state(y), shocks};
  };
  if (!split) {
    const System system(fields, block, level, probes);
    return result(SystemStep(system, coordinates, noise, coordinates.origin()).take(shocks));
  }

  // An expansion in a volatility factor fails near its bound. Strang's splitting holds the factor still
  // instead, at its first value for half of the step and at its last for the other half.
  const System rest(split->rest, block, level, probes);
  System factors(split->factors, block, level, probes);
  factors.is_factor = split->is_factor;
  StepNoise whole = noise;
  for (const Givens& rotation : split->rotations)
    rotation.rotate(whole.brownian[rotation.first], whole.brownian[rotation.second]);
  StepNoise first{noise.t, noise.length * 0.5, whole.brownian,
                  [&] { return noise.auxiliary() * (std::numbers::sqrt2 / 2); }};
  StepNoise second = first;
  second.t = noise.t + first.length;
  for (const auto& [row, k] : split->rest.places) {
    if (first.brownian[k] != whole.brownian[k]) continue;
    const Expression bridge = noise.auxiliary();
    first.brownian[k] = (whole.brownian[k] + bridge) * 0.5;
    second.brownian[k] = (whole.brownian[k] - bridge) * 0.5;
  }
  Expressions y = SystemStep(rest, coordinates, first, coordinates.origin()).take(shocks);
  y = SystemStep(factors, coordinates, whole, y).take(shocks);
  return result(SystemStep(rest, coordinates, second, y).take(shocks));
}

}  // namespace levyfbsde::detail
