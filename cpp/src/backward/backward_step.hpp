// The backward scheme: the residual of one step, which the fit regresses and the valuation sums.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "backward/gamma_sampler.hpp"
#include "backward/path_ends.hpp"
#include "backward/slice_reader.hpp"
#include "hedges/increments.hpp"

namespace levyfbsde::detail {

/// Follows one level of an ensemble over a step, from the fitted value V of time k to that of time k + 1:
///
///     A = Φ_late(V_(k+1)),    r = Φ_early(b) - V + c (A - b - H),    ω = Φ_early' + f_z ΔB + f_Γ ΔM
///
/// Here b is the plan's function, H the hedge, and Φ the driver's flow. If b is the mean of A, c is ω, which
/// also corrects Z and Γ. If b is V itself, c is Φ_early'. The error e of V is then, to first order,
///
///     e_k = E_k[r + ω Φ_late' e_(k+1)].
///
/// That needs the true Γ of V. So where a valuation asks for it, r also has f_Γ times a sample of what the
/// rule over ν misses.
///
/// A fit has no b yet, and takes the later one. It applies Φ_early after its regression, unless a policy
/// needs that along the step.
///
/// Each call uses up what the one before it gave, so there is only one order in which to make them.
class BackwardStep {
  /// What has been found at a grid time so far.
  struct Findings {
    std::optional<SliceValues> values{};
    std::optional<Tangent> tangent{};
    std::optional<Flow> early{};
    const double* value = nullptr;
  };

  /// Only a BackwardStep can make one or look into it, and it cannot be copied.
  class Token {
    friend BackwardStep;
    Token(std::size_t k, bool first, const Findings& found) : k_(k), first_(first), found_(found) {}

    std::size_t k_;
    bool first_;
    Findings found_;

   public:
    Token(const Token&) = delete;
    Token(Token&&) = default;
    Token& operator=(const Token&) = delete;
    Token& operator=(Token&&) = default;
    ~Token() = default;
  };

 public:
  /// The paths are ready for the ensemble to advance them.
  struct Departure {
    const double* value;  // V
    Token token;
  };

  /// The rows last until the next call.
  struct Arrival {
    const double* residual;    // r
    const double* hedge;       // Φ_early' H
    const double* weight;      // ω Φ_late'
    double weight_variance;    // Σ (f_z ΔB + f_Γ ΔM)² over the paths
    const double* innovation;  // A - b - H, in a first step that samples Z and Γ; else null
    /// In a valuation's first step: with ΔM (innovation + e) added, samples of Γ Δt. Under exact steps they
    /// lack the factor Φ_early'.
    const double* const* gamma;
    const double* later;  // V_(k+1)
    std::optional<Flow> late;
    std::optional<Decision> decision;  // at time k + 1
    const double* const* increments;
    const double* const* functions;  // of a fit's hedge
    Token token;
  };

  /// `finest` follows the ensemble's first level, unless this does. It arrives first.
  BackwardStep(const Hedges& hedges, const Modes& modes, Ensemble& ensemble, std::size_t level,
               BackwardStep* finest, std::size_t width);

  /// Names the random numbers from which the next paths sample Γ. Without them the rule over ν is taken as
  /// true.
  void sample_gamma(StreamKey key, Tile tile, const Tiling& tiling);
  /// From the level's present states, at time k. If it is the `first`, V is exact and not a table's.
  [[nodiscard]] Departure depart(std::size_t k, std::size_t n, bool first);
  /// The fitted V_(k+1) is kept within `range`.
  [[nodiscard]] Arrival arrive(Departure departure, Interval range = {});
  /// Begins the next step, if the horizon is not reached.
  [[nodiscard]] std::optional<Departure> go_on(Arrival arrival);

  [[nodiscard]] const PathEnds& ends() const { return ends_; }

 private:
  enum Own : std::uint8_t {
    kLater,
    kExpected,
    kHedge,
    kFactor,
    kWeight,
    kResidual,
    kInnovation,
    kTime,
    kOnes,
    kSpare,
    kOwnRows
  };

  /// An entry of Z or Γ that the driver reads, and that no policy accounts for.
  struct Argument {
    std::size_t row;    // in the layout
    std::size_t slope;  // in a Tangent
  };

  [[nodiscard]] HedgeStart hedge_start(const SliceValues& values) const;
  Tangent linearise(const SliceValues& values, bool anew);
  Departure leave(std::size_t k, Findings found, bool first);
  double weigh(const Token& start);
  bool start_residual(const Findings& start);
  void sample_rule(const SliceValues& values, bool first);
  void weigh_rule(const Token& start);
  void set_first_gamma(const Findings& start);
  Findings reach(std::size_t k);
  Tangent linearise_at_end(const SliceValues& start, const double* later);

  const Hedges& hedges_;
  const Model& model_;
  Modes modes_;
  const Stepper& stepper_;
  SliceReader reader_;
  std::unique_ptr<Hedge> hedge_;
  Increments increments_;
  PathEnds ends_;
  std::vector<Argument> arguments_;
  std::size_t ratio_;  // of the step to the finest one
  std::optional<GammaSampler> sampler_;
  bool sampled_ = false;             // at the start of this step
  std::vector<double> rule_errors_;  // in the residuals of the sampler's paths
  double rule_time_ = 0;             // for which the driver reads that Γ
  Rows first_gamma_;
  bool flows_;  // whether Φ_early is applied
  std::size_t n_ = 0;
  const double* growth_ = nullptr;  // of the last early flow
  Rows own_;
  Rows held_;  // Z and Γ of the start, where they jump at the end
  std::vector<Term> terms_;
};

}  // namespace levyfbsde::detail
