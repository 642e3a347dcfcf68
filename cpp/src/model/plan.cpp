#include "model/plan.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <ranges>
#include <utility>

#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

// Beyond the first steepness, weights are so noisy that the valuation gives its paths the driver's slope as a
// drift instead. Beyond the second the training paths miss where the value is, so the fit takes it too.
constexpr double kSteep = 1.5;
constexpr double kTooSteep = 2.5;
constexpr int kMostPasses = 5;  // of such a fit; policy iteration settles in two or three

constexpr double kRare = 0.002;  // the share of paths that a payoff must reach, or they are tilted toward it
constexpr double kQuadraticGradients = 2.5;
constexpr int kMostHessianComponents = 24;  // beyond which its cost is never repaid

constexpr int kFewMeasures = 4;  // with more, each gets two hedges and not three
/// A slope at time 0 needs points around x0. Paths spread enough for that in a fifth of the horizon.
constexpr double kBurnIn = 0.2;
constexpr std::size_t kOuterPeriod = 4;
// These take the extreme of some thousands of draws to that of 10^8, in a normal tail and in an exponential
// one. Order 2 leaves so little noise that a single path beyond the fit can outweigh all others.
constexpr double kNormalReach = 1.6;
constexpr double kJumpReach = 2.2;
constexpr double kScalarKnots = 3;         // its points reach further, and its hedges leave less noise
constexpr double kWeightNoise = 8;         // of regressions on weights, which calls for a coarser basis
constexpr double kUnmeasuredNoise = 1e-3;  // the share that is assumed for those, and at the horizon

void require_suitable(const Problem& problem, const Options& options) {
  require(options.order == 1 || options.scheme == Scheme::multistep,
          "order=2 needs the default scheme, but scheme=\"",
          options.scheme == Scheme::implicit_euler ? "implicit" : "explicit",
          "\" is the paper's step of order 1; leave one of them out");
  require(options.order == 1 || !options.local,
          "order=2 reads Z and gamma from the slopes of the fitted function, which basis=Local lacks; use "
          "order=1 or another basis");
  const auto refuse = [&](bool present, const char* feature) {
    require(!present || (options.scheme == Scheme::multistep && !options.local), "a problem with ", feature,
            " needs the default scheme and a basis other than Local; leave scheme and basis out");
  };
  refuse(problem.components() > 1, "several components of Y");
  refuse(problem.feedback != nullptr, "controls, or a forward equation that reads the solution,");
  refuse(problem.equation.forward.domain != nullptr, "a domain");
  refuse(!problem.equation.forward.events.empty(), "events");
  refuse(!problem.equation.integrand.empty(), "an integrand, or rho with vector sizes,");
}

/// The paper's schemes regress Z and Γ on weights. So does a local basis, whose slopes say little.
bool weighted(const Options& options) { return options.scheme != Scheme::multistep || options.local; }

/// A drift, or thinning by the state that a trial step reaches, would give the shocks a mean. A scalar hedge
/// has Milstein's terms without them, and needs them only for the steps near a bound.
bool needs_shocks(const Problem& problem, bool scalar) {
  const Dynamics& dynamics = problem.dynamics;
  const bool varies = !std::ranges::all_of(dynamics.blocks, &Block::constant) || dynamics.bounded();
  return varies && !dynamics.equation.intensity &&
         (!scalar || (dynamics.bounded() && problem.measures() == 0 && !dynamics.proportional[0]));
}

int noisy_components(const Problem& problem) {
  std::vector<bool> noisy(problem.dimension());
  for (const auto* sources : {&problem.diffusion, &problem.jump}) {
    for (const Loading& loading : *sources | std::views::join) noisy[loading.component] = true;
  }
  return static_cast<int>(std::ranges::count(noisy, true));
}

constexpr std::array kRecordedHedges{HedgeKind::linear, HedgeKind::quadratic, HedgeKind::hessian,
                                     HedgeKind::none};

}  // namespace

bool is_scalar(const Problem& problem, const Options& options) {
  return !weighted(options) && problem.dimension() == 1 && problem.brownians() == 1 &&
         problem.equation.forward.size_components() <= 1 &&
         (problem.terms.empty() || !problem.terms[0].sampler);
}

Plan::Plan(const Problem& problem, const Options& given, Survey found)
    : options(given), survey(std::move(found)), scalar(is_scalar(problem, options)), problem_(&problem) {
  require_suitable(problem, options);
  const BackwardEquation& equation = problem.equation;
  const bool steep = heeds_steepness() && survey.steepness > kSteep;
  const bool centred = options.order == 2 || steep || problem.feedback ||
                       (!weighted(options) &&
                        (equation.forward.intensity || !equation.integrand.empty() || problem.rough_gamma));
  const HedgeKind hedge = options.scheme != Scheme::multistep
                              ? HedgeKind::none
                              : (scalar ? HedgeKind::scalar : HedgeKind::linear);
  const PolicyKind policy = steep ? PolicyKind::driver_slope : PolicyKind::none;
  const int order = problem.feedback ? 1 : options.order;  // since that is held over each step
  training = {
      options.scheme, order, centred, true, problem.feedback ? PolicyKind::feedback : PolicyKind::none,
      hedge};
  valuation = {options.scheme, order, centred, false, policy, hedge};
  steers = steep && survey.steepness > kTooSteep;
  if (steers) {
    // Such a fit values a control that is fixed during each step, which is of order 1.
    training.policy = policy;
    training.order = 1;
  }
  if (steers || problem.feedback) most_passes = kMostPasses;
  // A control seeks out whatever a fit overstates, such as a slope that no path has tested.
  flat_tails = steers || (problem.feedback && problem.feedback->controlled() > 0);
  if (heeds_tilt(0) && !survey.tilt.empty()) {
    valuation.policy = PolicyKind::tilt;
    valuation.hedge = HedgeKind::none;
  } else if (survey.hedge != HedgeKind::linear && heeds_hedge(survey.hedge)) {
    valuation.hedge = survey.hedge;
    gradients = survey.hedge == HedgeKind::quadratic ? kQuadraticGradients : 1 + noisy_components(problem);
    if (survey.hedge == HedgeKind::none) gradients = 0;
  }

  function = centred ? kValue : kMean;
  exact_steps = options.scheme == Scheme::multistep && problem.discounts() && problem.dynamics.constant();
  hedged_function = scalar ? kMean : function;
  shocks = order == 2 && !steep && needs_shocks(problem, scalar);
  milstein = order == 2 && !shocks;
  commutators = scalar && order == 2 && problem.measures() > 0 && !equation.forward.intensity &&
                !problem.dynamics.constant();
  if (weighted(options)) {
    powers = options.scheme == Scheme::multistep && problem.terms.empty() && problem.measures() > 0 ? 1 : 0;
    regressed = problem.brownians() + (powers * problem.measures()) + problem.gammas();
  } else {
    powers = scalar ? 1 : (problem.measures() <= kFewMeasures ? 3 : 2);
    burn_in = kBurnIn;
  }
  outer_period = scalar ? kOuterPeriod : 0;
  outer_reach = options.order == 2 && problem.measures() > 0 ? kJumpReach : kNormalReach;
  kink_knots = scalar ? kScalarKnots : 0;
  response_noise = options.scheme == Scheme::multistep ? 1 : kWeightNoise;
}

Plan::Plan(const Problem& problem, const Record& record)
    : Plan(problem, record.options,
           {record.steered ? kTooSteep : 0, kRecordedHedges.at(record.quadratic), record.tilt}) {}

Plan::Record Plan::record() const {
  return {options, valuation.policy == PolicyKind::driver_slope,
          valuation.policy == PolicyKind::tilt ? survey.tilt : std::vector<double>(),
          valuation.hedge == survey.hedge && heeds_hedge(survey.hedge)
              ? static_cast<int>(std::ranges::find(kRecordedHedges, survey.hedge) - kRecordedHedges.begin())
              : 0};
}

Interval Plan::explored(std::size_t r) const {
  const Feedback& feedback = *problem_->feedback;
  if (!survey.explored.empty()) return survey.explored[r];
  return r < feedback.coupled() ? Interval{feedback.reference[r], feedback.reference[r]}
                                : feedback.explored(r - feedback.coupled());
}

bool Plan::heeds_steepness() const {
  // No one drift suits all components.
  return !weighted(options) && problem_->reads_z() && problem_->components() == 1;
}

/// Each component pays for its own hedge, which is wasted where a step forgets the noise that matters.
bool Plan::heeds_hedge(HedgeKind hedge) const {
  if (hedge == HedgeKind::none &&
      (problem_->components() == 1 || problem_->reads_z() || problem_->reads_gamma()))
    return false;
  return problem_->dimension() > 1 && !weighted(options) && training.policy != PolicyKind::driver_slope &&
         (hedge != HedgeKind::hessian || ((options.order == 2 || problem_->feedback) &&
                                          noisy_components(*problem_) <= kMostHessianComponents));
}

/// A likelihood ratio would magnify a fit's errors, so a tilted valuation takes the fitted functions to be 0.
/// That leaves no bias only if Y is the payoff discounted.
bool Plan::heeds_tilt(double paying) const {
  return paying < kRare && !weighted(options) && problem_->linear() && problem_->discounts() &&
         problem_->components() == 1;
}

/// The fit's error enters y0 squared, so its paths need only grow like the root of the valuation's. The
/// paper's schemes regress Z and Γ on noisy weights, and take all that they can get.
double Plan::training_paths(double paths, double size) const {
  constexpr double kMostPaths = 0x1p24;
  constexpr double kFewestPaths = 6144;  // on fewer, the serial part of a fit takes most of its time
  constexpr double kGrowth = 1500;       // paths for each function, and for each root of the valuation's
  // Shares of the valuation's paths. A scalar hedge leaves so little noise that only an exercise rule needs
  // many.
  constexpr double kLocal = 0.5;
  constexpr std::pair kScalar{0.025, 0.125};
  constexpr std::pair kVector{0.16, 0.25};
  if (options.scheme != Scheme::multistep) return std::min(paths, kMostPaths);
  const auto [plain, exercised] = scalar ? kScalar : kVector;
  const double share = options.local ? kLocal : (problem_->equation.obstacle ? exercised : plain);
  return std::min(paths, std::max({share * std::min(paths, kGrowth * std::sqrt(paths)), kFewestPaths,
                                   kGrowth * share * size}));
}

/// A table pays for each node only once. Elsewhere there is a node for each power, and Γ is what the hedges
/// imply. A centred valuation does not correct the quadrature of Γ, which then needs more.
QuadratureSize Plan::quadrature(int richness) const {
  constexpr int kTabulatedNodes = 8;
  const int finer = std::max(1, 2 + richness);
  const int more =
      valuation.centred && problem_->reads_gamma() && problem_->equation.integrand.empty() ? finer : 0;
  const int hedged = std::max(static_cast<int>(powers), 1);
  if (problem_->dimension() > 1) return {hedged + more, 1 + finer};
  return {powers > 0 ? kTabulatedNodes + (2 * more) : hedged + more, kTabulatedNodes + (4 * finer)};
}

/// Their error enters y0 squared. A table can afford many, which a step at the domain's edge needs.
int Plan::hamiltonian_nodes(int richness) const {
  constexpr std::pair kTabulatedNodes{4, 12};  // without a domain, and with one
  const int finer = std::max(1, 2 + richness);
  if (problem_->dimension() > 1)
    return problem_->feedback->controlled() > 0 || problem_->reads_gamma() ? finer : 1;
  return finer * (problem_->equation.forward.domain ? kTabulatedNodes.second : kTabulatedNodes.first);
}

/// A table's error should stay below the fit's noise. A centred valuation does not correct that of Z, so
/// there the cells follow the richness, and a search sees their error as part of the regression's.
int Plan::table_cells(std::size_t paths, int richness, std::size_t steps) const {
  constexpr double kFiner = 1.5;  // for each richness, which more than halves the error
  constexpr double kMostCells = 512;
  constexpr int kFewestCells = 64;
  constexpr std::pair<std::size_t, std::size_t> kCentred{4096, 30'000};  // paths at which the cells double
  constexpr std::pair<std::size_t, std::size_t> kUncentred{8192, 100'000};
  if (valuation.centred && (problem_->reads_z() || problem_->reads_gamma() || problem_->feedback)) {
    const int cells = kFewestCells * (std::ldexp(paths, -richness) > kCentred.second ? 4 : 2);
    // A control that switches must do so within the distance of one step.
    constexpr double kCoarseSteps = 32;
    const bool switches = problem_->feedback && problem_->feedback->controlled() > 0;
    const double more = switches ? std::sqrt(std::max(static_cast<double>(steps) / kCoarseSteps, 1.0)) : 1;
    return static_cast<int>(more * std::min(cells * std::pow(kFiner, richness), kMostCells)) - 1;
  }
  const auto [few, many] = valuation.centred ? kCentred : kUncentred;
  return (kFewestCells * (paths > many ? 4 : (paths > few ? 2 : 1))) - 1;
}

/// The driver's slope in z is a drift, and a step cannot carry one that moves the state much farther than its
/// noise does. A fit whose paths do not take that drift follows it for two deviations over the time that is
/// left, as a step in the terminal function needs, so that it cannot amplify the fit's errors without bound.
/// A scalar fit's errors are smoothed away, so it goes further on fine grids, which resolve the corners where
/// Z is large.
double Plan::drift_bound(const Modes& modes, const Times& grid, std::size_t k) const {
  constexpr double kInOneStep = 2;     // squared deviations
  constexpr double kOverHorizon = 4;   // the same
  constexpr double kCoarseSteps = 32;  // beyond which a scalar fit goes further
  constexpr double kMostFurther = 16;
  const double stepwise = kInOneStep / (grid[k + 1] - grid[k]);
  if (modes.training && modes.policy != PolicyKind::driver_slope && modes.scheme == Scheme::multistep) {
    const auto steps = static_cast<double>(grid.size() - 1);
    return std::max(
        (scalar ? std::clamp(steps / kCoarseSteps, 1.0, kMostFurther) : 1) * kOverHorizon / grid.back(),
        std::min(kOverHorizon / (grid.back() - grid[k]), stepwise));
  }
  return stepwise * (modes.policy == PolicyKind::driver_slope ? std::sqrt(problem_->brownians()) : 1);
}

/// Fine steps no longer smooth a fit's noise away before it enters the next hedges. Where the fit cannot bias
/// y0, the priors then stay as strong as on a coarser grid. Not so if a component has no noise: the drift
/// then carries the priors' bias along, and it adds up.
double Plan::assumed_noise(double measured, std::size_t steps) const {
  constexpr double kLeast = 1e-8;  // keeps the priors above the rounding of the normal equations
  constexpr double kCoarseSteps = 16;
  constexpr double kMostStronger = 32;
  if (weighted(options) || !std::isfinite(measured)) return kUnmeasuredNoise;
  const double stronger = std::clamp(static_cast<double>(steps) / kCoarseSteps, 1.0, kMostStronger);
  // A control amplifies the ripples that a vector state's splines have where the points have no noise.
  constexpr double kLeastControlled = 1e-4;
  if (flat_tails && problem_->feedback && problem_->dimension() > 1)
    measured = std::max(measured, kLeastControlled);
  return std::clamp(measured, kLeast, 1.0) *
         (problem_->linear() && !scalar && noisy_components(*problem_) == problem_->dimension() ? stronger
                                                                                                : 1);
}

}  // namespace levyfbsde::detail
