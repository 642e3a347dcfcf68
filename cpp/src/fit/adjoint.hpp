// The gradient of Y at one time, from the later fit and the adjoint equation, and the features learned from
// it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>

#include "model/evaluator.hpp"

namespace levyfbsde::detail {

/// A point's response is one noisy number, but its gradient is d numbers with hardly any noise. So a few
/// hundred points tell a whole quadratic form. With the Hamiltonian
///
///     H(t, y, x, p) = b · p + f(t, x, y, a'p, Γ(p)),
///
/// the gradient p follows dp = -(H_x + H_y p) dt along dx = H_p dt + noise. A step of that is taken by the
/// midpoint rule, with the noise taken both ways.
///
/// It only chooses the features, so it may be rough: jumps count as a Gaussian noise, and the domain only
/// through the later fit. The regression on those features has the true responses.
class Adjoint {
 public:
  /// For the first few of the model's points.
  Adjoint(const Model& model, std::uint64_t seed);

  /// The features of time k, at whose points x the later slices are fitted. `guess` may be null.
  [[nodiscard]] LearnedPtr learn(std::size_t k, const double* const* x, LearnedPtr guess);

 private:
  void read_later(std::size_t k, const double* const* x, double* value, double* const* gradient);
  void read_before(std::size_t k, const double* const* x, double* value, double* const* gradient);
  void find_rates(std::size_t k, const double* y, const double* const* x, const double* const* p);
  void keep_in_bounds(const Rows& x) const;
  double add_noise(std::size_t k, const Rows& ends, const Rows& middle, double enough);
  double step_back(std::size_t k, const double* const* x, double enough);
  void take_off_sparse_terms(std::size_t k, const double* const* x);

  const Model& model_;
  const Problem& problem_;
  std::uint64_t seed_;
  std::size_t d_;
  std::size_t n_;
  Evaluator evaluator_;
  FunctionPtr terminal_;  // with their gradients
  FunctionPtr obstacle_;
  FunctionPtr hamiltonian_;  // from (t, y, x, p) to H, H_y, H_x and H_p
  FunctionPtr noise_;        // from (t, normal numbers, x, p) to N = noise · p, N_x and N_p
  std::map<FunctionPtr, FunctionPtr>
      pullbacks_;  // by event: from (t, p, x) to p · event, and its gradient in x
  Rows own_;
  Rows rates_;
  Rows gradient_;
  Rows held_;  // as in DriverArguments
};

}  // namespace levyfbsde::detail
