// The generator and the driver, applied to a fitted function, as a function of the feedback.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <utility>
#include <vector>

#include "feedback/feedback.hpp"
#include "forward/analysis/dynamics.hpp"
#include "functions/derivative.hpp"

namespace levyfbsde::detail {

/// A size that stands for a part of a measure.
struct JumpNode {
  std::size_t measure;
  std::vector<double> size;
  double mass;
  bool infinitesimal;  // as in a JumpRule
};

/// How a control takes account of being held over a step.
enum class Foresight : std::uint8_t {
  none,
  /// The drift pays for the curvature along each component, so that it does not overshoot.
  damped,
  /// For a scalar state: the drift and the noise count by V where one step would lead, as a jump does. So the
  /// control also sees a prize within its reach.
  exact,
};

/// For each component V of the fitted Y, and without what does not depend on θ,
///
///     K(θ) = b ∇V + tr(a aᵀ ∇²V) / 2 + λ ∫ (V(x + c) - V - c ∇V) ν + f(G) + s G.
///
/// Here G(θ) lists the entries of y, Z and Γ that V has under θ. The best control optimises K. The other
/// entries of θ equal G, and the multipliers s equal the slope of K in them.
///
/// The functions all take the same inputs. Where a jump depends on θ, those hold V and its gradient where
/// it lands under the present θ, so K has the right slope there.
struct Hamiltonian {
  /// `whole` is the equation that `separate_feedback` has left, and `held` the feedback's own, compiled.
  Hamiltonian(FeedbackPtr feedback, const BackwardEquation& whole, const Dynamics& held,
              const std::vector<JumpTerm>& terms, const std::vector<JumpNode>& nodes, Foresight foresight);

  /// What V is where a change leads out of the domain.
  enum class Exit : std::uint8_t {
    none,    // the fitted function, continued
    jump,    // the boundary's value
    bridge,  // the former if it has passed the latter, as a path that stops on the way would show
  };

  struct Landing {
    std::vector<int> moved;  // the components
    Exit exit;
    bool varies;  // with θ
    int first;  // of its inputs: the changes, and for each component V and, if it varies, its slopes in those
    [[nodiscard]] int value(int component) const {
      return first + static_cast<int>(moved.size() + (component * (1 + (varies ? moved.size() : 0))));
    }
  };

  /// The inputs begin with t and x. Then each component has V, its gradient, and its Hessian's upper half.
  [[nodiscard]] int value(int component) const { return 1 + d + (component * (1 + d + (d * (d + 1) / 2))); }
  [[nodiscard]] int curvature(int component, int i, int j) const {
    return value(component) + 1 + d + (std::max(i, j) * (std::max(i, j) + 1) / 2) + std::min(i, j);
  }
  [[nodiscard]] bool reads(int input) const;
  /// About how often the fitted function is read at each point.
  [[nodiscard]] double readings() const;

  FeedbackPtr feedback;
  int d;
  int components;
  std::vector<Interval> bounds;  // of x, and then of θ
  std::vector<bool> proportional;
  bool watched;                   // whether a domain is
  std::vector<Landing> landings;  // those of the jumps first
  /// The inputs h, the length of the step, and then the least spacing of a second difference.
  int step = 0;
  int multipliers;          // the first of those inputs, which run over the components and then over θ
  int held;                 // the first of θ, with which the inputs end
  FunctionPtr changes;      // from (t, x, θ) and the two at `step` to those of all landings in turn
  FunctionPtr noises;       // and to each component's volatility, if the control changes that
  std::vector<bool> risky;  // by component, whether K reads the curvature along it

  Jacobian slopes;      // of K in θ, unless only a control is read
  FunctionPtr implied;  // G, unless that is y alone

  FunctionPtr objective;  // K, or -K for the least value
  /// That, its gradient in the control, and the entries `pairs` of its Hessian, which has the diagonal first.
  FunctionPtr expansion;
  std::vector<std::pair<std::size_t, std::size_t>> pairs;
  bool quadratic = false;  // whether that expansion is exact
};

}  // namespace levyfbsde::detail
