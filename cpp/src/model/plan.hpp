// The plan: every choice of method for one problem.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "forward/grid.hpp"
#include "levyfbsde/options.hpp"
#include "model/problem.hpp"

namespace levyfbsde::detail {

/// The functions that are fitted at each time t_k, by their places.
inline constexpr std::size_t kMean = 0;   // E[Y_(k+1) | X_k], at order 2 with the later half of the driver
inline constexpr std::size_t kValue = 1;  // Y_k if the path goes on
inline constexpr std::size_t kZ = 2;      // the entries of Z, jump hedges and Γ, where they are regressed

/// What the user asks for.
struct Options {
  Scheme scheme = Scheme::multistep;
  int order = 1;
  bool local = false;  // whether the basis is Local

  bool operator==(const Options&) const = default;
};

enum class PolicyKind : std::uint8_t { none, driver_slope, tilt, feedback };
enum class HedgeKind : std::uint8_t { none, linear, quadratic, hessian, scalar };

/// What only paths can tell of a problem. Its first fit measures that, and all later ones take it over.
struct Survey {
  /// ∫ E |f_z|² dt: about the logarithm of the second moment of the weights that stand for that slope.
  double steepness = 0;
  HedgeKind hedge = HedgeKind::linear;  // of a vector state: the one that leaves least variance for its cost
  std::vector<double> tilt{};           // the record of a Tilt toward a rare payoff, or none
  std::vector<Interval> explored{};     // the values of each entry of the feedback that training paths try
};

/// How a BackwardStep is taken. Few files may read these modes; .ci/check_layers.py counts them.
struct Modes {
  Scheme scheme;
  int order;
  /// Whether the driver reads the fitted Y of its own time, with its Z and Γ, and not the fitted mean.
  bool centred;
  /// Whether the step's own functions are yet to be fitted, so that the later ones stand in for them.
  bool training;
  PolicyKind policy;
  HedgeKind hedge;
};

/// The nodes of the rules over ν: in all, and for an integrand on each side of 0.
struct QuadratureSize {
  int nodes;
  int side;
};

/// Whether one number is the state, with one Brownian motion and at most one measure of scalar sizes, under
/// the default scheme and a smooth basis.
bool is_scalar(const Problem& problem, const Options& options);

/// It follows from the problem, the options and the survey, and from no grid or truncation. So all levels of
/// a search have the same plan, and an extrapolation never mixes two methods.
class Plan {
 public:
  /// Throws std::invalid_argument if the options do not suit the problem, which must outlive the plan.
  Plan(const Problem& problem, const Options& options, Survey survey);

  /// What a saved solution holds of its plan, from which its valuation's modes follow.
  struct Record {
    Options options;
    bool steered = false;
    std::vector<double> tilt{};
    int quadratic = 0;  // the hedge: 1 with the terms of second order along Z, 2 with all, and 3 for none

    bool operator==(const Record&) const = default;
  };
  Plan(const Problem& problem, const Record& record);
  [[nodiscard]] Record record() const;

  /// Whether each part of a survey could change this plan.
  [[nodiscard]] bool heeds_steepness() const;
  /// A table pays for each reading of the fitted function only once.
  [[nodiscard]] Foresight foresight() const { return scalar ? Foresight::exact : Foresight::damped; }
  /// Of an entry of the feedback.
  [[nodiscard]] Interval explored(std::size_t r) const;
  [[nodiscard]] bool heeds_hedge(HedgeKind hedge) const;
  /// `paying` is the share of the paths on which the terminal function is not 0.
  [[nodiscard]] bool heeds_tilt(double paying) const;

  /// The training paths that suit a valuation on `paths`, for a basis of `size` functions.
  [[nodiscard]] double training_paths(double paths, double size) const;
  [[nodiscard]] QuadratureSize quadrature(int richness) const;
  /// On each side of 0, for the Hamiltonian of a problem with feedback.
  [[nodiscard]] int hamiltonian_nodes(int richness) const;
  /// Of the tables of a one-dimensional state, for a fit on so many paths.
  [[nodiscard]] int table_cells(std::size_t paths, int richness, std::size_t steps) const;
  /// The greatest |f_z|² that step k follows. It matters only for a driver that grows faster than z.
  [[nodiscard]] double drift_bound(const Modes& modes, const Times& grid, std::size_t k) const;
  /// The share of the responses' variance that the regression's priors take for noise.
  [[nodiscard]] double assumed_noise(double measured, std::size_t steps) const;

  Options options;
  Survey survey;
  bool scalar;
  Modes training{};
  Modes valuation{};

  std::size_t function = kMean;         // from which Z and Γ are derived, and at which the driver is read
  std::size_t hedged_function = kMean;  // whose changes the hedge follows
  std::size_t regressed = 0;            // the functions from kZ on
  std::size_t powers = 0;               // of each measure's sizes, that are hedged
  /// Whether the steps have no bias, so that the first one tells Z and Γ at time 0 exactly.
  bool exact_steps = false;
  bool shocks = false;           // as in Level
  bool milstein = false;         // whether a scalar hedge follows the loadings along a step
  bool commutators = false;      // whether a scalar hedge follows the order of jumps and Brownian noise
  bool steers = false;           // whether the fit takes the slope of the driver in z as a drift
  int most_passes = 1;           // each from the points to which the last one's policy leads
  double burn_in = 0;            // the share of the horizon for which paths run before time 0
  std::size_t outer_period = 0;  // one point in so many is spread beyond the paths, or none
  double outer_reach = 0;        // as a multiple of the distance to the furthest path
  double response_noise = 1;     // the variance of the responses, against that of hedged ones
  bool flat_tails = false;       // whether a bounded Y is continued without slope beyond the outer knots
  double kink_knots = 0;         // if not 0, the factor on the knots at a kink, whatever the steps
  double gradients = 1;          // that a step of the valuation costs

 private:
  const Problem* problem_;
};

}  // namespace levyfbsde::detail
