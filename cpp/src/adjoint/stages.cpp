#include "adjoint/stages.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

/// The numbers of a level for one jump map, before those of its rule.
enum SmallJumpNumber : std::uint8_t { kSmallMean, kSmallVariance, kReplacedVariance, kSmallNumbers };

/// (exp(z) - 1) / z
Expression relative_growth(const Expression& z) {
  constexpr double kSmall = 1e-3;  // below which the slope of the quotient would lose half its digits
  return where(less(apply(Op::absolute, z), kSmall), 1.0 + (z * (0.5 + (z * (1.0 / 6 + (z / 24.0))))),
               apply(Op::expm1, z) / z);
}

/// Epanechnikov's, on [-1, 1].
Expression epanechnikov(const Expression& u) { return max(1.0 - (u * u), 0) * 0.75; }
Expression smooth_step(const Expression& u) {
  const Expression inside = max(min(u, 1), -1);
  return 0.5 + (inside * (0.75 - (inside * inside * 0.25)));
}

std::vector<const Lifted*> present(std::initializer_list<const std::optional<Lifted>*> functions,
                                   const std::vector<Lifted>& more = {}) {
  std::vector<const Lifted*> found = transformed(more, [](const Lifted& one) { return &one; });
  for (const std::optional<Lifted>* one : functions) {
    if (*one) found.push_back(&**one);
  }
  return found;
}

int count_numbers(const LiftedProblem& problem) {
  int count = 0;
  for (const std::optional<MeasureSlots>& own : problem.measures)
    count += own && !problem.changes.empty() ? kSmallNumbers + (2 * own->nodes) : 0;
  return count;
}

/// Y is the value of going on, after the obstacles have acted.
Expressions decide(StageBuilder& b, const LiftedProblem& problem, const Expressions& y,
                   const Expression& floor) {
  const Expressions arguments = concatenated({{b.t}, b.x, y});
  Expressions decided = y;
  for (std::size_t c = 0;
       const Expression& reward : problem.obstacle ? b.call(*problem.obstacle, arguments) : Expressions()) {
    decided[c] = where(less(max(y[c], floor), reward), reward, y[c]);
    ++c;
  }
  for (std::size_t c = 0;
       const Expression& most : problem.ceiling ? b.call(*problem.ceiling, arguments) : Expressions()) {
    decided[c] = where(less(most, decided[c]), most, decided[c]);
    ++c;
  }
  return decided;
}

/// Y of a path that goes on with a `chance`, and otherwise leaves at that time.
Expressions survive(StageBuilder& b, const LiftedProblem& problem, const Expression& chance,
                    const Expression& time, Expressions y) {
  const Expressions paid =
      problem.boundary ? b.call(*problem.boundary, concatenated({{time}, b.x})) : Expressions(y.size());
  for (std::size_t c = 0; c < y.size(); ++c) y[c] = paid[c] + apply(Op::gate, chance, y[c] - paid[c]);
  return y;
}

class TangentStep {
 public:
  explicit TangentStep(const Stages* stages)
      : equation_(stages->equation),
        problem_(stages->problem),
        shape_(stages->shape),
        d_(shape_.dimension),
        m_(equation_.brownians),
        gammas_(stages->gammas),
        b_(shape_, d_,
           present({&problem_.drift, &problem_.diffusion, &problem_.jump, &problem_.driver, &problem_.domain,
                    &problem_.boundary},
                   problem_.changes),
           2 + shape_.numbers, shape_.numbers + m_ + (MeasureSlots::kCells * equation_.measures())),
        dt_(b_.length),
        point_(concatenated({{b_.t + (dt_ * 0.5)}, b_.x})),
        noise_(b_.noise),
        shocks_(d_) {
    // A root is read where the drift leads in half a step, which is never on the bound.
    if (std::ranges::count(problem_.roots, true) > 0) {
      const Expressions drift = entries(problem_.drift);
      for (int i = 0; i < d_; ++i) {
        if (problem_.roots[i]) point_[1 + i] = max(b_.x[i] + (drift[i] * dt_ * 0.5), b_.x[i] * 0.5);
      }
    }
    drift_ = entries(problem_.drift);
    diffusion_ = by_rows(entries(problem_.diffusion), equation_.diagonal_diffusion);
  }

  // The shocks have the mean 0 under any weight that is known before the step, so a baseline comes off theirs
  // as a control variate.
  Stage finish() {
    if (problem_.jump) add_linear_jumps();
    imply_noise();
    for (int j = 0, first = 0; const std::optional<MeasureSlots>&own : problem_.measures) {
      if (own && !problem_.changes.empty()) first = add_between_jumps(j, *own, first);
      ++j;
    }
    Expressions y = problem_.driver ? driven() : Expressions();
    if (problem_.domain && equation_.monitor.empty())
      y = survive(b_, problem_, chance_inside(*problem_.domain), point_[0], y.empty() ? b_.later : y);
    Expression weight;
    for (const Expression& one : b_.w) weight += one;
    Expressions p = b_.slopes(y, Expressions(b_.w.begin(), b_.w.begin() + std::ssize(y)), b_.next);
    for (int i = 0; i < d_; ++i) {
      const Expression* line = &b_.baseline[static_cast<std::size_t>(kBaseline) * i];
      const Expression baseline =
          weight * max(min(line[kIntercept] + (line[kSlope] * b_.x[i]), line[kHighest]), line[kLowest]);
      const Expression unit = problem_.logarithmic[i] ? b_.x[i] : 1;
      p[i] = (b_.p[i] + p[i]) * (problem_.logarithmic[i] ? b_.next[i] : 1);
      for (const auto& [column, entry] : diffusion_[i]) {
        shocks_[i] += entry * noise_[column];
        add_variance(i, entry, 1);
      }
      b_.add(p[i] / unit, b_.x[i]);
      b_.add(p[i], drift_[i] / unit * dt_);
      b_.add(p[i] - (baseline * unit), shocks_[i] / unit);
    }
    if (!problem_.changes.empty()) return b_.finish(y, {}, p);
    return b_.finish(y, Expressions(b_.noise.begin() + m_, b_.noise.end() - gammas_));
  }

 private:
  using Matrix = std::vector<std::vector<std::pair<int, Expression>>>;  // by row, with each entry's column

  Expressions entries(const std::optional<Lifted>& one) {
    return one ? b_.call(*one, point_) : Expressions(d_);
  }

  [[nodiscard]] Matrix by_rows(const Expressions& all, bool diagonal) const {
    Matrix result(d_);
    const int columns = static_cast<int>(all.size()) / d_;
    for (int e = 0; e < std::ssize(all); ++e) {
      if (!all[e].zero()) result[e / columns].emplace_back(diagonal ? e : e % columns, all[e]);
    }
    return result;
  }

  /// Itô's term, for a loading on a Brownian motion of that variance.
  void add_variance(int i, const Expression& loading, const Expression& variance) {
    if (problem_.logarithmic[i]) drift_[i] += loading * loading * variance * -0.5 / b_.x[i];
  }

  void add_linear_jumps() {
    Expressions sums(b_.noise.begin() + m_, b_.noise.end() - gammas_);
    Expressions means(sums.size());
    for (std::size_t j = 0; j < sums.size(); ++j) {
      if (!equation_.compensated) means[j] = equation_.levy[j].mean();
      const std::optional<MeasureSlots>& own = problem_.measures[j];
      if (!own) continue;
      sums[j] = (sums[j] * (1.0 + b_.slot(own->first + MeasureSlots::kScale, 0))) +
                (dt_ * b_.slot(own->first + MeasureSlots::kCompensator, 0));
      means[j] += b_.slot(own->first + MeasureSlots::kMean, 0);
    }
    const Matrix jump = by_rows(entries(problem_.jump), equation_.diagonal_jump);
    for (int i = 0; i < d_; ++i) {
      for (const auto& [column, entry] : jump[i]) {
        shocks_[i] += entry * sums[column];
        drift_[i] += entry * means[column];
      }
    }
  }

  /// Near its bound a square-root factor's step is far from Euler's. The tangent takes the noise under which
  /// Euler's step would have ended there too. Its first two moments then move as they should, and it keeps
  /// its sign.
  void imply_noise() {
    if (std::ranges::count(problem_.roots, true) == 0) return;
    for (int i = 0; i < d_; ++i) {
      if (!problem_.roots[i]) continue;
      Expression missing = b_.next[i] - b_.x[i] - (drift_[i] * dt_) - shocks_[i];
      Expression variance;
      for (const auto& [column, entry] : diffusion_[i])
        missing += -entry * noise_[column], variance += entry * entry;
      for (const auto& [column, entry] : diffusion_[i])
        noise_[column] += entry * apply(Op::finite, missing / variance);
    }
    for (int k = 0; k < m_; ++k) noise_[k] = b_.held(noise_[k]);
  }

  /// The compensator of a jump map, and what stands for its discarded jumps, which alone are the measure's
  /// noise. Returns the first of the next measure's numbers.
  int add_between_jumps(int j, const MeasureSlots& own, int first) {
    const Expression* numbers = &b_.numbers[first];
    const auto change = [&](const Expression& e) {
      return b_.call(problem_.changes[j], concatenated({point_, {e}}));
    };
    for (int q = 0; q < own.nodes; ++q) {
      const Expressions moves = change(b_.slot(own.first_node() + q, numbers[kSmallNumbers + q]));
      const Expression mass =
          b_.slot(own.first_node() + own.nodes + q, numbers[kSmallNumbers + own.nodes + q]);
      for (int i = 0; i < d_; ++i) drift_[i] += -mass * moves[i];
    }
    if (own.origin == 0) return first + kSmallNumbers + (2 * own.nodes);
    const Expression e = b_.held(own.origin);
    const Expression scale = 1.0 + b_.slot(own.first + MeasureSlots::kScale, 0);
    const Expression mean = b_.slot(own.first + MeasureSlots::kMean, numbers[kSmallMean]);
    const Expressions moves = change(e);
    for (int i = 0; i < d_; ++i) {
      if (moves[i].zero()) continue;
      const Expression slope = b_.slopes(moves[i], {e})[0];
      shocks_[i] += slope * scale * b_.noise[m_ + j];
      add_variance(i, slope * scale, numbers[kReplacedVariance]);
      if (!equation_.compensated)
        drift_[i] +=
            (slope * mean) + (b_.slopes(slope, {e})[0] * scale * scale * numbers[kSmallVariance] * 0.5);
    }
    return first + kSmallNumbers + (2 * own.nodes);
  }

  /// The driver is linearised about the fitted y, z and Γ, as in the valuation. Its slopes are differentiated
  /// too, so that no fit can bias an affine one.
  Expressions driven() {
    const int values = shape_.values;
    Expressions y =
        problem_.driver ? b_.call(*problem_.driver, concatenated({point_, b_.fit})) : Expressions();
    for (int c = 0; c < values; ++c) {
      const Expressions slopes = b_.slopes(y[c], b_.fit);
      const Expression rate = slopes[c] * dt_;
      Expression source = y[c];
      Expression change = b_.later[c] - b_.fit[c];
      for (int i = 0; i < shape_.fits; ++i) {
        const int z = i - values;
        const int gamma = z - (values * m_);
        const int other = z < 0 ? i : (gamma < 0 ? z / m_ : gamma / gammas_);
        const Expression noise =
            z < 0 ? dt_ : noise_[gamma < 0 ? z % m_ : m_ + equation_.measures() + (gamma % gammas_)];
        if (i != c) change += slopes[i] * noise * (b_.later[other] - b_.fit[other]);
        if (z >= 0) source += -slopes[i] * b_.fit[i];
      }
      y[c] = b_.fit[c] + (relative_growth(rate) * dt_ * source) + (apply(Op::exp, rate) * change);
    }
    return y;
  }

  /// That a Brownian bridge stays inside, which makes the exit smooth.
  Expression chance_inside(const Lifted& domain) {
    // Of the step, so that a side which moves at a grid time is seen from one side.
    constexpr double kInset = 1e-6;
    const Expressions before = b_.call(domain, concatenated({{b_.t + (dt_ * kInset)}, b_.x}));
    const Expressions after = b_.call(domain, concatenated({{b_.t + (dt_ * (1 - kInset))}, b_.next}));
    Expression chance = 1;
    for (std::size_t side = 0; side < before.size(); ++side) {
      Expressions across(m_);
      for (int i = 0; const Expression& normal : b_.slopes(before[side], b_.x)) {
        for (const auto& [column, entry] : diffusion_[i++]) across[column] += normal * entry;
      }
      Expression variance = 1e-200;
      for (const Expression& one : across) variance += one * one * dt_;
      chance = chance * -apply(Op::expm1, max(before[side], 0) * max(after[side], 0) * -2.0 / variance);
    }
    return chance;
  }

  const ForwardEquation& equation_;
  const LiftedProblem& problem_;
  StageShape shape_;
  int d_;
  int m_;
  int gammas_;
  StageBuilder b_;
  Expression dt_;
  Expressions point_;  // (t, x), at which the coefficients are read
  Expressions noise_;
  Expressions shocks_;
  Expressions drift_;
  Matrix diffusion_;
};

}  // namespace

Stages::Stages(ForwardEquation equation, LiftedProblem problem, int values, int gammas, bool fitted,
               int controls)
    : equation(std::move(equation)),
      problem(std::move(problem)),
      gammas(gammas),
      shape{this->equation.dimension(),
            values,
            count_numbers(this->problem),
            this->equation.brownians + this->equation.measures() + gammas,
            values * (1 + this->equation.brownians + gammas),
            fitted,
            controls} {}

std::vector<double> Stages::numbers(const Level& level, std::span<const double> rules) const {
  require(rules.size() + (kSmallNumbers * problem.changes.size()) == static_cast<std::size_t>(shape.numbers),
          "each jump map needs a rule");
  std::vector<double> all;
  for (std::size_t j = 0; j < problem.changes.size(); ++j) {
    const TruncatedMeasure& cut = level.measures[j];
    const std::optional<MeasureSlots>& own = problem.measures[j];
    const std::span rule = rules.first(own ? 2 * own->nodes : 0);
    all.insert(all.end(), {cut.drift, cut.discarded, cut.gaussian ? cut.discarded : 0});
    all.insert(all.end(), rule.begin(), rule.end());
    rules = rules.subspan(rule.size());
  }
  return all;
}

Stage Stages::step() const { return TangentStep(this).finish(); }

Stage Stages::jump(int measure) const {
  const Lifted& change = problem.changes[measure];
  StageBuilder b(shape, shape.dimension, {&change}, 1);
  const Expression e = b.noise[equation.brownians + measure];
  const Expressions moves = b.call(change, concatenated({{b.t + (b.length * 0.5)}, b.x, {e}}));
  for (int i = 0; i < shape.dimension; ++i) {
    const Expression share = moves[i] / b.x[i];
    b.add(problem.logarithmic[i] ? b.p[i] / (1.0 + share) : b.p[i],
          problem.logarithmic[i] ? share : moves[i]);
  }
  return b.finish({}, {e});
}

Stage Stages::events(std::span<const std::size_t> which) const {
  StageBuilder b(shape, shape.dimension, present({}, problem.events), static_cast<int>(which.size()));
  Expressions x = b.x;
  for (const std::size_t one : which) x = b.call(problem.events[one], concatenated({{b.t}, x}));
  for (std::size_t i = 0; i < x.size(); ++i) b.add(b.p[i], x[i]);
  return b.finish({});
}

Stage Stages::decision() const {
  StageBuilder b(shape, shape.dimension, present({&problem.obstacle, &problem.ceiling}), 1);
  const Expressions fitted(b.fit.begin(), b.fit.begin() + shape.values);
  Expressions y = decide(b, problem, fitted, b.length);
  for (Expression& own : y) {
    for (int c = 0; const Expression& slope : b.slopes(own, fitted)) {
      own += apply(Op::gate, slope, b.later[c] - fitted[c]);
      ++c;
    }
  }
  for (std::size_t i = 0; i < b.x.size(); ++i) b.add(b.p[i], b.x[i]);
  return b.finish(y);
}

Stage Stages::look() const {
  if (!problem.domain) return {};
  StageBuilder b(shape, shape.dimension, present({&problem.domain, &problem.boundary}), 1);
  const Lifted& domain = *problem.domain;
  Expression chance = 1;
  for (std::size_t side = 0; const Expression& inside : b.call(domain, concatenated({{b.t}, b.x})))
    chance = chance * smooth_step(inside / (b.length * domain.widths[side++]));
  for (std::size_t i = 0; i < b.x.size(); ++i) b.add(b.p[i], b.x[i]);
  return b.finish(survive(b, problem, chance, b.t, b.later));
}

// A step adds its height times the density of its gap at 0, which a kernel estimates.
Stage Stages::payoff(int states, bool decides) const {
  if (!problem.payoff) throw std::invalid_argument("an adjoint needs a payoff");
  const Lifted& function = *problem.payoff;
  StageBuilder b(shape, states, present({&problem.payoff, &problem.obstacle, &problem.ceiling}),
                 1 + static_cast<int>(function.widths.size()));
  Expressions gaps;
  const auto paid = [&](int negated) {
    const Expressions y = b.call(function, b.x, &gaps, negated);
    return decides ? decide(b, problem, y, -HUGE_VAL) : y;
  };
  const Expressions y = paid(-1);
  for (int j = 0; j < std::ssize(gaps); ++j) {
    Expression height;
    for (int c = 0; const Expression& other : paid(j)) {
      height += apply(Op::gate, b.w[c], y[c] - other);
      ++c;
    }
    const Expression width = b.length * function.widths[j];
    const Expression density = epanechnikov(gaps[j] / width) * apply(Op::sign, gaps[j]) / width;
    b.add(apply(Op::gate, density, height), gaps[j]);
  }
  return b.finish(y);
}

}  // namespace levyfbsde::detail
