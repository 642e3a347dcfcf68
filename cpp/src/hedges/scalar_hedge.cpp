#include "hedges/scalar_hedge.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

/// The rows of the scratch. Those from the second to `kRateOfSmall` are the table's functions.
enum ScalarRow : std::uint8_t {
  kState,
  kOfBrownian,
  kOfBrownianSquare,
  kOfSmall,
  kOfSmallSquare,
  kOfProduct,
  kRate,
  kRateOfBrownian,
  kRateOfSmall,
  kPassed,  // the number of jumps, or the exposure up to the last
  kRateSum
};

void prefetch([[maybe_unused]] const void* address) {
#ifdef __GNUC__
  __builtin_prefetch(address);
#endif
}

/// Central differences that reach at least `widths` to each side, as far as there are nodes. Finer ripples of
/// the fit cannot blow them up.
void differentiate(const std::vector<double>& x, const double* values, const double* widths, double* out) {
  std::size_t left = 0;
  std::size_t right = 0;
  for (std::size_t i = 0; i < x.size(); ++i) {
    const double width = std::isfinite(widths[i]) ? std::abs(widths[i]) : 0;
    while (left + 1 < i && x[left + 1] <= x[i] - width) ++left;
    while (right + 1 < x.size() && (right <= i || x[right] < x[i] + width)) ++right;
    out[i] = x[right] > x[left] ? (values[right] - values[left]) / (x[right] - x[left]) : 0;
  }
}

}  // namespace

void ScalarHedge::generator(const SizeGrid& grid, const double* x, const Rows& moves, const double* values,
                            double* out) const {
  StateTable table = table_;
  table.set(&values, 1, 0);
  const Rows rows(1, nodes_);
  fill(out, nodes_, 0);
  for (std::size_t q = 0; q < sizes_; ++q) {
    combine(rows[0], nodes_, {{1, x}, {1, moves[q]}});
    table.look_up(rows[0], rows.from(), nodes_);
    combine(out, nodes_, {{1, out}, {grid.masses[q], rows[0]}, {-grid.masses[q], values}});
  }
}

/// `times` is the step times the intensity.
void ScalarHedge::tabulate_jumps(const SizeGrid& grid, const Evaluator& evaluator, const Rows& moves,
                                 const double* times) {
  const std::size_t n = nodes_;
  const double* x = evaluator.inputs()[1];
  const Rows changes(sizes_ + 2, n);
  double* rate = changes[sizes_];
  double* later = changes[sizes_ + 1];
  std::vector<Term> terms;
  for (std::size_t q = 0; q < sizes_; ++q) {
    combine(changes[q], n, {{1, evaluator.landed(0)[q]}, {-1, evaluator.at_rest(0)}});
    terms.push_back({grid.masses[q], changes[q]});
  }
  // The fitted mean has the whole step's jumps ahead of it, and a jump only half of them.
  combine(rate, n, terms);
  combine(rate, n, {{0.5, rate, times}});
  StateTable rates = table_;
  rates.set(&rate, 1, 0);
  for (std::size_t q = 0; q < sizes_; ++q) {
    combine(later, n, {{1, x}, {1, moves[q]}});
    rates.look_up(later, &later, n);
    for (std::size_t i = 0; inside_.bounded() && i < n; ++i)
      later[i] *= inside_.holds(x[i] + moves[q][i]) ? 1 : 0;
    combine(changes[q], n, {{1, changes[q]}, {-1, later}, {1, rate}});
  }
  effects_.resize(n * sizes_);
  rates_.resize(n);
  for (std::size_t q = 0; q < sizes_; ++q) {
    const bool inner =
        q > 0 && q + 1 < sizes_ && grid.dense && grid.masses[q - 1] > 0 && grid.masses[q + 1] > 0;
    const auto [left, own, right] =
        inner ? centring(grid.sizes[q] - grid.sizes[q - 1], grid.sizes[q + 1] - grid.sizes[q])
              : std::array{0.0, 1.0, 0.0};
    combine(later, n,
            {{left, changes[inner ? q - 1 : q]}, {own, changes[q]}, {right, changes[inner ? q + 1 : q]}});
    for (std::size_t i = 0; i < n; ++i) {
      Effect& effect =
          effects_[(i * sizes_) + q] = {static_cast<float>(later[i]), static_cast<float>(moves[q][i]), 0};
      if (!std::isfinite(effect.change + effect.move)) effect = {0, 0, 0};
      rates_[i] += grid.masses[q] * effect.change;
    }
  }
}

/// A jump by m(x) turns an earlier shock a(x) into (1 + m'(x)) a(x), where a later one is a(x + m).
void ScalarHedge::tabulate_commutators(const double* x, const double* slope, const double* a,
                                       const Rows& moves) {
  enum Row : std::uint8_t { kSlope, kA, kLanding, kRows };
  const Rows rows(kRows, nodes_);
  StateTable landed = table_;
  landed.set(std::array{slope, a}.data(), 2, 2);
  for (std::size_t q = 0; q < sizes_; ++q) {
    double* landing = rows[kLanding];
    combine(landing, nodes_, {{1, x}, {1, moves[q]}});
    landed.look_up(landing, rows.from(), nodes_);
    for (std::size_t i = 0; i < nodes_; ++i) {
      const std::size_t left = i - (i > 0 ? 1 : 0);
      const std::size_t right = std::min(i + 1, nodes_ - 1);
      const double stretch = (landing[right] - landing[left]) / (x[right] - x[left]);
      const auto commutator = static_cast<float>(rows[kSlope][i] * ((stretch * a[i]) - rows[kA][i]));
      if (std::isfinite(commutator) && inside_.holds(landing[i]))
        effects_[(i * sizes_) + q].commutator = commutator;
    }
  }
}

void ScalarHedge::find_inside(const Model& model, Evaluator& evaluator, const std::vector<double>& x) {
  if (!model.problem->dynamics.watched()) return;
  const double margin = 0.01 * (x.back() - x.front());
  const Interval bounds = model.problem->dynamics.bounds[0];
  const Rows rows(2, 2);
  fill(rows[0], 2, evaluator.inputs()[0][0]);
  rows[1][0] = bounds.clamp(x.front() - margin);
  rows[1][1] = bounds.clamp(x.back() + margin);
  for (const int p : evaluator.outside.find(rows.from(), 2))
    (p == 0 ? inside_.lower : inside_.upper) = p == 0 ? x.front() : x.back();
}

ScalarHedge::ScalarHedge(const Model& model, std::size_t k, const std::vector<JumpRule>& rules,
                         const SizeGrid& grid, StateTable table, Evaluator& evaluator)
    : table_(std::move(table)), shocked_(model.level.shocks), commutators_(model.plan.commutators) {
  enum Row : std::uint8_t { kFitted = kPassed, kSlope, kCurvature, kWidth, kA, kH, kAlong, kTimes, kRows };
  const Problem& problem = *model.problem;
  const std::vector<double> x = table_.nodes(problem.dynamics.bounds[0]);
  const std::size_t n = nodes_ = x.size();
  const double step = model.step(std::min(k, model.steps() - 1));
  const Rows rows(kRows, n);
  std::ranges::copy(x, rows[kState]);
  evaluator.visit(k, rows.from(kState), n);
  evaluator.load_coefficients(false);
  std::copy_n(evaluator.differentiate(kMean, rows[kFitted])[0], n, rows[kSlope]);
  fill(rows[kTimes], n, 1);
  if (!problem.diffusion[0].empty())
    combine(rows[kA], n, {evaluator.times(problem.diffusion[0][0], rows[kTimes])});
  combine(rows[kWidth], n, {{std::sqrt(step / 2), rows[kA]}});
  sizes_ = rules.empty() || problem.jump[0].empty() ? 0 : grid.sizes.size();
  const Rows moves(sizes_, n);
  if (sizes_ > 0) {
    const JumpRule& rule = rules[0];
    small_variance_ = grid.small_variance / (rule.scale * rule.scale);
    stand_in_variance_ = rule.small * rule.small;
    for (std::size_t q = 0; q < sizes_; ++q) evaluator.find_moves(0, rule, q, moves.from(q));
    // A jump map need not vanish at 0 if the measure is finite.
    const JumpRule twice(2 * grid.sizes[grid.least]);
    evaluator.find_moves(0, twice, 0, rows.from(kH));
    const double per_size = rule.scale / grid.sizes[grid.least];
    combine(rows[kH], n, {{per_size, rows[kH]}, {-per_size, moves[grid.least]}});
    const double small = std::sqrt((small_variance_ + stand_in_variance_) * step / 2);
    for (std::size_t i = 0; i < n; ++i) rows[kWidth][i] = std::hypot(rows[kWidth][i], small * rows[kH][i]);
    if (problem.equation.forward.intensity)
      problem.terms[0].intensity->evaluate(evaluator.state().data(), rows.from(kTimes), n);
    combine(rows[kTimes], n, {{step, rows[kTimes]}});
    find_inside(model, evaluator, x);
    evaluator.land(kMean, rows[kFitted], rules);
    tabulate_jumps(grid, evaluator, moves, rows[kTimes]);
    if (model.plan.commutators) tabulate_commutators(rows[kState], rows[kSlope], rows[kA], moves);
    std::ranges::copy(rates_, rows[kRate]);
    // After the large jumps none of them is ahead.
    combine(rows[kCurvature], n, {{1, rows[kRate], rows[kTimes]}});
    differentiate(x, rows[kCurvature], rows[kWidth], rows[kAlong]);
    combine(rows[kSlope], n, {{1, rows[kSlope]}, {-1, rows[kAlong]}});
  }
  differentiate(x, rows[kSlope], rows[kWidth], rows[kCurvature]);
  const bool varies = sizes_ > 0 && problem.equation.forward.intensity;
  for (const auto& [loading, first, second, rate] :
       {std::array{+kA, +kOfBrownian, +kOfBrownianSquare, +kRateOfBrownian},
        {+kH, +kOfSmall, +kOfSmallSquare, +kRateOfSmall}}) {
    combine(rows[first], n, {{1, rows[kSlope], shocked_ ? nullptr : rows[loading]}});
    // At order 2 the loading moves with the state during the step, which gives Milstein's terms.
    if (model.plan.milstein) {
      differentiate(x, rows[first], rows[kWidth], rows[kAlong]);
    } else {
      combine(rows[kAlong], n, {{1, rows[loading], rows[kCurvature]}});
    }
    combine(rows[second], n, {{0.5, rows[loading], rows[kAlong]}});
    combine(rows[kOfProduct], n, {{1, rows[kOfProduct]}, {0.5, rows[kA + kH - loading], rows[kAlong]}});
    if (!varies) continue;
    // The noise moves the intensity, and with it ξ. So what the jumps do to its hedge is compensated too.
    generator(grid, rows[kState], moves, rows[first], rows[rate]);
    combine(rows[first], n, {{1, rows[first]}, {1, rows[rate], rows[kTimes]}});
  }
  table_.set(rows.from(kOfBrownian), varies ? kRateOfSmall : (sizes_ > 0 ? kRate : kOfBrownianSquare),
             kOfProduct);
}

void ScalarHedge::take_jumps(const StepIncrements& increments, const Rows& scratch, double* out) const {
  double* state = scratch[kState];
  double* passed = scratch[kPassed];
  double* rate_sums = scratch[kRateSum];
  const bool timed = increments.exposure != nullptr;
  // The tables of all steps outgrow the cache, and each jump below waits for the one before it.
  for (const LargeJump& jump : increments.large) {
    const Effect* near = effects_.data() + (table_.place(state[jump.path]).node * sizes_) + jump.place.node;
    prefetch(near);
    prefetch(near + sizes_);
  }
  for (const auto& [p, before, place] : increments.large) {
    const double wait = timed ? before - passed[p] : 1;
    passed[p] += wait;
    if (!inside_.holds(state[p])) continue;
    const auto [i, share] = table_.place(state[p]);
    const Effect* near = effects_.data() + (i * sizes_) + place.node;
    const Effect* far = near + sizes_;
    const auto between = [&, share = share, along = place.share](float Effect::* part) {
      const float here = near[0].*part + (along * (near[1].*part - near[0].*part));
      const float there = far[0].*part + (along * (far[1].*part - far[0].*part));
      return here + (share * (there - here));
    };
    out[p] += between(&Effect::change);
    if (commutators_) out[p] += before * between(&Effect::commutator);
    state[p] += between(&Effect::move);
    rate_sums[p] += wait * (rates_[i] + (share * (rates_[i + 1] - rates_[i])));
  }
}

/// Turns the rate at the last ξ into the step's compensator. A ξ that has left the domain has no more hedges.
void ScalarHedge::compensate(const StepIncrements& increments, double step, const Rows& scratch,
                             std::size_t n) const {
  double* rate = scratch[kRate];
  double* passed = scratch[kPassed];
  double* rate_sums = scratch[kRateSum];
  for (std::size_t p = 0; inside_.bounded() && p < n; ++p) {
    if (inside_.holds(scratch[kState][p])) continue;
    for (std::size_t row = kOfBrownian; row <= kRateOfSmall; ++row) scratch[row][p] = 0;
  }
  if (const double* exposure = increments.exposure) {
    combine(rate, n,
            {{1, rate, exposure},
             {-1, rate, passed},
             {1, rate_sums},
             {small_variance_, scratch[kOfSmallSquare], exposure},
             {step * stand_in_variance_, scratch[kOfSmallSquare]}});
    fill(passed, n, 0);
    fill(rate_sums, n, 0);
    for (const auto& [first, own] : {std::pair(kOfBrownian, kRateOfBrownian), {kOfSmall, kRateOfSmall}})
      combine(scratch[first], n, {{1, scratch[first]}, {-1, scratch[own], exposure}});
    return;
  }
  for (const LargeJump& jump : increments.large) {
    const int p = jump.path;
    rate[p] = (rate[p] + std::exchange(rate_sums[p], 0)) / (1 + std::exchange(passed[p], 0));
  }
  combine(rate, n, {{step, rate}, {step * (small_variance_ + stand_in_variance_), scratch[kOfSmallSquare]}});
}

void ScalarHedge::evaluate(const StepIncrements& increments, double step, const Rows& scratch, double* out,
                           std::size_t n) const {
  const double* brownian = increments.rows[0];
  double* first = scratch[kOfBrownian];
  double* square = scratch[kOfBrownianSquare];
  fill(out, n, 0);
  take_jumps(increments, scratch, out);
  table_.look_up(scratch[kState], scratch.from(kOfBrownian), n);
  if (sizes_ == 0) {
    combine(out, n, {{1, brownian, brownian}}, -step);
    combine(out, n, {{1, out, square}, {1, first, increments.rows[shocked_ ? 1 : 0]}});
    return;
  }
  compensate(increments, step, scratch, n);
  const double* sum = increments.rows[1];
  double* small = scratch[kOfSmall];
  combine(first, n, {{1, first}, {1, square, brownian}, {1, scratch[kOfProduct], sum}});
  combine(small, n, {{1, small}, {1, scratch[kOfSmallSquare], sum}});
  combine(out, n, {{1, out}, {1, first, brownian}, {1, small, sum}, {-step, square}, {-1, scratch[kRate]}});
}

bool ScalarHedge::brownian_term(const StepIncrements& increments, const Rows& scratch, double* out,
                                std::size_t n) const {
  if (shocked_) return false;
  const double* brownian = increments.rows[0];
  combine(out, n,
          {{1, scratch[kOfBrownian]}, {sizes_ > 0 ? -1.0 : 0.0, scratch[kOfBrownianSquare], brownian}});
  combine(out, n, {{1, out, brownian}});
  return true;
}

}  // namespace levyfbsde::detail
