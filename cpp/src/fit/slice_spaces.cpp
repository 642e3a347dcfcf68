#include "fit/slice_spaces.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <span>
#include <utility>

#include "kernels/row_math.hpp"
#include "kernels/stream.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kMostProbes = 256;  // points at a time

/// The range over the states of what a path would gain there: the terminal value, and the driver at Y = 0 for
/// all of the horizon. It is infinite if they cannot be read.
double range_of_gains(const Problem& problem, const Rows& x, std::size_t n) {
  enum Row : std::uint8_t { kTime, kZero, kTerminal, kDriver, kRows };
  const BackwardEquation& equation = problem.equation;
  const Rows rows(kRows, n);
  fill(rows[kTime], n, equation.forward.horizon / 2);
  std::vector<const double*> arguments(equation.driver->inputs(), rows[kZero]);
  arguments[0] = rows[kTime];
  std::copy_n(x.from(), x.size(), arguments.begin() + 1);
  double* gains = rows[kTerminal];
  if (!(problem.bounded_terminal || equation.terminal->attempt(x.from(), &gains, n)) ||
      !equation.driver->attempt(arguments.data(), rows.from(kDriver), n) ||
      !combine(gains, n, {{1, gains}, {equation.forward.horizon, rows[kDriver]}}))
    return std::numeric_limits<double>::infinity();
  const auto [least, greatest] = extremes(gains, n);
  return greatest - least;
}

/// Whether those gains grow about like x or faster, as far as a sample shows that is spread twice as wide.
bool grows_outward(const Problem& problem, const Rows& x, std::size_t n) {
  constexpr double kGrowth = 1.5;  // of the range: 1 for a wave, and 2 for a line
  const Rows wider(x.size(), n);
  for (std::size_t i = 0; i < x.size(); ++i) {
    const double centre = arithmetic().sum(x[i], n) / static_cast<double>(n);
    for (std::size_t p = 0; p < n; ++p)
      wider[i][p] = problem.dynamics.bounds[i].clamp((2 * x[i][p]) - centre);
  }
  const double range = range_of_gains(problem, wider, n);
  return std::isinf(range) || range > kGrowth * range_of_gains(problem, x, n);
}

/// Of the points' variance, the share that is no spread of their starts, in the component where that is most.
/// Every other point is never an outer one.
double share_of_noise(const std::vector<const double*>& x, std::size_t paths, std::size_t starts) {
  constexpr std::size_t kPairs = 256;
  constexpr std::size_t kSameStart =
      610;  // paths apart: starts go by the golden ratio, and this is Fibonacci's
  if (starts < 2 || paths <= kSameStart) return 1;
  const std::size_t end = std::min(paths - kSameStart, 2 * kPairs);
  double most = 0;
  for (const double* row : x) {
    double within = 0;
    double between = 0;
    for (std::size_t p = 0; p < end; p += 2) {
      within += std::pow(row[p] - row[p + kSameStart], 2);
      between += std::pow(row[p] - row[(Stream::mix(p) % paths) & ~std::size_t{1}], 2);
    }
    if (between > 0) most = std::max(most, within / between);
  }
  return most > 0 ? std::min(most, 1.0) : 1;
}

}  // namespace

SliceSpaces::SliceSpaces(const Model& model, const TrainingPoints& points, std::size_t width)
    : evaluator(model, std::max(width, model.basis.sample(model.paths))),
      model_(model),
      points_(points),
      subsets_(model),
      size_(model.basis.sample(model.paths)),
      prober_(model, kMostProbes),
      x_(model.problem->dimension(), size_),
      chosen_(model.basis.forms->size(), true),
      optional_(std::ranges::any_of(*model.basis.forms, &TermForm::optional)) {
  if (model.features.learns()) adjoint_.emplace(model, points.key().seed);
}

const LearnedPtr& SliceSpaces::learn(std::size_t k) {
  if (!adjoint_ || std::exchange(learned_time_, k) == k) return learned_;
  std::vector<const double*> x;
  points_.states(0, x);
  return learned_ = adjoint_->learn(k, x.data(), learned_);
}

/// A drift or a curved integrand would climb an outer slope that no path has tested, and raise it further.
/// So a Y that does not grow loses those slopes. One that does must keep them as far as jumps go.
Tails SliceSpaces::choose_tails() const {
  const Problem& problem = *model_.problem;
  // In many dimensions the start, and where a drift leads, are at the edge of a learned index.
  if (adjoint_) return Tails::near;
  if (problem.curved_gamma) {
    if (!grows_outward(problem, x_, size_)) return Tails::flat;
    return problem.superlinear ? Tails::near : Tails::far;
  }
  return model_.plan.flat_tails && model_.features.count() > 1 && problem.bounded_terminal ? Tails::flat
                                                                                           : Tails::near;
}

std::vector<double> SliceSpaces::probe(std::size_t k, const std::vector<int>& members) {
  const Rows rows(x_.size() + 1, kMostProbes);
  std::vector<double> values;
  for (std::size_t at = 0; at < members.size(); at += kMostProbes) {
    const std::size_t n = std::min(kMostProbes, members.size() - at);
    for (std::size_t i = 0; i < x_.size(); ++i) {
      for (std::size_t p = 0; p < n; ++p) rows[1 + i][p] = x_[i][members[at + p]];
    }
    if (k < model_.steps()) {
      prober_.solution_before(k + 1, rows.from(1), n, rows[0]);
    } else {
      prober_.visit(k, rows.from(1), n);
      prober_.solution(rows[0]);
    }
    values.insert(values.end(), rows[0], rows[0] + n);
  }
  return values;
}

SpaceSample SliceSpaces::take_sample(std::size_t k, const Features* features, double variance) {
  std::vector<const double*> x;
  points_.states(0, x);
  for (std::size_t i = 0; i < x.size(); ++i) {
    const std::span row(x_[i], size_);
    std::copy_n(x[i], size_, x_[i]);
    // Rare jumps may have moved only paths outside the sample.
    if (std::ranges::any_of(row, [&](double value) { return value != row[0]; })) continue;
    const auto [low, high] = extremes(x[i], model_.paths);
    row.front() = low;
    row.back() = high;
  }
  if (k == model_.steps()) tails_ = choose_tails();
  evaluator.visit(k, features, x_.from(), size_);
  // The later Y shows where the knots are needed: itself along a lone feature, and else in its terms.
  const auto later = [this, k](const TermForm& form) -> FeatureSample::Probe {
    return [this, k, &form](const std::vector<int>& members, const std::vector<double>& values) {
      if (model_.features.count() == 1) return probe(k, members);
      if (k == model_.steps()) return std::vector<double>();
      const Slice& slice = model_.slices[k + 1];
      std::vector<double> profile =
          dynamic_cast<const SmoothSpace&>(*slice.space).profile(slice.functions[kValue], form, values);
      profile.resize(values.size());
      return profile;
    };
  };
  // The sample's variance is taken to grow like the time that its paths have run, their burn-in included.
  const Times& grid = model_.level.grid;
  const double age = grid[k] + (grid[TrainingPoints::burn_in(model_)] / 2) + model_.step(0);
  const double noise = share_of_noise(x, model_.paths, model_.problem->equation.forward.starts.size());
  const double resolution = std::sqrt(noise * model_.step(std::min(k, model_.steps() - 1)) / age);
  // A learned index has the shape of Y, so its slope holds where a rare jump leads.
  const int index = adjoint_ ? model_.features.first_learned() : -1;
  return {evaluator.features(),    size_,      model_.paths, later,
          2 * std::sqrt(variance), resolution, tails_,       index};
}

Slice SliceSpaces::make_whole(std::size_t k, double variance) {
  Slice slice;
  const auto all = [](const TermForm& form) { return &form; };
  if (adjoint_) slice.features = subsets_.of(transformed(*model_.basis.forms, all), learn(k));
  slice.space = model_.basis.make_smooth(take_sample(k, slice.features.get(), variance),
                                         std::vector<bool>(chosen_.size(), true));
  return slice;
}

bool SliceSpaces::keep(const SmoothSpace& whole, const std::vector<bool>& kept) {
  const std::vector<TermForm>& forms = *model_.basis.forms;
  const std::vector<bool> earlier = chosen_;
  for (std::size_t i = 0; i < forms.size(); ++i) chosen_[i] = !forms[i].optional;
  for (std::size_t t = 0; t < kept.size(); ++t) chosen_[whole.number(whole.terms()[t])] = kept[t];
  bool added = false;
  for (std::size_t i = 0; i < forms.size(); ++i) added = added || (chosen_[i] && !earlier[i]);
  return added;
}

void SliceSpaces::take_terms(const Model& other, std::size_t k) {
  const std::vector<TermForm>& forms = *model_.basis.forms;
  const Times& grid = other.level.grid;
  const double t = model_.level.grid[k];
  if (k == model_.steps() && adjoint_) learned_ = other.slices.back().learned();
  for (std::size_t i = 0; i < forms.size(); ++i) chosen_[i] = !forms[i].optional;
  // The other fit gave a term that it added late all that had been missed of it.
  for (const std::size_t time : {nearest(grid, t), nearest(grid, t - (grid.back() / 3))}) {
    const auto* space = dynamic_cast<const SmoothSpace*>(other.slices[time].space.get());
    for (const SplineTerm& term :
         space != nullptr ? std::span(space->terms()) : std::span<const SplineTerm>()) {
      const auto same = std::ranges::find_if(forms, [&](const TermForm& form) {
        return form.axes == term.form().axes && form.weights == term.form().weights;
      });
      if (same != forms.end()) chosen_[same - forms.begin()] = true;
    }
  }
}

Slice SliceSpaces::make(std::size_t k, double variance) {
  Slice slice;
  std::vector<const TermForm*> terms;
  for (std::size_t i = 0; i < chosen_.size(); ++i) {
    if (chosen_[i]) terms.push_back(&(*model_.basis.forms)[i]);
  }
  const auto is_learned = [&](const TermForm* form) {
    return std::ranges::any_of(form->axes, [&](const std::vector<int>& axis) {
      const int place = axis[0] - model_.features.first_learned();
      return place >= 0 && place < LearnedFeatures::kCount;
    });
  };
  if (!learned_ || std::ranges::any_of(terms, is_learned)) learn(k);
  slice.space = model_.basis.make(take_sample(k, subsets_.of(terms, learned_).get(), variance), chosen_);
  slice.features = subsets_.of(*slice.space, learned_);
  if (x_.size() > 1) return slice;
  std::vector<const double*> x;
  points_.states(0, x);
  // Regressions on weights are too noisy at the edge for a table to follow them there.
  const auto [low, high] = extremes(x[0], model_.functions() > kZ ? size_ : model_.paths);
  // A few points set the scale, and sorting them is serial work.
  std::vector<double> values(x_[0], x_[0] + std::min(size_, kMostProbes));
  values.insert(values.end(), {low, high});
  const Scale scale = FeatureSample(values.data(), values.size()).scale();
  slice.state = {scale.centre, scale.inverse, (low - scale.centre) * scale.inverse,
                 (high - scale.centre) * scale.inverse};
  return slice;
}

/// By the comparison theorem Y stays above a constant that the terminal condition is above, and at which the
/// driver, with z and Γ zero, is not negative. The least terminal value and 0 are tried, on the sample.
double SliceSpaces::find_floor(std::size_t k, double least) {
  const Problem& problem = *model_.problem;
  if (k == model_.steps()) {
    const FunctionPtr& boundary = problem.equation.boundary;
    const Graph* graph = boundary ? boundary->graph() : nullptr;
    const std::optional<double> exit =
        !boundary ? 0 : (graph != nullptr ? graph->number(graph->outputs[0]) : std::nullopt);
    return problem.equation.forward.domain
               ? std::min(least, exit.value_or(-std::numeric_limits<double>::infinity()))
               : least;
  }
  double floor = model_.slices[k + 1].floor;
  if (!problem.equation.driver) return floor;
  const Rows rows(3, size_);
  std::vector<const double*> arguments(evaluator.inputs(), evaluator.inputs() + 1 + problem.dimension());
  arguments.push_back(rows[0]);
  arguments.resize(problem.equation.driver->inputs(), rows[1]);
  while (std::isfinite(floor)) {
    fill(rows[0], size_, floor);
    problem.equation.driver->evaluate(arguments.data(), rows.from(2), size_);
    if (std::all_of(rows[2], rows[2] + size_, [](double f) { return f >= 0; })) break;
    floor = floor > 0 ? 0 : -std::numeric_limits<double>::infinity();
  }
  return floor;
}

}  // namespace levyfbsde::detail
