// The feedback that a fitted function implies, on a tile of points.
#pragma once

#include <cstddef>
#include <functional>
#include <optional>
#include <vector>

#include "feedback/optimiser.hpp"

namespace levyfbsde::detail {

/// Beyond its points a fit goes on without curvature, and a control would find risk there free. So the rule
/// adds `curvature` to Y beyond `edge`.
struct Tail {
  double edge = 0;
  double curvature = 0;
};

/// What the rule takes from the training points of one time.
struct FeedbackScales {
  std::vector<double> spacings;  // by component of x, the least over which differences are taken
  /// Of the control. Where the fit has no curvature left, as in its tails, an infinite box has no optimum.
  std::vector<Interval> limits;
  std::vector<Tail> tails;  // the lower and the upper one of each component, under a control
};

class FeedbackRule {
 public:
  /// Reads the fitted Y at rows of t and x. `out` has for each component V and then its gradient, with null
  /// for what is not wanted. Where a jump `lands` outside the domain, V is the boundary's.
  using Reader =
      std::function<void(const double* const* point, std::size_t n, bool lands, double* const* out)>;

  FeedbackRule(const Hamiltonian& hamiltonian, Reader read, std::size_t width);
  FeedbackRule(const FeedbackRule&) = delete;
  FeedbackRule& operator=(const FeedbackRule&) = delete;
  ~FeedbackRule() = default;

  /// At rows of t and x, for a step of this length.
  void solve(const double* const* point, const FeedbackScales& scales, double step, std::size_t n);
  /// θ, and the multipliers of one component. The rows stay in place.
  [[nodiscard]] double* const* held() const { return &rows_[hamiltonian_.held]; }
  [[nodiscard]] double* const* multipliers(std::size_t component) const {
    return &rows_[hamiltonian_.multipliers + (component * feedback_.coupled())];
  }
  /// Of the last solution at a point: whether θ = G(θ) was not reached, and whether the control ran away.
  [[nodiscard]] bool diverged(std::size_t p) const { return hamiltonian_.implied && open_[p]; }
  [[nodiscard]] bool ran_away(std::size_t p) const { return optimiser_ && optimiser_->ran_away(p); }
  /// By how much this Hamiltonian prefers its own control to another one, which it leaves in the rows.
  const double* regrets(const double* const* control);

 private:
  void read(const double* const* point, Hamiltonian::Exit exit, double* const* out);
  void settle();
  void read_curvature(int j);
  [[nodiscard]] double widest(int j, std::size_t p) const;
  bool widen(int j, double step);
  void land(bool all);
  void evaluate(const Function& function, double* const* out);
  void set_entry(std::size_t r, std::size_t p, double value) const;
  bool iterate(int round);

  const Hamiltonian& hamiltonian_;
  const Feedback& feedback_;
  Reader read_;
  const FeedbackScales* scales_ = nullptr;
  std::size_t n_ = 0;
  Rows storage_;
  std::vector<double*> rows_;  // the Hamiltonian's inputs; those that it does not read share a row
  std::vector<bool> used_;
  Rows moved_;     // x
  Rows spacings_;  // of the differences along each component
  Rows boundary_;
  Rows readings_;  // V and its gradient, below and above a point
  Rows slopes_;
  Rows implied_;
  std::vector<bool> open_;
  std::optional<Optimiser> optimiser_;
};

}  // namespace levyfbsde::detail
