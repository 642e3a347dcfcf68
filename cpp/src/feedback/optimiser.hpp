// The best control at each point of a tile.
#pragma once

#include <cstddef>
#include <functional>
#include <vector>

#include "feedback/hamiltonian.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// It compares some starts, or all the choices. In a box it goes on from the best by Newton's method in a
/// trust region, and so finds a local optimum. What it finds at one point depends on no other.
class Optimiser {
 public:
  /// Sets a function of the Hamiltonian's, at the control that the rows hold.
  using Evaluate = std::function<void(const Function&, double* const* out)>;

  Optimiser(const Hamiltonian& hamiltonian, double* const* control, Evaluate evaluate, std::size_t width);

  /// Leaves the best control within `limits` in its rows. Toward an infinite one it may run very far.
  void run(const std::vector<Interval>& limits, std::size_t n);
  /// Whether the last run found no end toward an infinite limit.
  [[nodiscard]] bool ran_away(std::size_t p) const;

 private:
  enum Own : std::uint8_t { kBest, kValue, kActive, kMove, kOwnRows };

  [[nodiscard]] std::vector<std::vector<double>> starts() const;
  /// Takes the control in the rows where it beats the best so far.
  void keep_better(const double* values);
  void refine();
  void eliminate();
  bool sweep();
  bool propose();
  void judge();

  const Hamiltonian& hamiltonian_;
  const Feedback& feedback_;
  std::size_t count_;  // of the control's entries
  double* const* control_;
  Evaluate evaluate_;
  std::vector<Interval> limits_;
  std::vector<Interval> box_;  // finite
  std::size_t n_ = 0;
  Rows own_;
  Rows best_;
  // Newton's method: its present control and expansion, and the step that it tries from there.
  Rows present_;
  Rows expansion_;
  Rows trial_;  // expansion
  Rows steps_;
  Rows radii_;
  Rows slopes_;   // of the expansion after those steps
  Rows factors_;  // the lower half of its Hessian, by rows
};

}  // namespace levyfbsde::detail
