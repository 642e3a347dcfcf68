#include "feedback/hamiltonian.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <span>
#include <utility>

#include "functions/expression.hpp"

namespace levyfbsde::detail {
namespace {

bool reads_any(const FunctionPtr& function, int first, int count) {
  return function && std::ranges::any_of(iota(count, first), [&](int i) { return function->reads(i); });
}

/// Whether the first output is a polynomial of at most second degree in the inputs from `first` on.
bool is_quadratic(const Graph& graph, int first) {
  constexpr int kHigher = 3;
  std::vector<int> degrees(graph.size());
  std::fill(degrees.begin() + first, degrees.begin() + graph.inputs(), 1);
  for (int i = graph.inputs(); i < graph.size(); ++i) {
    const Node& node = graph[i];
    for (int j = 0; j < node.arity(); ++j) {
      const int own = degrees[node.operand(j)];
      const bool keeps = node.op == Op::add || node.op == Op::subtract || (node.op == Op::divide && j == 0) ||
                         (node.op == Op::select && j > 0);
      degrees[i] = node.op == Op::multiply ? std::min(degrees[i] + own, kHigher)
                                           : std::max(degrees[i], keeps || own == 0 ? own : kHigher);
    }
  }
  return degrees[graph.outputs[0]] < kHigher;
}

/// The jumps' nodes, and the equation that they belong to.
struct Generator {
  /// The mean rate at which x changes, which is what a step carries it along by. `state` is (t, x, θ).
  Expressions mean_drift(Composer& composer, const Expressions& state) const {
    Expressions drift = composer.call(held.drift, state);
    for (const JumpNode& node : held.compensated ? std::span<const JumpNode>() : nodes) {
      const JumpTerm& term = terms[node.measure];
      Expressions arguments = state;
      arguments.insert(arguments.end(), node.size.begin(), node.size.end());
      const Expression rate = node.mass * (term.intensity ? composer.call(term.intensity, state)[0] : 1);
      for (std::size_t i = 0; const Expression& change : composer.call(term.change, arguments))
        drift[term.moved[i++]] += rate * change;
    }
    return drift;
  }

  const ForwardEquation& held;
  const std::vector<JumpTerm>& terms;
  const std::vector<JumpNode>& nodes;
};

/// Stands for the drift or the noise of a scalar state.
struct Move {
  Expression change;
  Expression rate;
};

/// `state` is (t, x, θ). The noise has Gauss and Hermite's three points, as far as the bounds allow.
std::vector<Move> moves_ahead(const Hamiltonian& layout, const Generator& generator, Composer& composer,
                              const Expressions& state, int first, std::pair<bool, bool> controlled) {
  constexpr double kLeastSpacing = 1e-6;  // of the usual one, on a bound
  const Expression& x = state[1];
  const auto [step, least] = std::pair(composer.input(first), composer.input(first + 1));
  std::vector<Move> moves;
  if (controlled.first) {
    const Expression change = generator.mean_drift(composer, state)[0] * step;
    moves.push_back({layout.proportional[0] ? x * apply(Op::expm1, change / x) : change, 1.0 / step});
  }
  if (!controlled.second) return moves;
  const Expression a = composer.call(generator.held.diffusion, state)[0];
  const auto [lower, upper] = layout.bounds[0];
  Expression spacing = max(least, apply(Op::absolute, a) * sqrt(3.0 * step));
  if (layout.proportional[0]) spacing = min(spacing, 0.5 * apply(Op::absolute, x));
  if (std::isfinite(lower)) spacing = min(spacing, x - lower);
  if (std::isfinite(upper)) spacing = min(spacing, upper - x);
  if (!layout.proportional[0]) spacing = max(spacing, kLeastSpacing * least);
  for (const double side : {-1, 1}) moves.push_back({side * spacing, 0.5 * a * a / (spacing * spacing)});
  return moves;
}

/// Writes out K and G.
class HamiltonianTerms {
 public:
  HamiltonianTerms(const Hamiltonian& layout, const BackwardEquation& whole, const Generator& generator)
      : composer(layout.held + static_cast<int>(layout.feedback->size())),
        sums(layout.components),
        layout_(layout),
        feedback_(*layout.feedback),
        whole_(whole),
        generator_(generator),
        forward_(generator.held),
        point_(composer.inputs(1 + layout.d)),
        held_(composer.inputs(static_cast<int>(feedback_.size()), layout.held)),
        state_(joined({point_, held_})),
        gammas_(sums.size() * forward_.measures()) {}

  /// `ahead` says whether the drift and the noise have landings, which are then the last.
  void add_flow(std::pair<bool, bool> ahead) {
    const int m = forward_.brownians;
    const Expressions drift = composer.call(forward_.drift, state_);
    const Expressions a = composer.call(forward_.diffusion, state_);
    compensates_ = forward_.compensated || ahead.first;
    z_.resize(sums.size() * m);
    const std::vector<Move> moves = moves_ahead(layout_, generator_, composer, state_, layout_.step, ahead);
    for (std::size_t i = layout_.landings.size() - moves.size(); const auto& [change, rate] : moves)
      sums[0] += rate * rise_at(layout_.landings[i++], 0, {change});
    for (int c = 0; c < layout_.components; ++c) {
      for (int i = 0; !ahead.first && varies(forward_.drift) && i < layout_.d; ++i)
        sums[c] += drift[i] * slope(c, i);
      for (int j = 0; j < m; ++j) {
        Expressions column(layout_.d);
        for (int i = 0; i < layout_.d; ++i) z_[(c * m) + j] += (column[i] = a[(i * m) + j]) * slope(c, i);
        if (!ahead.second && varies(forward_.diffusion)) sums[c] += second_order(c, iota(layout_.d), column);
      }
    }
  }

  void add_damping() {
    const Expressions drift = generator_.mean_drift(composer, state_);
    const Graph* graph = forward_.drift->graph();
    const auto inputs = graph != nullptr ? graph->dependence() : std::vector<std::vector<int>>();
    for (int i = 0; i < layout_.d; ++i) {
      if (!inputs.empty() && std::ranges::all_of(inputs[i], [&](int input) { return input <= layout_.d; }))
        continue;
      const Expression curvature = composer.input(layout_.curvature(0, i, i));
      sums[0] += 0.5 * composer.input(layout_.step) *
                 (feedback_.controls.least ? max(curvature, 0) : min(curvature, 0)) * drift[i] * drift[i];
    }
  }

  void add_jump(const JumpTerm& term, const JumpNode& node, const Hamiltonian::Landing& landing) {
    const Expressions size(node.size.begin(), node.size.end());
    const auto count = static_cast<int>(landing.moved.size());
    const Expressions present = composer.inputs(count, landing.first);
    const Expressions change = landing.varies ? composer.call(term.change, joined({state_, size})) : present;
    const Expression rate = node.mass * (term.intensity ? composer.call(term.intensity, state_)[0] : 1);
    for (int c = 0; c < layout_.components; ++c) {
      Expression rise = rise_at(landing, c, change);
      Expression& gamma = gammas_[(c * forward_.levy.size()) + node.measure];
      if (!whole_.rho.empty()) gamma += rate * composer.call(whole_.rho[node.measure], size)[0] * rise;
      if (!whole_.integrand.empty()) {
        const FunctionPtr& integrand =
            (feedback_.integrand.empty() ? whole_.integrand : feedback_.integrand)[node.measure];
        Expressions arguments = joined({point_, {rise}, size, held_});
        arguments.resize(integrand->inputs());
        gamma += rate * composer.call(integrand, arguments)[0];
      }
      for (int i = 0; compensates_ && i < count; ++i) rise += -change[i] * slope(c, landing.moved[i]);
      if (landing.varies || varies(term.intensity)) sums[c] += rate * rise;
    }
  }

  /// Returns G.
  Expressions add_driver() {
    const auto coupled = static_cast<int>(feedback_.coupled());
    const Expressions y =
        transformed(iota(layout_.components), [&](int c) { return composer.input(layout_.value(c)); });
    const Expressions all = joined({y, z_, gammas_});
    Expressions arguments = joined({point_, all, Expressions(coupled)});
    for (std::size_t r = coupled; r < held_.size(); ++r)
      arguments.push_back(held_[r] - feedback_.reference[r]);
    arguments.resize(whole_.driver->inputs());
    const Expressions driver = composer.call(whole_.driver, arguments);
    const Expressions implied = transformed(feedback_.arguments, [&](int place) { return all[place]; });
    for (int c = 0; c < layout_.components; ++c) {
      sums[c] += driver[c];
      for (int r = 0; r < coupled; ++r)
        sums[c] += composer.input(layout_.multipliers + (c * coupled) + r) * implied[r];
    }
    return implied;
  }

  Composer composer;
  Expressions sums;

 private:
  static Expressions joined(std::initializer_list<Expressions> parts) {
    Expressions all;
    for (const Expressions& part : parts) all.insert(all.end(), part.begin(), part.end());
    return all;
  }
  [[nodiscard]] bool varies(const FunctionPtr& function) const {
    return reads_any(function, 1 + layout_.d, static_cast<int>(held_.size()));
  }
  Expression slope(int component, int i) { return composer.input(layout_.value(component) + 1 + i); }
  /// Of V, by a change near the one that the landing was read at.
  Expression rise_at(const Hamiltonian::Landing& landing, int c, const Expressions& change) {
    Expression rise = composer.input(landing.value(c)) - composer.input(layout_.value(c));
    Expressions beyond;
    for (int i = 0; landing.varies && i < std::ssize(change); ++i)
      rise += composer.input(landing.value(c) + 1 + i) *
              beyond.emplace_back(change[i] - composer.input(landing.first + i));
    // The curvature at x stands for that at the landing. It only sizes Newton's steps.
    return feedback_.controlled() > 0 ? rise + second_order(c, landing.moved, beyond) : rise;
  }
  /// Half the Hessian's form, at a move of some components.
  Expression second_order(int component, const std::vector<int>& moved, const Expressions& move) {
    Expression sum;
    for (std::size_t i = 0; i < move.size(); ++i) {
      Expression row;
      for (std::size_t j = 0; j <= i && !move[i].zero(); ++j)
        row += (j < i ? 1 : 0.5) * move[j] * composer.input(layout_.curvature(component, moved[i], moved[j]));
      sum += row * move[i];
    }
    return sum;
  }

  const Hamiltonian& layout_;
  const Feedback& feedback_;
  const BackwardEquation& whole_;
  const Generator& generator_;
  const ForwardEquation& forward_;
  Expressions point_;
  Expressions held_;
  Expressions state_;
  Expressions z_;
  Expressions gammas_;
  bool compensates_ = false;  // whether the drift's term holds the mean of the jumps
};

FunctionPtr volatilities(const ForwardEquation& held, int d) {
  Composer composer(1 + held.dimension());
  const Expressions a = composer.call(held.diffusion, composer.inputs(1 + held.dimension()));
  Expressions variances(d);
  for (int e = 0; e < d * held.brownians; ++e) variances[e / held.brownians] += a[e] * a[e];
  return composer.compile("diffusion",
                          transformed(variances, [](const Expression& one) { return sqrt(one); }));
}

/// Of a traced objective.
void differentiate_twice(Hamiltonian& hamiltonian, int first) {
  const std::size_t count = hamiltonian.feedback->controlled();
  const Jacobian second = jacobian(with_gradient(hamiltonian.objective, first), first);
  Composer composer(second.function->inputs());
  const Expressions all = composer.call(second.function, composer.inputs(second.function->inputs()));
  Expressions outputs(all.begin(), all.begin() + 1 + static_cast<std::ptrdiff_t>(count));
  outputs.resize(1 + (2 * count));
  for (std::size_t e = 1 + count; const auto& [output, input] : second.places) {
    if (output == 1 + input) outputs[1 + count + input] = all[e];
    if (output > 1 + input && !all[e].zero()) {
      outputs.push_back(all[e]);
      hamiltonian.pairs.emplace_back(output - 1, input);
    }
    ++e;
  }
  hamiltonian.expansion = composer.compile("the Hamiltonian", outputs);
}

/// Of any other, by central differences within the box, and with the Hessian's diagonal alone.
void difference_twice(Hamiltonian& hamiltonian, int first) {
  constexpr double kStep = 1e-3;  // of the reach, at which rounding and the third derivative are both small
  const Feedback& feedback = *hamiltonian.feedback;
  const std::size_t count = feedback.controlled();
  Composer composer(hamiltonian.objective->inputs());
  const Expressions inputs = composer.inputs(hamiltonian.objective->inputs());
  Expressions outputs = composer.call(hamiltonian.objective, inputs);
  outputs.resize(1 + (2 * count));
  for (std::size_t r = 0; r < count; ++r) {
    const Interval range = feedback.range(r);
    const Expression& control = inputs[first + r];
    const Expression step = min(kStep * (feedback.reach[r] + apply(Op::absolute, control)),
                                min(control - range.lower, range.upper - control));
    const auto rise = [&](double side) {
      Expressions arguments = inputs;
      arguments[first + r] += side * step;
      return composer.call(hamiltonian.objective, arguments)[0] - outputs[0];
    };
    const auto [up, down] = std::pair(rise(1), rise(-1));
    outputs[1 + r] = apply(Op::finite, (up - down) / (2.0 * step));
    outputs[1 + count + r] = apply(Op::finite, (up + down) / (step * step));
  }
  hamiltonian.expansion = composer.compile("the Hamiltonian", outputs);
}

}  // namespace

Hamiltonian::Hamiltonian(FeedbackPtr given, const BackwardEquation& whole, const Dynamics& dynamics,
                         const std::vector<JumpTerm>& terms, const std::vector<JumpNode>& nodes,
                         Foresight foresight)
    : feedback(std::move(given)),
      d(whole.forward.dimension()),
      components(whole.components()),
      bounds(dynamics.bounds),
      proportional(dynamics.proportional),
      watched(dynamics.watched()),
      multipliers(value(components)) {
  const auto q = static_cast<int>(feedback->size());
  const int first_control = static_cast<int>(feedback->coupled());
  for (const JumpNode& node : nodes) {
    const JumpTerm& term = terms[node.measure];
    multipliers = landings
                      .emplace_back(term.moved, node.infinitesimal ? Exit::none : Exit::jump,
                                    reads_any(term.change, 1 + d, q), multipliers)
                      .value(components);
  }
  const auto controls = [&](const FunctionPtr& function) {
    return reads_any(function, 1 + d + first_control, q - first_control);
  };
  const bool looks_ahead = foresight == Foresight::exact;
  const std::pair ahead(looks_ahead && controls(dynamics.equation.drift),
                        looks_ahead && controls(dynamics.equation.diffusion));
  if (controls(dynamics.equation.diffusion) && !looks_ahead) noises = volatilities(dynamics.equation, d);
  std::vector exits(ahead.first ? 1 : 0, Exit::jump);
  exits.insert(exits.end(), ahead.second ? 2 : 0, Exit::bridge);
  for (const Exit exit : exits)
    multipliers = landings.emplace_back(std::vector{0}, exit, true, multipliers).value(components);
  step = std::exchange(multipliers, multipliers + 2);
  held = multipliers + (components * first_control);
  const Generator generator{dynamics.equation, terms, nodes};
  HamiltonianTerms written(*this, whole, generator);
  written.add_flow(ahead);
  if (foresight == Foresight::damped && !noises && controls(dynamics.equation.drift)) written.add_damping();
  for (std::size_t i = 0; i < nodes.size(); ++i)
    written.add_jump(terms[nodes[i].measure], nodes[i], landings[i]);
  const Expressions entries = written.add_driver();
  if (first_control > 0) slopes = jacobian(written.composer.compile("the Hamiltonian", written.sums), held);
  if (first_control > 0 && feedback->arguments.back() >= components)
    implied = written.composer.compile("z", entries);
  if (first_control < q) {
    objective =
        written.composer.compile("the Hamiltonian", {written.sums[0] * (feedback->controls.least ? -1 : 1)});
    for (std::size_t r = 0; r < feedback->controlled(); ++r) pairs.emplace_back(r, r);
    const Graph* graph = objective->graph();
    if (feedback->controls.choices.empty())
      (graph != nullptr ? differentiate_twice : difference_twice)(*this, held + first_control);
    quadratic = graph != nullptr && is_quadratic(*graph, held + first_control) && exits.empty() &&
                std::ranges::none_of(terms, controls, &JumpTerm::change);
  }
  Composer composer(3 + d + q);
  Expressions all;
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    Expressions arguments = composer.inputs(1 + d + q);
    arguments.insert(arguments.end(), nodes[i].size.begin(), nodes[i].size.end());
    const Expressions change = composer.call(terms[nodes[i].measure].change, arguments);
    all.insert(all.end(), change.begin(), change.end());
  }
  for (const Move& move :
       moves_ahead(*this, generator, composer, composer.inputs(1 + d + q), 1 + d + q, ahead))
    all.push_back(move.change);
  if (!all.empty()) changes = composer.compile("jump", all);
  for (int i = 0; i < d; ++i) risky.push_back(reads(curvature(0, i, i)));
}

double Hamiltonian::readings() const {
  constexpr double kTrials = 6;  // of a control, over the starts and Newton's steps
  double count = 1;
  for (int i = 0; i < d; ++i) count += reads(curvature(0, i, i)) ? 2 : 0;
  for (const Landing& one : landings) count += !reads(one.value(0)) ? 0 : (one.varies ? kTrials : 0.5);
  return count * (noises ? 2 : 1);
}

bool Hamiltonian::reads(int input) const {
  return std::ranges::any_of(std::array{slopes.function, implied, objective},
                             [&](const FunctionPtr& function) { return reads_any(function, input, 1); });
}

}  // namespace levyfbsde::detail
