// A forward-backward equation in the form that the solver reads.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <vector>

#include "feedback/hamiltonian.hpp"
#include "forward/analysis/dynamics.hpp"
#include "forward/grid.hpp"
#include "levyfbsde/detail/equations.hpp"
#include "model/obstacles.hpp"
#include "noise/tiling.hpp"

namespace levyfbsde::detail {

/// An entry of a or h, in the column of one Brownian motion or one measure.
struct Loading {
  int component;
  int source;    // among the computed values of all blocks in turn, or -1 for a constant
  double value;  // that constant, else 1
};

struct Start {
  std::vector<double> x;
  bool outside;  // the domain, so that every path has stopped
};

/// An argument of the driver that belongs to one component of Y.
struct Coupling {
  std::size_t component;
  std::size_t entry;  // 0 for y, and then the entries of Z and of Γ
};

/// Stands for a weighted mean of the components of Y. It is a scalar that depends on all that they depend on,
/// so one basis and one plan are chosen for it. Where Y is a scalar, it is Y.
inline constexpr std::size_t kMixture = ~std::size_t{0};
std::vector<double> mixture_weights(int components);
/// Its obstacle only shows how the true one and the ceiling read x.
BackwardEquation mixture_of(const BackwardEquation& whole);

struct JumpRules;
struct SampledRule;

/// A forward-backward equation, compiled.
struct Problem {
  explicit Problem(BackwardEquation equation);

  [[nodiscard]] int dimension() const { return equation.forward.dimension(); }
  [[nodiscard]] int brownians() const { return equation.forward.brownians; }
  [[nodiscard]] int measures() const { return equation.forward.measures(); }
  /// Of Y.
  [[nodiscard]] std::size_t components() const { return mixture.size(); }
  /// The same with the terminal function, the boundary and the driver of one component.
  [[nodiscard]] const Problem& component(std::size_t i) const {
    return i < components_.size() ? *components_[i] : *this;
  }
  /// The entries of Γ that exist: none without ρ or an integrand.
  [[nodiscard]] int gammas() const {
    return static_cast<int>(equation.rho.size() + equation.integrand.size());
  }
  /// Whether a domain or events act on the paths.
  [[nodiscard]] bool interrupted() const {
    return equation.forward.domain || !equation.forward.events.empty();
  }
  /// The same problem from one point. It keeps what was compiled for all its starts.
  [[nodiscard]] std::shared_ptr<const Problem> at(const std::vector<double>& x0) const;
  /// Where paths are after what happens at time 0.
  [[nodiscard]] Start start() const;
  /// Whether the driver is affine in (y, z, Γ), the weights ΔM are those of Γ, and there is no obstacle. The
  /// fit's error then solves a linear recursion, which the valuation samples, so no fit can bias y0.
  [[nodiscard]] bool linear() const { return affine_ && !equation.obstacle; }

  /// Whether the driver is affine in y, and reads nothing else but t.
  [[nodiscard]] bool discounts() const {
    return affine_ && !coupled && !reads(1, dimension()) && !reads_z() && !reads_gamma();
  }

  /// Whether the driver may read an entry of Z, or of Γ.
  [[nodiscard]] bool reads_z() const { return reads_z_; }
  [[nodiscard]] bool reads_gamma() const { return reads_gamma_; }

  /// What paths follow. Its state has any feedback after x, which they are given before each step.
  [[nodiscard]] const Dynamics& stepped() const { return held ? *held : dynamics; }
  /// Of measure j. It takes (t, x, change, e), and may take the feedback.
  [[nodiscard]] const FunctionPtr& integrand(std::size_t j) const {
    return (feedback && !feedback->integrand.empty() ? feedback->integrand : equation.integrand)[j];
  }

  FeedbackPtr feedback;       // null without any
  BackwardEquation equation;  // of the mixture, or of a component
  Dynamics dynamics;          // under the feedback's reference
  std::optional<Dynamics> held;
  Times breaks;  // at which a coefficient or the driver steps
  std::shared_ptr<const Obstacles> obstacles;
  std::shared_ptr<const BackwardEquation> whole;  // with all components
  std::vector<double> mixture;                    // the weights
  std::vector<Coupling> couplings;  // what a component's driver reads of the others, after its own arguments
  bool coupled = false;             // whether any has couplings
  Tiling tiling;
  FunctionPtr driver_slopes;      // f, and then its derivatives in y, z and Γ; null without a driver
  FunctionPtr driver_slope_in_y;  // the first two of those
  std::vector<std::vector<Loading>> diffusion;  // by Brownian motion
  std::vector<std::vector<Loading>> jump;       // by measure
  /// For general jumps, by measure: the term, of whose moves `jump` lists only the components; and for vector
  /// sizes, the pullback of its change to them. They read the state of `stepped`.
  std::vector<JumpTerm> terms;
  std::vector<FunctionPtr> size_slopes;
  /// By measure, if there is a Γ: ρ, or for an integrand e itself.
  std::vector<FunctionPtr> weights;
  std::vector<FunctionPtr> integrand_slopes;  // k, and its derivative in the change
  std::size_t sources = 0;
  /// Whether Γ meets a jump map with a kink or a step in e. For ρ it is then summed as for an integrand.
  bool rough_gamma = false;
  bool has_vector_sizes = false;  // in any measure
  bool superlinear = false;       // whether the driver's slope in z grows without bound
  bool bounded_terminal = false;  // as far as its trace shows
  bool curved_gamma = false;      // whether it reads an integrand that is not affine in the change
  /// Kept by `Hedges`, since fits that differ in their steps share them.
  std::shared_ptr<Memo<std::vector<double>, JumpRules>> jump_rules =
      std::make_shared<Memo<std::vector<double>, JumpRules>>();
  using HamiltonianMemo = Memo<std::vector<double>, Hamiltonian>;
  std::shared_ptr<HamiltonianMemo> hamiltonians = std::make_shared<HamiltonianMemo>();
  using SampledRuleMemo = Memo<std::vector<double>, std::vector<std::shared_ptr<const SampledRule>>>;
  std::shared_ptr<SampledRuleMemo> sampled_rules = std::make_shared<SampledRuleMemo>();

 private:
  [[nodiscard]] bool reads(int first, int count) const;
  /// `read` lists the inputs of the whole driver that the component's may read.
  void become_component(const BackwardEquation& whole, int component, const std::vector<int>& read);
  void split();
  /// As `admit_start` does.
  void admit();

  std::vector<std::shared_ptr<const Problem>> components_;  // none for a scalar
  bool affine_;
  bool reads_z_ = reads(2 + dimension(), brownians());
  bool reads_gamma_ = reads(2 + dimension() + brownians(), gammas());
};

using ProblemPtr = std::shared_ptr<const Problem>;

}  // namespace levyfbsde::detail
