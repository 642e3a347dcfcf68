#include "results/refined_steps.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>
#include <map>
#include <utility>

#include "fit/recursion.hpp"

namespace levyfbsde::detail {
namespace {

/// Of the time that is left. A chord then misses its root by 0.2%, and the inverse of that by 0.5%.
constexpr double kSpacingShare = 1.0 / 4;
/// Of the horizon. Over so short a time a kink spreads about as far as the closest knots are apart.
constexpr double kShortestSpacing = 1.0 / 4096;

/// Whether Y may have a new kink or step in x at grid time k.
bool is_date(const Model& model, std::size_t k) {
  const Problem& problem = *model.problem;
  const bool any_time = problem.equation.obstacle && problem.equation.exercise.empty();
  return k == model.steps() || !model.due(k).empty() || (model.exercise[k] && !any_time) ||
         (model.breaks[k] && (any_time || problem.dynamics.watched()));
}

/// The terms that the ends of step k have, with room for more knots. A file does not hold how many a form
/// asked for, so they are counted.
TermForms finer_forms(const Model& model, std::size_t k) {
  constexpr int kLoneFactor = 2;  // a lone spline's sums are banded, so its knots cost little
  constexpr int kMostIntervals = 96;
  constexpr double kGrowth = 2;
  std::map<std::size_t, int> intervals;
  for (const Slice& slice : std::span(model.slices).subspan(k, 2)) {
    Reader::expect(dynamic_cast<const SmoothSpace*>(slice.space.get()) != nullptr);
    const auto& space = dynamic_cast<const SmoothSpace&>(*slice.space);
    for (const SplineTerm& term : space.terms()) {
      int& most = intervals[space.number(term)];
      most = std::max(most, static_cast<int>(term.knots().size()) - 1);
    }
  }
  auto forms = std::make_shared<std::vector<TermForm>>();
  for (const auto& [number, count] : intervals) {
    TermForm& form = forms->emplace_back((*model.basis.forms)[number]);
    form.intervals = std::min(count * (model.features.count() == 1 ? kLoneFactor : 1), kMostIntervals);
    form.growth = kGrowth;
    form.optional = false;
  }
  return forms;
}

/// With `added` times in step k, and no others after it but the horizon. Each time from `first` on has the
/// slice of the last of the model's that is not after it.
std::shared_ptr<Model> split_step(const Model& model, std::size_t k, const Times& added, std::size_t first) {
  constexpr std::size_t kFewestPaths = 16384;  // which leave some tens to the closest knots
  constexpr std::size_t kMostPaths = 65536;
  constexpr std::size_t kMostFactor = 4;  // on the fit's own paths
  const Problem& problem = *model.problem;
  std::vector<std::size_t> sources;
  Level level = model.level;
  level.grid.clear();
  const auto append = [&](std::size_t source, double t) {
    sources.push_back(source), level.grid.push_back(t);
  };
  for (std::size_t i = 0; i <= k; ++i) append(i, model.level.grid[i]);
  for (const double t : added) append(k, t);
  append(k + 1, model.level.grid[k + 1]);
  if (k + 1 < model.steps()) append(model.steps(), model.level.grid.back());

  // Regressions on weights have no bound on their variance as the steps shrink.
  const Options options{Scheme::multistep, model.level.order, false};
  const Survey survey{.steepness = model.plan.record().steered ? std::numeric_limits<double>::max() : 0};
  auto result =
      std::make_shared<Model>(model.problem, Plan(problem, options, survey), std::move(level), model.features,
                              SpaceSpecification{model.basis.monomials, finer_forms(model, k)});
  result->richness = model.richness;
  constexpr double kOuterReach = 1.6;  // on which the values of saved solutions depend
  result->plan.outer_reach = kOuterReach;
  result->paths = std::min(std::clamp(model.paths, kFewestPaths, kMostPaths), kMostFactor * model.paths);
  for (std::size_t i = 0; i < sources.size(); ++i) {
    const bool own = i <= k || i > k + added.size();
    result->exercise[i] = model.exercise[sources[i]] && (own || problem.equation.exercise.empty());
    result->exercise_before[i] = own && model.exercise_before[sources[i]];
    result->breaks[i] = own && model.breaks[sources[i]];
    if (i < first) continue;
    result->slices[i] = model.slices[sources[i]];
    result->slices[i].functions.resize(kZ);
  }
  return result;
}

}  // namespace

RefinedSteps::RefinedSteps(ModelPtr model)
    : model_(std::move(model)), dates_(model_->steps()), fitted_(model_->steps()) {
  double count = 0;
  for (std::size_t k = model_->steps(), date = k; k-- > 0; dates_[k] = date) {
    if (is_date(*model_, k + 1)) date = k + 1, ++count;
  }
  // The more dates there are, the less each changes Y, and the more fits a reading at all times would take.
  shortest_ = kShortestSpacing * std::sqrt(count) * model_->level.grid.back();
}

double RefinedSteps::spacing(std::size_t k, double t) const {
  const Times& grid = model_->level.grid;
  return std::max(kSpacingShare * (grid[dates_[k]] - t),
                  dates_[k] == model_->steps() ? kShortestSpacing * grid.back() : shortest_);
}

/// Whether a further time is fitted between the start of step k and `end`.
bool RefinedSteps::splits(std::size_t k, double end) const {
  // A basis without splines cannot follow a kink, and does better with the exact Y at the step's end.
  return !model_->basis.forms->empty() && model_->basis.parts == 0 && !model_->plan.options.local &&
         end - model_->level.grid[k] > (1 + kSpacingShare) * spacing(k, end);
}

Times RefinedSteps::added_times(std::size_t k) const {
  Times added;
  for (double t = model_->level.grid[k + 1]; splits(k, t);) added.push_back(t -= spacing(k, t));
  std::ranges::reverse(added);
  return added;
}

ModelPtr RefinedSteps::fit(std::size_t k, const Control& control) const {
  constexpr double kMemory = 0x1p27;  // bytes, for the points and for the regression's sums
  const Times added = added_times(k);
  const std::size_t end = k + added.size() + 1;
  const std::shared_ptr<Model> model = split_step(*model_, k, added, k);
  const HedgesPtr policy = model_->plan.record().steered || model_->problem->feedback
                               ? Hedges::complete(split_step(*model_, k, added, 0))
                               : nullptr;
  Hedges hedges(model);
  Evaluator evaluator(*model, hedges.table_width());
  hedges.finish(end, evaluator);
  const double held =
      kMemory / static_cast<double>(sizeof(double) * model->paths * model->problem->dimension());
  TrainingPoints points(*model, policy.get(), nullptr, 0,
                        std::clamp<std::size_t>(static_cast<std::size_t>(held), 1, added.size()), control);
  Recursion recursion(*model, hedges, points, nullptr, 0, kMemory, control);
  with_team(control, [&] {
    for (std::size_t i = end - 1; i > k; --i) recursion.fit(i);
  });
  return model;
}

// Saved solutions hold this record, with its times, so that a later release may choose others.
std::vector<double> RefinedSteps::write(const Control& control) const {
  Writer writer;
  for (std::size_t k = 0; k < model_->steps(); ++k) {
    if (!splits(k, model_->level.grid[k + 1])) continue;
    const Model& model = *fitted_[k].get([&] { return fit(k, control); });
    const Times& grid = model.level.grid;
    const Times added(&grid[k + 1], &*std::ranges::lower_bound(grid, model_->level.grid[k + 1]));
    writer.number(k);
    writer.list(added);
    for (const Slice& slice : std::span(model.slices).subspan(k + 1, added.size())) {
      slice.write_space(writer);
      for (std::size_t i = 0; i < model.problem->components(); ++i) writer.list(slice.of(i)[kValue]);
      const Scale& state = slice.state;
      for (const double value : {state.centre, state.inverse, state.low, state.high, slice.floor, slice.span})
        writer.number(value);
    }
  }
  return std::move(writer.record);
}

void RefinedSteps::read(std::span<const double> record) const {
  const Times& grid = model_->level.grid;
  for (Reader reader(record); !reader.done();) {
    const std::size_t k = reader.whole(model_->steps() - 1);
    const Times added = reader.reals();
    Reader::expect(splits(k, grid[k + 1]));
    const std::shared_ptr<Model> model = split_step(*model_, k, added, k);
    Reader::expect(std::ranges::adjacent_find(model->level.grid, std::greater_equal{}) ==
                   model->level.grid.end());
    FeatureSubsets subsets(*model);
    for (Slice& slice : std::span(model->slices).subspan(k + 1, added.size())) {
      subsets.read_space(slice, reader);
      for (std::size_t i = 0; i < model->problem->components(); ++i) {
        slice.of(i).assign(kZ, reader.reals());
        Reader::expect(slice.of(i)[kValue].size() == slice.space->length());
      }
      slice.mix(*model->problem);
      slice.state = {reader.real(), reader.real(), reader.real(), reader.real()};
      slice.floor = reader.any();
      slice.span = std::abs(reader.any());
    }
    fitted_[k].get([&] { return ModelPtr(model); });
  }
}

void RefinedSteps::evaluate(const Surface& surface, std::span<const double> t, const double* x, double* out,
                            const Control& control) const {
  const Times& grid = model_->level.grid;
  const std::size_t count = t.size();
  const std::size_t unsplit = model_->steps();
  const auto step_to_refine = [&](double time) {
    const std::size_t k = time > 0 ? surface.step_of(time) : unsplit;
    return k < unsplit && surface.share_of(k, time) > 0 && splits(k, grid[k + 1]) ? k : unsplit;
  };
  std::map<std::size_t, std::vector<std::size_t>> places;
  std::size_t first = 0;
  while (first < count && ((first > 0 && t[first] == t[first - 1]) || step_to_refine(t[first]) == unsplit))
    ++first;
  if (first == count) return surface.sided().evaluate(t, x, out, control);
  for (std::size_t p = 0; p < count; ++p) places[step_to_refine(t[p])].push_back(p);

  const std::size_t d = model_->problem->dimension();
  for (const auto& [step, listed] : places) {
    const std::size_t n = listed.size();
    std::vector<double> points((1 + d + surface.rows()) * n);  // t, x and the values
    double* values = points.data() + ((1 + d) * n);
    for (std::size_t p = 0; p < n; ++p) {
      points[p] = t[listed[p]];
      for (std::size_t i = 0; i < d; ++i) points[((1 + i) * n) + p] = x[(i * count) + listed[p]];
    }
    const std::size_t k = step;
    const Surface own = k == unsplit
                            ? surface.sided()
                            : surface.over(fitted_[k].get([&] { return fit(k, control); }), grid[dates_[k]]);
    own.evaluate({points.data(), n}, points.data() + n, values, control);
    for (std::size_t i = 0; i < surface.rows(); ++i) {
      for (std::size_t p = 0; p < n; ++p) out[(i * count) + listed[p]] = values[(i * n) + p];
    }
  }
}

}  // namespace levyfbsde::detail
