// The backward scheme: the residual of one step, which the fit regresses and the valuation sums.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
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
/// In a system each component takes that step, with the others' y, Z and Γ as further arguments of its
/// driver. The slopes in those make matrices of ω and Φ_late'. If b is V, the others' errors at time k also
/// enter.
///
/// Any feedback is that of V, and is held over the step.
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
    Token(std::size_t k, bool first) : k_(k), first_(first) {}

    std::size_t k_;
    bool first_;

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
    const double* const* values;  // V, by component
    Token token;
  };

  /// Of one component.
  struct Outcome {
    const double* innovation;  // A - b - H, in a first step that samples Z and Γ; else null
    /// In a valuation's first step: with ΔM (innovation + e) added, samples of Γ Δt. Under exact steps they
    /// lack the factor Φ_early'.
    const double* const* gamma;
    const double* later;  // V_(k+1)
    std::optional<Flow> late;
    const double* const* increments;
    const double* const* functions;  // of a fit's hedge
  };

  /// The rows last until the next call.
  struct Arrival {
    const double* const* residuals;  // r, by component
    const double* const* hedges;     // Φ_early' H
    std::span<const Outcome> outcomes;
    std::span<const Transfer> weights;  // whose product is ω Φ_late'
    double weight_variance;  // Σ (f_z ΔB + f_Γ ΔM)² over the paths; for a system, the spectral radius
    std::optional<Decision> before_events;  // at time k + 1
    std::optional<Decision> decision;       // after those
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
  enum Own : std::uint8_t { kLater, kExpected, kHedge, kFactor, kWeight, kResidual, kInnovation, kOwnRows };
  enum Shared : std::uint8_t { kTime, kOnes, kSpare, kSharedRows };

  /// Something that a driver reads, and that no policy accounts for.
  struct Argument {
    std::size_t component;
    std::size_t entry;  // among those of Z and then of Γ
    std::size_t slope;  // in a Tangent
  };

  /// Σ (f_z ΔB + f_Γ ΔM)² over the paths, for one driver's slopes in one component.
  struct Variance {
    std::size_t result;
    std::size_t argument;
    double sum;
  };

  /// What one component of Y has to itself.
  struct Component {
    Component(const Hedges& hedges, const Modes& modes, SliceReader& reader, const Increments& noise,
              std::size_t width);

    const Hedges& hedges;
    SliceReader& reader;
    std::unique_ptr<Hedge> hedge;
    std::optional<GammaSampler> sampler;
    std::vector<Argument> arguments;    // entries of Z and Γ
    std::vector<Argument> values;       // the y of others
    std::vector<std::size_t> partners;  // the others whose Z or Γ it reads
    bool reads_own = false;             // Z or Γ
    Findings start;
    Findings end;
    bool started = false;             // whether the residual holds something before the end is reached
    const double* growth = nullptr;   // of the last early flow
    std::vector<double> rule_errors;  // in the residuals of the sampler's paths
    std::vector<const double*> increments;
    std::vector<const double*> others;  // as in DriverArguments, at the end of a step
    Rows own;
    Rows jumps;  // ΔM, for an integrand
    Rows first_gamma;
    Rows held;   // Z and Γ of the start, where they jump at the end
    Rows links;  // for each partner, and an early and a late one for each of `values`
  };

  [[nodiscard]] HedgeStart hedge_start(const SliceValues& values) const;
  Tangent linearise(Component& one, const SliceValues& values, bool anew) const;
  [[nodiscard]] Detail detail(std::size_t k, bool first) const;
  Departure leave(std::size_t k, bool first);
  void sample_rule(std::size_t k, bool first);
  void close_hedge(Component& one, bool first, bool innovates);
  void weigh_jumps(Component& one);
  void weigh(std::size_t i, const Token& token, const double* ratio);
  double weight_variance();
  bool start_residual(Component& one);
  void weigh_rule(Component& one, std::size_t k);
  void set_first_gamma(Component& one);
  void reach(std::size_t k);
  Tangent linearise_at_end(std::size_t i, std::size_t k);
  void flow_late(std::size_t i, std::size_t k);
  void finish_residual(std::size_t i, std::size_t k, bool innovates);
  void couple_residuals();

  const IncrementLayout& layout_;
  const Model& model_;
  Modes modes_;
  const Stepper& stepper_;
  SliceReaders readers_;
  Increments increments_;
  PathEnds ends_;
  std::size_t ratio_;     // of the step to the finest one
  bool flows_;            // whether Φ_early is applied
  bool unhedged_;         // whether only a first step has a hedge, which Z needs
  bool sampled_ = false;  // Γ, at the start of this step
  double rule_time_ = 0;  // for which the driver reads that Γ
  std::size_t n_ = 0;
  Rows shared_;
  std::deque<Component> components_;
  // These have an entry for each of those.
  std::vector<const double*> values_;
  std::vector<const double*> residuals_;
  std::vector<const double*> hedges_;
  std::vector<double*> later_;
  std::vector<Outcome> outcomes_;
  std::vector<const double*> early_;  // the diagonal of ω
  std::vector<const double*> late_;   // and that of Φ_late'
  std::vector<Link> present_links_;   // to the others' errors at time k
  std::vector<Link> early_links_;
  std::vector<Link> late_links_;
  std::vector<Variance> variances_;
  std::vector<double> powers_;
  std::vector<Transfer> weights_;
  std::vector<Term> terms_;
};

}  // namespace levyfbsde::detail
