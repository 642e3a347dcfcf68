#include "fit/fit.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "fit/cost.hpp"
#include "fit/recursion.hpp"
#include "fit/tilt.hpp"
#include "fit/training_paths.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/limits.hpp"

namespace levyfbsde::detail {
namespace {

// Steepness is ∫ E |f_z|² dt, and the weights that stand for f_z have about its exponential as their second
// moment. Beyond the first bound the valuation shifts its paths instead. Beyond the second the training paths
// miss where the value is, so the fit takes shifted steps, and is repeated from where those lead.
constexpr double kSteep = 1.5;
constexpr double kTooSteep = 2.5;
constexpr int kMostPasses = 5;
constexpr double kSettled =
    0.03;  // the change of Y in a pass that ends them, in deviations of the terminal value

constexpr double kRare = 0.002;  // the share of paths that a payoff must reach, or they are tilted toward it

/// Bending makes a step of the valuation nearly twice as dear.
constexpr double kLeftByBending = 0.55;

/// The share of Y's variance that an optional term must explain: about a hundredth of its deviation.
constexpr double kLeastGain = 1.5e-4;
constexpr double kPathBytes = 40;  // that the recursion holds for each path

Level make_level(const Problem& problem, const FitSettings& settings) {
  const ForwardEquation& equation = problem.equation.forward;
  const ForwardSettings& forward = settings.forward;
  // Hedges cut the sampling error to about a tenth of the result's deviation, and this is a fifth of that.
  const double accuracy = 0.02 / std::sqrt(static_cast<double>(std::max<std::size_t>(forward.paths, 1000)));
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

/// The fit's error enters y0 squared, so its paths need only grow like the root of the valuation's. The
/// paper's schemes regress Z and Γ on noisy weights, and take all that they can get.
double wanted_paths(const Problem& problem, const FitSettings& settings, double size) {
  const auto paths = static_cast<double>(settings.forward.paths);
  const bool local = settings.basis.kind == BasisChoice::Kind::local;
  // In one dimension the hedges leave so little noise that only an exercise rule needs many paths.
  const bool vector = problem.dimension() > 1;
  const double share =
      local ? 0.5 : (problem.equation.obstacle ? 0.125 : (vector ? 0.08 : 0.025)) * (vector ? 2 : 1);
  const double enough =
      std::max({share * std::min(paths, 1500 * std::sqrt(paths)), 6144.0, 1500 * share * size});
  return std::min(paths, settings.scheme == Scheme::multistep ? enough : 0x1p24) * settings.effort *
         std::exp2(settings.richness);
}

double first_value(const Model& model) {
  const std::vector<double> x0 = model.problem->start().x;
  const Rows rows(x0.size() + 1, 1);
  for (std::size_t i = 0; i < x0.size(); ++i) rows[1 + i][0] = x0[i];
  Evaluator evaluator(model, 1);
  evaluator.visit(0, rows.from(1), 1);
  evaluator.value(Slice::kValue, rows[0]);
  return rows[0][0];
}

}  // namespace

Fit::Fit(const ProblemPtr& problem, const FitSettings& settings, const Control& control)
    : seed_(settings.forward.seed), least_gain_(kLeastGain / std::exp2(2 * settings.richness)) {
  require(std::abs(settings.richness) <= kMostRichness, "richness must be at most ", kMostRichness,
          " in size, got ", settings.richness);
  const bool local = settings.basis.kind == BasisChoice::Kind::local;
  require(settings.forward.order == 1 || settings.scheme == Scheme::multistep,
          "order=2 needs the default scheme, but scheme=\"",
          settings.scheme == Scheme::implicit_euler ? "implicit" : "explicit",
          "\" is the paper's step of order 1; leave one of them out");
  require(settings.forward.order == 1 || !local,
          "order=2 reads Z and gamma from the slopes of the fitted function, which basis=Local lacks; use "
          "order=1 or "
          "another basis");
  const BackwardEquation& equation = problem->equation;
  const char* special =
      equation.forward.domain
          ? "a domain"
          : (problem->interrupted()
                 ? "events"
                 : (equation.integrand.empty() ? nullptr : "an integrand, or rho with vector sizes,"));
  require(special == nullptr || (settings.scheme == Scheme::multistep && !local), "a problem with ",
          special != nullptr ? special : "",
          " needs the default scheme and a basis other than Local; leave scheme and basis out");
  require(settings.memory > 0, "memory must be a positive number of bytes, got ", settings.memory);
  const std::size_t paths = settings.forward.paths;
  const double memory = std::min(settings.memory, 0.8 * available_memory());
  constexpr double kLeastSlice = 256;  // bytes
  if (const auto steps = static_cast<double>(settings.forward.steps); steps * kLeastSlice > memory) {
    throw MemoryError(text(settings.forward.steps, " steps would take over ",
                           format_bytes(steps * kLeastSlice), ", but memory = ", format_bytes(memory),
                           "; raise memory, or use fewer steps"));
  }
  Level level = make_level(*problem, settings);
  // Weights of Z and Γ are noisy, which calls for a coarser basis.
  const double noise = settings.scheme == Scheme::multistep ? 1 : 8;
  const auto times = static_cast<double>(level.grid.size());
  const double storable = memory / (times * (32 + (24 * problem->dimension())));  // roughly
  const double clean = std::max(std::min(wanted_paths(*problem, settings, 0), storable) / noise,
                                std::min(wanted_paths(*problem, settings, 0), 2500.0));
  Regressors regressors =
      settings.basis.kind == BasisChoice::Kind::automatic
          ? automatic_basis(*problem, level, static_cast<std::size_t>(clean), settings.richness,
                            settings.scheme == Scheme::multistep, seed_, control)
          : given_basis(*problem, settings.basis, paths);
  const double size = regressors.specification.size(false);
  const double whole = regressors.specification.size(true);
  require_paths(size, paths);
  auto model = std::make_shared<Model>(problem, std::move(level), settings.scheme,
                                       std::move(regressors.features), std::move(regressors.specification));
  model->local = local;
  model->set_shifted(false);
  model->richness = settings.richness;

  const double wanted =
      std::max(wanted_paths(*problem, settings, local || whole == size ? size : 0), 4 * whole);
  // What is left after the fitted functions and their tables goes mostly to the paths.
  model->paths = static_cast<std::size_t>(std::min(wanted, std::max(storable, 4096.0)));
  const double functions =
      Hedges::bytes(*model) + (times * whole * (128 + (32.0 * static_cast<double>(model->functions()))));
  room_ = 0.7 * (memory - functions);
  const auto step_bytes = static_cast<double>(TrainingPaths::bytes(*model));
  const double fewest = std::min(wanted, std::max({4096.0, 40 * size, 10 * whole}));
  const double count =
      std::floor(std::clamp(room_ / ((times * step_bytes) + kPathBytes + 1), fewest, wanted));
  if (room_ < count * (step_bytes + kPathBytes)) {
    throw MemoryError(text("memory = ", format_bytes(memory), " is too little for ", times - 1,
                           " steps, which need ",
                           format_bytes(functions + (count * (step_bytes + kPathBytes) / 0.7)),
                           "; raise memory, or use fewer steps or a smaller basis"));
  }
  model->paths = static_cast<std::size_t>(count);
  // Features are numbered as the problem's structure gives them, unless directions were found from the paths.
  if (settings.like && settings.like->problem == problem &&
      settings.like->features.count() == model->features.count())
    like_ = settings.like;
  model_ = std::move(model);
}

std::size_t Fit::held_steps(const Model& model) const {
  const double held = ((room_ / static_cast<double>(model.paths)) - kPathBytes) /
                      static_cast<double>(TrainingPaths::bytes(model));
  return static_cast<std::size_t>(std::clamp(held, 1.0, static_cast<double>(model.slices.size())));
}

double Fit::work() const {
  const std::size_t times = model_->slices.size();
  double steps = Recursion::kWork * static_cast<double>(times);
  for (std::size_t end = times; end > 0; end -= std::min(end, held_steps(*model_))) {
    steps += static_cast<double>(TrainingPaths::burn_in(*model_) + std::min(end, times - 1));
  }
  return steps * static_cast<double>(model_->paths);
}

double Fit::cost() const { return passes_ * fit_cost(*model_, like_ == nullptr); }

Fit::Pass Fit::run_pass(bool shifted, const Hedges* policy, const Control& control) const {
  auto model = std::make_shared<Model>(*model_);
  model->set_shifted(shifted);
  auto hedges = std::make_shared<Hedges>(model);
  TrainingPaths training(*hedges, policy, seed_, held_steps(*model), control);
  Recursion recursion(*model, *hedges, training, like_.get(), least_gain_, room_ / 7, control);
  const auto given_up = [&] { return recursion.steepness() > kTooSteep; };
  with_team(control, [&] {
    for (std::size_t k = model->steps() + 1; k-- > 0 && !given_up();) recursion.fit(k);
  });
  if (given_up()) return {nullptr, nullptr, recursion.steepness(), recursion.terminal_variance()};
  model->description = describe_terms(*model);
  model->bends = recursion.left_by_bending() < kLeftByBending;
  if (recursion.paying() < kRare) model->tilt = find_tilt(*model, seed_, control);
  model->bends = model->bends && model->tilt.empty();
  return {model, hedges, recursion.steepness(), recursion.terminal_variance()};
}

HedgesPtr Fit::run(const Control& control) {
  Pass pass = run_pass(false, nullptr, control);
  if (pass.hedges) {
    if (!(pass.steepness > kSteep)) return pass.hedges;
    pass.model->set_shifted(true);
    return Hedges::complete(pass.model);
  }
  const double settled = kSettled * std::sqrt(pass.terminal_variance);
  double earlier = std::numeric_limits<double>::infinity();
  for (passes_ = 1;; ++passes_) {
    pass = run_pass(true, pass.hedges.get(), control);
    const double value = first_value(*pass.model);
    if (std::abs(value - std::exchange(earlier, value)) <= settled || passes_ == kMostPasses)
      return pass.hedges;
  }
}

}  // namespace levyfbsde::detail
