// All that the later layers know of a Lévy measure.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <vector>

#include "kernels/stream.hpp"
#include "levyfbsde/detail/function.hpp"
#include "levyfbsde/measures.hpp"

namespace levyfbsde::detail {

/// A discrete stand-in for e² times a measure m: the sum of weights[i] f(sizes[i]) is ∫ f(e) e² m(de) for
/// bounded f. No size is zero and no weight negative.
struct Quadrature {
  std::vector<double> sizes;
  std::vector<double> weights;
};

/// A function of the size that knows its steps and kinks, which a quadrature then need not search for.
class PiecewiseFunction : public Function {
 public:
  using Function::Function;
  [[nodiscard]] virtual std::vector<double> breaks() const = 0;
  /// What a rule must integrate well. That is less if the breaks only ask for nodes between them.
  [[nodiscard]] virtual const Function* essential() const { return this; }
};

class VectorSizes;

enum class Part : std::uint8_t { kept, discarded };

/// The terms of a compound Poisson process. Any thread may draw them.
class Terms {
 public:
  virtual ~Terms() = default;

  /// The most terms that one call of `draw` gives.
  static constexpr std::size_t kMostTerms = 512;

  /// Terms per unit time, zero terms included.
  [[nodiscard]] virtual double rate() const = 0;
  /// Draws `count` independent terms; `count` is a multiple of 16, and both arrays have 8 spare values. A
  /// rejected term has size 0. Unless `levels` is null it gets each term's r: a cut at m <= n keeps exactly
  /// the terms with r <= m. The sizes do not depend on whether levels are asked for.
  virtual void draw(Stream& stream, std::size_t count, double* sizes, double* levels) const = 0;
};

/// One part of a series, whose terms are a function of a few uniform numbers.
struct TermMap {
  double rate;
  bool ordered;         // whether the first number is r over its largest value
  std::size_t numbers;  // each of which takes one call of the stream
  /// As `Terms::draw`.
  std::function<void(Stream& stream, std::size_t count, double* sizes, double* levels)> draw;
};

/// A series cut at n, and what was left out.
class Truncated : public Terms {
 public:
  /// Its independent parts, which it must outlive.
  [[nodiscard]] virtual std::vector<TermMap> maps() const = 0;
  /// ∫ e ν^n(de), with its sign.
  [[nodiscard]] virtual double compensator() const = 0;
  /// The rule is refined around the kinks and steps of `rho` (one input, one output), unless that is null.
  [[nodiscard]] virtual Quadrature quadrature(Part part, const Function* rho) const = 0;
};

/// Writes n exact increments of the textbook process over a time, up to the next multiple of 8 values.
void draw_increments(const Measure& measure, Stream& stream, double time, double* out, std::size_t n);
bool has_exact_increments(const Measure& measure);

/// Null for scalar sizes. Otherwise the series gives terms, from which these make the sizes.
const VectorSizes* vector_sizes(const Measure& measure);

std::shared_ptr<const Truncated> truncate(const Measure& measure, double n);

/// Whether the discarded jumps, rescaled, tend to a Brownian motion (Asmussen and Rosiński's condition).
bool has_gaussian_limit(const Measure& measure);

/// 1 if no term is negative, else -1 if none is positive, else 0.
int jump_sign(const Measure& measure);

/// Whether all jumps are positive and of finite variation.
bool is_subordinator(const Measure& measure);

/// Whether it has finitely many jumps in all.
bool is_finite(const Measure& measure);
bool has_finite_variation(const Measure& measure);
/// Whether the large jumps have a mean. Stable ones need none, since their drift is a convention.
bool can_be_compensated(const Measure& measure);

/// ∫ e² ν, or where that is infinite, the same without the jumps that come less than once in `horizon`.
double typical_variance(const Measure& measure, double horizon);

/// The least n at which what is lost changes expectations over `horizon` by about `accuracy` standard
/// deviations at most, given whether a Brownian motion replaces it; or the largest affordable n.
double default_truncation(const Measure& measure, double horizon, double accuracy, bool gaussian);

/// Refuses a run of `terms` series terms in all if it could never finish, and says what it would cost.
void require_feasible(double terms, double truncation);

}  // namespace levyfbsde::detail
