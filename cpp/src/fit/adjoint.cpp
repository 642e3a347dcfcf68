#include "fit/adjoint.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <deque>
#include <ranges>
#include <utility>
#include <vector>

#include "basis/learning.hpp"
#include "functions/expression.hpp"
#include "kernels/row_math.hpp"
#include "kernels/stream.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

enum AdjointRow : std::uint8_t { kAdjointTime, kAdjointValue, kAdjointSpare, kAdjointRows };

std::size_t adjoint_points(const Model& model) {
  constexpr double kPoints = 512;      // some forty for each knot of a ridge
  constexpr double kForComponent = 4;  // of a form
  const double wanted = std::max(kPoints, kForComponent * model.problem->dimension());
  return std::min(model.paths, static_cast<std::size_t>(wanted * std::exp2(std::max(model.richness, 0))));
}

/// Writes out how each source of noise changes p · x.
class Exposures {
 public:
  /// One of the sizes that stand for a measure.
  struct Node {
    Expression rate;
    Expression change;
    Expressions size;
  };

  /// The composer's first input is t, and x and p begin at `first`. The driver's inputs for any feedback
  /// follow.
  Exposures(const Model& model, const std::vector<JumpTerm>& terms, const std::vector<JumpRule>& rules,
            Composer& composer, int first) {
    const FeedbackPtr& feedback = model.problem->feedback;
    const ForwardEquation& forward = feedback ? feedback->held : model.problem->equation.forward;
    const int d = model.problem->dimension();
    p = composer.inputs(d, first + d);
    point = composer.inputs(d, first);
    point.insert(point.begin(), composer.input(0));
    state = point;
    held = composer.inputs(model.problem->equation.held, first + (2 * d));
    for (std::size_t r = 0; feedback && r < feedback->size(); ++r)
      state.push_back(held[r] + (r < feedback->coupled() ? 0 : feedback->reference[r]));
    p.resize(forward.dimension());
    z.resize(forward.brownians);
    const Expressions entries = forward.diffusion ? composer.call(forward.diffusion, state) : Expressions();
    for (std::size_t e = 0; e < entries.size() && !z.empty(); ++e) {
      const bool diagonal = forward.diagonal_diffusion;
      z[diagonal ? e : e % z.size()] += entries[e] * p[diagonal ? e : e / z.size()];
    }
    for (std::size_t j = 0; j < terms.size(); ++j) {
      const JumpRule& rule = rules[j];
      const Expression rate = terms[j].intensity ? composer.call(terms[j].intensity, state)[0] : 1;
      std::vector<Node>& own = nodes.emplace_back();
      for (std::size_t q = 0; q < rule.masses.size() && !terms[j].moved.empty(); ++q) {
        Node& node = own.emplace_back(rate * rule.masses[q]);
        if (rule.vectors.empty()) node.size.emplace_back(rule.sizes[q]);
        for (const std::vector<double>& sizes : rule.vectors) node.size.emplace_back(sizes[q]);
        Expressions arguments = state;
        arguments.insert(arguments.end(), node.size.begin(), node.size.end());
        for (std::size_t m = 0; const Expression& move : composer.call(terms[j].change, arguments))
          node.change += move * p[terms[j].moved[m++]];
      }
    }
  }

  Expressions point;  // t and x
  Expressions state;  // those and any feedback
  Expressions held;
  Expressions p;
  Expressions z;
  std::vector<std::vector<Node>> nodes;  // by measure
};

FunctionPtr make_hamiltonian(const Problem& problem, Composer& composer, const Exposures& exposures) {
  const BackwardEquation& equation = problem.equation;
  Expression sum;
  const FunctionPtr& drift = (problem.feedback ? problem.feedback->held : equation.forward).drift;
  for (std::size_t i = 0; const Expression& entry : composer.call(drift, exposures.state))
    sum += entry * exposures.p[i++];
  Expressions arguments = exposures.point;
  arguments.push_back(composer.input(1));
  arguments.insert(arguments.end(), exposures.z.begin(), exposures.z.end());
  for (std::size_t j = 0; j < exposures.nodes.size(); ++j) {
    Expression& gamma = arguments.emplace_back();
    for (const auto& [rate, change, size] : exposures.nodes[j]) {
      if (!equation.forward.compensated) sum += rate * change;
      if (!problem.reads_gamma()) continue;
      Expressions own = exposures.point;
      own.push_back(change);
      own.insert(own.end(), size.begin(), size.end());
      gamma += rate * (equation.integrand.empty() ? composer.call(equation.rho[j], size)[0] * change
                                                  : composer.call(equation.integrand[j], own)[0]);
    }
  }
  if (equation.driver) {
    arguments.resize(equation.driver->inputs() - equation.held);
    arguments.insert(arguments.end(), exposures.held.begin(), exposures.held.end());
    sum += composer.call(equation.driver, arguments)[0];
  }
  return with_gradient(composer.compile("driver", {sum}), 1, 1 + (2 * problem.dimension()));
}

FunctionPtr make_noise(Composer& composer, const Exposures& exposures, int normals, int d) {
  Expression sum;
  int normal = 1;
  for (const Expression& entry : exposures.z) sum += entry * composer.input(normal++);
  for (const auto& nodes : exposures.nodes) {
    for (const Exposures::Node& node : nodes) sum += sqrt(node.rate) * node.change * composer.input(normal++);
  }
  return with_gradient(composer.compile("diffusion", {sum}), 1 + normals, 2 * d);
}

FunctionPtr make_pullback(const FunctionPtr& event) {
  const int d = event->outputs();
  Composer composer(1 + (2 * d));
  Expressions arguments = composer.inputs(d, 1 + d);
  arguments.insert(arguments.begin(), composer.input(0));
  Expression sum;
  for (int i = 1; const Expression& entry : composer.call(event, arguments))
    sum += entry * composer.input(i++);
  return with_gradient(composer.compile("events", {sum}), 1 + d);
}

/// Calls a function on rows that come in several runs. One that refuses them gives zeros.
void call_on(const Function& function, std::initializer_list<std::span<const double* const>> runs,
             double* const* out, std::size_t n) {
  std::vector<const double*> in;
  for (const auto run : runs) in.insert(in.end(), run.begin(), run.end());
  if (function.attempt(in.data(), out, n)) return;
  for (double* row : std::span(out, function.outputs())) fill(row, n, 0);
}

}  // namespace

Adjoint::Adjoint(const Model& model, std::uint64_t seed)
    : model_(model),
      problem_(*model.problem),
      seed_(seed),
      d_(problem_.dimension()),
      n_(adjoint_points(model)),
      evaluator_(model, n_),
      terminal_(with_gradient(problem_.equation.terminal, 0)),
      obstacle_(problem_.equation.obstacle ? with_gradient(problem_.equation.obstacle, 1) : nullptr),
      own_(kAdjointRows, n_),
      rates_(2 + (2 * d_), n_),
      gradient_(d_, n_),
      held_(problem_.equation.held, n_) {
  constexpr std::size_t kNodes = 2;  // on each side, which have the mean and the variance of any jumps
  const int d = problem_.dimension();
  const std::vector<JumpTerm> terms =
      jump_terms(problem_.feedback ? problem_.feedback->held : problem_.equation.forward, d);
  std::vector<JumpRule> rules;
  int normals = problem_.brownians();
  for (std::size_t j = 0; j < terms.size(); ++j) {
    JumpRule& rule = rules.emplace_back(0);
    rule.sizes.clear();
    add_mass_nodes(rule, problem_, j, model.level.measures[j], terms[j].sampler ? 1 : kNodes);
    normals += static_cast<int>(rule.masses.size());
  }
  Composer first(2 + (2 * d) + problem_.equation.held);
  hamiltonian_ = make_hamiltonian(problem_, first, Exposures(model, terms, rules, first, 2));
  Composer second(1 + normals + (2 * d) + problem_.equation.held);
  noise_ = make_noise(second, Exposures(model, terms, rules, second, 1 + normals), normals, d);
}

/// Y of time k, and its gradient.
void Adjoint::read_later(std::size_t k, const double* const* x, double* value, double* const* gradient) {
  bool flat = true;
  if (k == model_.steps()) {
    std::vector<double*> out{value};
    out.insert(out.end(), gradient, gradient + d_);
    call_on(*terminal_, {{x, d_}}, out.data(), n_);
    flat = std::all_of(gradient, gradient + d_,
                       [&](double* row) { return arithmetic().largest_size(row, n_) == 0; });
  }
  // Of a payoff that has only steps, the projection has a gradient.
  if (flat && !model_.slices[k].functions.empty()) {
    evaluator_.visit(k, x, n_);
    double* const* found = evaluator_.differentiate(kValue, value);
    for (std::size_t i = 0; i < d_; ++i) std::copy_n(found[i], n_, gradient[i]);
  }
  if (!model_.exercise[k] && !model_.exercise_before[k]) return;
  const Rows rows(2 + d_, n_);  // t, the reward and its gradient
  fill(rows[0], n_, model_.level.grid[k]);
  call_on(*obstacle_, {{rows.from(), 1}, {x, d_}}, rows.from(1), n_);
  for (std::size_t p = 0; p < n_; ++p) {
    if (!(rows[1][p] > std::max(value[p], model_.slices[k].floor))) continue;
    value[p] = rows[1][p];
    for (std::size_t i = 0; i < d_; ++i) gradient[i][p] = rows[2 + i][p];
  }
}

/// The same before the events of that time, by the chain rule.
void Adjoint::read_before(std::size_t k, const double* const* x, double* value, double* const* gradient) {
  std::vector<std::pair<Schedule::Occurrence, const double* const*>> events;  // each with its argument
  std::deque<Rows> states;
  const Rows time(1, n_);
  for (const Schedule::Occurrence& one : model_.due(k)) {
    if (!one.event) continue;
    events.emplace_back(one, x);
    fill(time[0], n_, one.date);
    call_on(*one.event, {{time.from(), 1}, {x, d_}}, states.emplace_back(d_, n_).from(), n_);
    keep_in_bounds(states.back());
    x = states.back().from();
  }
  read_later(k, x, value, gradient);
  for (const auto& [one, argument] : events | std::views::reverse) {
    FunctionPtr& pullback = pullbacks_[one.event];
    if (!pullback) pullback = make_pullback(one.event);
    const Rows rows(1 + d_, n_);
    fill(time[0], n_, one.date);
    call_on(*pullback, {{time.from(), 1}, {gradient, d_}, {argument, d_}}, rows.from(), n_);
    for (std::size_t i = 0; i < d_; ++i) std::copy_n(rows[1 + i], n_, gradient[i]);
  }
}

/// Sets H, H_y, H_x + H_y p, and H_p.
void Adjoint::find_rates(std::size_t k, const double* y, const double* const* x, const double* const* p) {
  fill(own_[kAdjointTime], n_, model_.level.grid[k] + (model_.step(k) / 2));
  if (const FeedbackPtr& feedback = problem_.feedback) {
    evaluator_.visit(k + 1, x, n_);
    const FeedbackRule& rule = evaluator_.feedback();
    for (std::size_t r = 0; r < feedback->size(); ++r) {
      combine(held_[r], n_, {{1, rule.held()[r]}}, r < feedback->coupled() ? 0 : -feedback->reference[r]);
      if (r < feedback->coupled() && problem_.components() == 1)
        std::copy_n(rule.multipliers(0)[r], n_, held_[feedback->size() + r]);
    }
  }
  call_on(*hamiltonian_,
          {{own_.from(kAdjointTime), 1}, {&y, 1}, {x, d_}, {p, d_}, {held_.from(), held_.size()}},
          rates_.from(), n_);
  for (std::size_t i = 0; i < d_; ++i) combine(rates_[2 + i], n_, {{1, rates_[2 + i]}, {1, rates_[1], p[i]}});
}

void Adjoint::keep_in_bounds(const Rows& x) const {
  for (std::size_t i = 0; i < d_; ++i) {
    const Interval bounds = problem_.dynamics.bounds[i];
    for (std::size_t p = 0; bounds.bounded() && p < n_; ++p) x[i][p] = bounds.clamp(x[i][p]);
  }
}

/// Sets the gradient to its mean over the noise, which is added both ways to the `ends`. It draws until the
/// mean's variance is `enough` of its square, and returns that share.
double Adjoint::add_noise(std::size_t k, const Rows& ends, const Rows& middle, double enough) {
  constexpr int kMostDraws = 16;
  const Rows normals(noise_->inputs() - 1 - (2 * d_) - held_.size(), n_);
  const Rows noise(1 + (2 * d_), n_);
  const Rows moved(d_, n_);
  const std::array sides{Rows(d_, n_), Rows(d_, n_)};
  const auto find_noise = [&] {
    call_on(*noise_,
            {{own_.from(kAdjointTime), 1},
             {normals.from(), normals.size()},
             {middle.from(), d_},
             {sides[1].from(), d_},
             {held_.from(), held_.size()}},
            noise.from(), n_);
  };
  Stream stream(Stream::mix(seed_) + k, Purpose::sampling, 0);
  double squares = 0;  // about the running mean
  for (int draws = 1;; ++draws) {
    checkpoint();
    for (std::size_t j = 0; j < normals.size(); ++j) stream.normal(normals[j], n_, std::sqrt(model_.step(k)));
    find_noise();
    for (double sign = 1; const Rows& side : sides) {
      for (std::size_t i = 0; i < d_; ++i) combine(moved[i], n_, {{1, ends[i]}, {sign, noise[1 + d_ + i]}});
      keep_in_bounds(moved);
      read_before(k + 1, moved.from(), own_[kAdjointSpare], side.from());
      sign = -1;
    }
    for (std::size_t i = 0; i < d_; ++i) combine(sides[1][i], n_, {{0.5, sides[0][i]}, {-0.5, sides[1][i]}});
    find_noise();
    double size = 0;
    for (std::size_t i = 0; i < d_; ++i) {
      double* change = sides[0][i];
      if (draws == 1) fill(gradient_[i], n_, 0);
      combine(change, n_, {{1, change}, {-1, sides[1][i]}, {1, noise[1 + i]}, {-1, gradient_[i]}});
      combine(gradient_[i], n_, {{1, gradient_[i]}, {1.0 / draws, change}});
      squares += arithmetic().dot(change, change, n_) * (draws - 1) / draws;
      size += arithmetic().dot(gradient_[i], gradient_[i], n_);
    }
    if (draws == 1) continue;
    const double share = size > 0 ? squares / (size * draws * (draws - 1)) : 0;
    if (!(share > enough) || draws == kMostDraws) return share;
  }
}

/// Sets the value and the gradient. The rest is as in `add_noise`.
double Adjoint::step_back(std::size_t k, const double* const* x, double enough) {
  const double step = model_.step(k);
  const Rows moved(d_, n_);
  const Rows middle(d_, n_);
  const Rows p(d_, n_);
  double* value = own_[kAdjointValue];
  double* const* source = rates_.from(2);
  double* const* velocity = rates_.from(2 + d_);

  read_before(k + 1, x, value, p.from());
  find_rates(k, value, x, p.from());
  double* gain = rates_[0];  // along the characteristic
  for (std::size_t i = 0; i < d_; ++i) {
    combine(gain, n_, {{1, gain}, {-1, p[i], velocity[i]}});
    combine(moved[i], n_, {{1, x[i]}, {step, velocity[i]}});
  }
  keep_in_bounds(moved);
  read_before(k + 1, moved.from(), value, p.from());
  for (std::size_t i = 0; i < d_; ++i) {
    combine(middle[i], n_, {{0.5, x[i]}, {0.5, moved[i]}});
    combine(p[i], n_, {{1, p[i]}, {step / 2, source[i]}});
  }
  combine(own_[kAdjointSpare], n_, {{1, value}, {step / 2, gain}});
  combine(value, n_, {{1, value}, {step, gain}});
  find_rates(k, own_[kAdjointSpare], middle.from(), p.from());
  for (std::size_t i = 0; i < d_; ++i) combine(moved[i], n_, {{1, x[i]}, {step, velocity[i]}});
  const double noise = add_noise(k, moved, middle, enough);
  for (std::size_t i = 0; i < d_; ++i) combine(gradient_[i], n_, {{1, gradient_[i]}, {step, source[i]}});
  return noise;
}

/// What the later time's terms in a few components each hold is left to them.
void Adjoint::take_off_sparse_terms(std::size_t k, const double* const* x) {
  const Slice& later = model_.slices[k + 1];
  bool some = false;
  const auto wide = [&](const TermForm& form) {
    const auto narrow = [&](const std::vector<int>& axis) { return model_.features.is_component(axis[0]); };
    const bool sparse = form.weights.size() > 1 || std::ranges::all_of(form.axes, narrow);
    some = some || sparse;
    return !sparse;
  };
  const Coefficients rest =
      dynamic_cast<const SmoothSpace&>(*later.space).without(later.functions[kValue], wide);
  if (!some) return;
  evaluator_.visit(k + 1, x, n_);
  double* const* found = evaluator_.differentiate(rest, own_[kAdjointSpare]);
  combine(own_[kAdjointValue], n_, {{1, own_[kAdjointValue]}, {-1, own_[kAdjointSpare]}});
  for (std::size_t i = 0; i < d_; ++i) combine(gradient_[i], n_, {{1, gradient_[i]}, {-1, found[i]}});
}

LearnedPtr Adjoint::learn(std::size_t k, const double* const* x, LearnedPtr guess) {
  constexpr double kNegligible = 0.03;  // of the gradient, if as much is missed at every step
  const std::size_t taken = model_.steps() - k;
  constexpr double kNoise =
      1e-3;  // as a share of its square, over all steps; the fit averages most of it out
  constexpr double kTimesNoise = 2;
  const auto steps = static_cast<double>(model_.steps());
  double negligible = std::pow(kNegligible / steps, 2);
  const bool known = guess != nullptr;
  const auto moves = [](const Schedule::Occurrence& one) { return one.event != nullptr; };
  const bool moved = taken > 0 && std::ranges::any_of(model_.due(k + 1), moves);
  if (taken == 0) {
    read_later(k, x, own_[kAdjointValue], gradient_.from());
  } else {
    negligible += kTimesNoise * step_back(k, x, kNoise / steps);
    if (!moved) take_off_sparse_terms(k, x);
    guess = model_.slices[k + 1].learned();
  }
  for (std::size_t i = 0; i <= d_; ++i) {
    double* row = i < d_ ? gradient_[i] : own_[kAdjointValue];
    std::replace_if(row, row + n_, [](double value) { return !std::isfinite(value); }, 0.0);
  }
  return std::make_shared<LearnedFeatures>(
      learn_index({d_, n_, x, own_[kAdjointValue], gradient_.from()}, guess ? &guess->index() : nullptr,
                  taken == 0 ? !known : moved || std::has_single_bit(taken), negligible));
}

}  // namespace levyfbsde::detail
