#include "fit/fit.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "basis/learning.hpp"
#include "fit/cost.hpp"
#include "fit/exploration.hpp"
#include "fit/recursion.hpp"
#include "fit/survey.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/limits.hpp"

namespace levyfbsde::detail {
namespace {

/// The change of Y in a pass that ends them, in deviations of the terminal value.
constexpr double kSettled = 0.03;
constexpr double kUnsettled = 0.3;  // and one in the last pass that no noise explains

/// The share of Y's variance that an optional term must explain: about a hundredth of its deviation.
constexpr double kLeastGain = 1.5e-4;

// Shares of the memory: of what is free, that a fit may take; and of what its functions leave, for the
// points.
constexpr double kUsableMemory = 0.8;
constexpr double kPointMemory = 0.7;
constexpr double kFewestPoints = 4096;  // below which the points are made again in stretches

Level make_level(const Problem& problem, const FitSettings& settings) {
  const ForwardEquation& equation = problem.equation.forward;
  const ForwardSettings& forward = settings.forward;
  // Hedges cut the sampling error to about a tenth of the result's deviation, and this is a fifth of that.
  constexpr double kAccuracy = 0.02;
  constexpr std::size_t kFewestPaths = 1000;
  const double accuracy = kAccuracy / std::sqrt(static_cast<double>(std::max(forward.paths, kFewestPaths)));
  const std::vector<double> truncations = forward.truncations.empty()
                                              ? choose_truncations(equation, forward.small_jumps, accuracy)
                                              : forward.truncations;
  Times nodes = settings.nodes;
  nodes.insert(nodes.end(), problem.equation.exercise.begin(), problem.equation.exercise.end());
  nodes.insert(nodes.end(), problem.breaks.begin(), problem.breaks.end());
  Level level{make_grid(equation.horizon, forward.steps, nodes, settings.parts),
              truncate_measures(equation, truncations, forward.small_jumps),
              forward.grid == Grid::jump_adapted, forward.order};
  require_feasible(level, static_cast<double>(forward.paths));
  return level;
}

double first_value(const Model& model) {
  const std::vector<double> x0 = model.problem->start().x;
  const Rows rows(x0.size() + 1, 1);
  for (std::size_t i = 0; i < x0.size(); ++i) rows[1 + i][0] = x0[i];
  Evaluator evaluator(model, 1);
  evaluator.visit(0, rows.from(1), 1);
  evaluator.value(kValue, rows[0]);
  return rows[0][0];
}

}  // namespace

Fit::Fit(const ProblemPtr& problem, const FitSettings& settings, const Control& control)
    : seed_(settings.forward.seed), least_gain_(kLeastGain / std::exp2(2 * settings.richness)) {
  require(std::abs(settings.richness) <= kMostRichness, "richness must be at most ", kMostRichness,
          " in size, got ", settings.richness);
  const bool local = settings.basis.kind == BasisChoice::Kind::local;
  Plan plan(*problem, {settings.scheme, settings.forward.order, local}, Survey());
  require(settings.memory > 0, "memory must be a positive number of bytes, got ", settings.memory);
  const std::size_t paths = settings.forward.paths;
  const double memory = std::min(settings.memory, kUsableMemory * available_memory());
  constexpr double kLeastSlice = 256;  // bytes
  if (const auto steps = static_cast<double>(settings.forward.steps); steps * kLeastSlice > memory) {
    throw MemoryError(text(settings.forward.steps, " steps would take over ",
                           format_bytes(steps * kLeastSlice), ", but memory = ", format_bytes(memory),
                           "; raise memory, or use fewer steps"));
  }
  Level level = make_level(*problem, settings);
  const auto wanted_paths = [&, plan](double size) {
    return plan.training_paths(static_cast<double>(paths), size) * settings.effort *
           std::exp2(settings.richness);
  };
  const auto times = static_cast<double>(level.grid.size());
  const auto step_bytes = static_cast<double>(sizeof(double) * problem->dimension());
  const double storable = kPointMemory * memory / (times * step_bytes);  // roughly
  constexpr double kCoarsestBasis = 2500;  // the points that it is sized for, however noisy they are
  const double clean = std::max(std::min(wanted_paths(0), storable) / plan.response_noise,
                                std::min(wanted_paths(0), kCoarsestBasis));
  Regressors regressors = settings.basis.kind == BasisChoice::Kind::automatic
                              ? automatic_basis(*problem, level, static_cast<std::size_t>(clean),
                                                settings.richness, plan.kink_knots, seed_, control)
                              : given_basis(*problem, settings.basis, paths);
  const double size = regressors.specification.size(false);
  const double whole = regressors.specification.size(true);
  require_paths(size, paths);
  auto model = std::make_shared<Model>(problem, std::move(plan), std::move(level),
                                       std::move(regressors.features), std::move(regressors.specification));
  model->richness = settings.richness;

  // Points for each function: the least for one that may be chosen, and under a lack of memory for each kind.
  constexpr double kForOptional = 4;
  constexpr std::pair kForShort{40.0, 10.0};
  // Where a point costs d², and a few functions of learned features are all that is fitted, fewer will do.
  constexpr std::pair kDearDimensions{50.0, 100.0};
  const double cheaper =
      kDearDimensions.first /
      std::clamp<double>(problem->dimension(), kDearDimensions.first, kDearDimensions.second);
  const double share = model->features.learns() ? cheaper * cheaper : 1;
  const double wanted =
      std::max(share * wanted_paths(local || whole == size ? size : 0), kForOptional * whole);
  model->paths = static_cast<std::size_t>(std::min(wanted, std::max(storable, kFewestPoints)));
  constexpr std::pair kCoefficientBytes{128.0, 32.0};  // for the space, and for each function
  const double functions =
      Hedges::bytes(*model) +
      (model->features.learns()
           ? times * step_bytes * std::min<double>(problem->dimension(), kMostFormComponents)
           : 0) +
      (times * whole *
       (kCoefficientBytes.first +
        (kCoefficientBytes.second *
         static_cast<double>(model->functions() *
                             (problem->components() > 1 ? 1 + problem->components() : 1)))));
  room_ = kPointMemory * (memory - functions);
  const double own_bytes = Recursion::bytes(*model);
  const double fewest =
      std::min(wanted, std::max({kFewestPoints, kForShort.first * size, kForShort.second * whole}));
  const double count = std::floor(std::clamp(room_ / ((times * step_bytes) + own_bytes + 1), fewest, wanted));
  if (room_ < count * (step_bytes + own_bytes)) {
    throw MemoryError(text("memory = ", format_bytes(memory), " is too little for ", times - 1,
                           " steps, which need ",
                           format_bytes(functions + (count * (step_bytes + own_bytes) / kPointMemory)),
                           "; raise memory, or use fewer steps or a smaller basis"));
  }
  model->paths = static_cast<std::size_t>(count);
  held_steps_ = static_cast<std::size_t>(std::clamp(((room_ / count) - own_bytes) / step_bytes, 1.0, times));
  // Features are numbered as the problem's structure gives them, unless pairs were found from the paths.
  if (settings.terms_from && settings.terms_from->problem == problem &&
      settings.terms_from->features.count() == model->features.count())
    terms_from_ = settings.terms_from;
  model_ = std::move(model);
}

double Fit::work() const {
  const std::size_t times = model_->slices.size();
  double steps = (Recursion::kWork * static_cast<double>(times)) + static_cast<double>(times - 1);
  for (std::size_t end = times; end > 0; end -= std::min(end, held_steps_))
    steps += static_cast<double>(TrainingPoints::burn_in(*model_) + end - 1);
  return steps * static_cast<double>(model_->paths);
}

double Fit::cost() const { return passes_ * fit_cost(*model_, terms_from_ == nullptr); }

Fit::Pass Fit::run_pass(const Hedges* fitted, StoredPathsPtr& paths, bool surveys,
                        const Control& control) const {
  constexpr double kSumMemory = 1.0 / 7;  // of the points', for the regression's partial sums
  auto model = std::make_shared<Model>(*model_);
  auto hedges = std::make_shared<Hedges>(model);
  TrainingPoints points(*model, fitted, std::move(paths), seed_, held_steps_, control);
  Recursion recursion(*model, *hedges, points, terms_from_.get(), least_gain_, kSumMemory * room_, control);
  Surveyor surveyor(*hedges, points);
  with_team(control, [&] {
    for (std::size_t k = model->steps() + 1; k-- > 0 && !surveyor.overturns_plan();) {
      recursion.fit(k);
      if (surveys) surveyor.probe(k);
    }
  });

  const bool steered = points.steered();
  paths = points.release();
  if (!surveyor.overturns_plan()) model->description = describe_terms(*model);
  return {surveyor.overturns_plan() ? nullptr : hedges,
          surveys ? surveyor.conclude(recursion.paying(), control) : Survey(), recursion.terminal_variance(),
          steered};
}

/// Under a policy the fit is repeated from the points to which the last one leads. Those that a finer fit has
/// settled on need no repeating.
HedgesPtr Fit::run(const Control& control, Inheritance& inherited) {
  HedgesPtr hedges = inherited.settled;
  double earlier = std::numeric_limits<double>::infinity();
  if (inherited.survey) {
    model_ = model_->under(*inherited.survey);
  } else {
    if (model_->problem->feedback)
      model_ = model_->under({.explored = explore_feedback(*model_, seed_, control)});
    const Pass first = run_pass(nullptr, inherited.paths, true, control);
    inherited.survey = first.survey;
    const Plan::Record assumed = model_->plan.record();
    model_ = model_->under(first.survey);
    hedges = first.hedges && model_->plan.record() != assumed
                 ? Hedges::complete(first.hedges->model->under(first.survey))
                 : first.hedges;
    if (hedges && model_->plan.most_passes == 1) return hedges;
    if (hedges) earlier = first_value(*hedges->model);
  }
  for (passes_ = 1;; ++passes_) {
    const Pass pass = run_pass(hedges.get(), inherited.paths, false, control);
    const bool first = !hedges;
    hedges = pass.hedges;
    if (model_->plan.most_passes == 1 || inherited.settled || (first && pass.steered)) return hedges;
    const double value = first_value(*hedges->model);
    const double change = std::abs(value - std::exchange(earlier, value));
    if (change <= kSettled * std::sqrt(pass.terminal_variance)) return hedges;
    if (passes_ < model_->plan.most_passes) continue;
    if (const FeedbackPtr& feedback = model_->problem->feedback;
        feedback && feedback->coupled() > 0 &&
        change > kUnsettled * (std::sqrt(pass.terminal_variance) + (kSettled * std::abs(value)))) {
      throw NumericalError(text(
          "the iteration between the forward and the backward equation does not contract: y0 still moves by ",
          change, " in pass ", passes_,
          ". The coupled equations may have no solution over this horizon; shorten T, or weaken the "
          "coupling"));
    }
    return hedges;
  }
}

}  // namespace levyfbsde::detail
