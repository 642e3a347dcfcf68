#include "fit/fit.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "fit/recursion.hpp"
#include "fit/training_paths.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/limits.hpp"

namespace levyfbsde::detail {
namespace {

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
  const double share =
      local ? 0.5 : (problem.equation.obstacle ? 0.125 : 0.08) * (problem.dimension() > 1 ? 2 : 1);
  const double enough =
      std::max({share * std::min(paths, 1500 * std::sqrt(paths)), 6144.0, 1500 * share * size});
  return std::min(paths, settings.scheme == Scheme::multistep ? enough : 0x1p24) * settings.effort;
}

}  // namespace

Fit::Fit(const ProblemPtr& problem, const FitSettings& settings, const Control& control)
    : seed_(settings.forward.seed) {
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
                                std::min(static_cast<double>(paths), 2500.0));
  Regressors regressors =
      settings.basis.kind == BasisChoice::Kind::automatic
          ? automatic_basis(*problem, level, static_cast<std::size_t>(clean), seed_, control)
          : given_basis(*problem, settings.basis, paths);
  specification_ = std::move(regressors.specification);
  const double size = specification_.size();
  require_paths(size, paths);
  model_ = std::make_shared<Model>(problem, std::move(level), settings.scheme, std::move(regressors.features),
                                   specification_.monomials);
  model_->local = specification_.parts > 0;

  // What is left after the fitted functions and their tables goes mostly to the paths.
  const IncrementLayout layout(*model_);
  const double functions =
      times * ((size * (128 + (32.0 * static_cast<double>(model_->functions())))) +
               (problem->dimension() == 1 ? 1100.0 * static_cast<double>(layout.mean() + 4) : 0));
  const double room = 0.7 * (memory - functions);
  const auto step_bytes = static_cast<double>(TrainingPaths::bytes(*problem, layout, model_->direct()));
  const double wanted = std::max(wanted_paths(*problem, settings, size), 4 * size);
  const double fewest = std::min(wanted, std::max(4096.0, 40 * size));
  const double count = std::floor(std::clamp(room / ((times * step_bytes) + 16), fewest, wanted));
  const double held = std::min(times, std::floor(((room / count) - 15) / step_bytes));
  if (held < 1) {
    throw MemoryError(text("memory = ", format_bytes(memory), " is too little for ", times - 1,
                           " steps, which need ", format_bytes(functions + (count * (step_bytes + 16) / 0.7)),
                           "; raise memory, or use fewer steps or a smaller basis"));
  }
  model_->paths = static_cast<std::size_t>(count);
  held_steps_ = static_cast<std::size_t>(held);
  spare_memory_ = room / 7;
}

double Fit::work() const {
  const std::size_t times = model_->slices.size();
  double steps = Recursion::kWork * static_cast<double>(times);
  for (std::size_t end = times; end > 0; end -= std::min(end, held_steps_)) {
    steps += static_cast<double>(TrainingPaths::burn_in(*model_) + std::min(end, times - 1));
  }
  return steps * static_cast<double>(model_->paths);
}

HedgesPtr Fit::run(const Control& control) {
  auto hedges = std::make_shared<Hedges>(model_);
  TrainingPaths training(*hedges, seed_, held_steps_, control);
  Recursion recursion(*model_, *hedges, specification_, training, spare_memory_, control);
  with_team(control, [&] {
    for (std::size_t k = model_->steps() + 1; k-- > 0;) recursion.fit(k);
  });
  return hedges;
}

}  // namespace levyfbsde::detail
