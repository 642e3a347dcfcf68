// The interface of a series representation H(r, V), which each family implements.
#pragma once

#include <cstddef>
#include <limits>
#include <memory>

#include "measures/truncated.hpp"

namespace levyfbsde::detail {

inline constexpr double kUnbounded = std::numeric_limits<double>::infinity();
/// A term of 0 is a rejected one, so this stands for a jump of size 0. Its square is a normal number.
inline constexpr double kZeroSize = 0x1p-400;
/// How far down a rule goes for a function that falls like a root.
inline constexpr double kDeepestSize = 1e-100;

class QuantileTable;

/// One series H(r, V), in units of its own: a measure scales its sizes and its r.
class Representation {
 public:
  struct Traits {
    /// The terms end at this r.
    double length = kUnbounded;
    /// A whole series is finite and never cut.
    bool whole = false;
    /// ∫ |e|^p ν converges at 0 for p above this index.
    double index = 0;
    /// The signs that jumps take.
    bool rises = true;
    bool falls = false;
    /// Of a whole series, the share of its terms that are jumps of size 0. It rejects none.
    double zeros = 0;
  };

  Representation() = default;
  Representation(const Representation&) = delete;
  Representation& operator=(const Representation&) = delete;
  virtual ~Representation() = default;

  [[nodiscard]] virtual Traits traits() const = 0;
  /// ∫ |e|^p over one part of the series cut at n. At n = 0 everything is discarded.
  [[nodiscard]] virtual double moment(double p, Part part, double n) const = 0;
  /// The same with the sign of e.
  [[nodiscard]] virtual double signed_moment(double p, Part part, double n) const {
    return moment(p, part, n);
  }
  /// Roughly log E H(r, V)²: the variance that one more term recovers. It only steers how a sum splits n.
  [[nodiscard]] virtual double log_gain(double r) const = 0;
  /// Sets `sizes` to `scale` times the terms at r = n u, for uniform u that it draws into `u`.
  /// `count` is a multiple of 16, and at most Truncated::kMostTerms.
  virtual void draw(Stream& stream, double n, double scale, std::size_t count, double* u,
                    double* sizes) const = 0;
  /// Whether a term depends on its r alone. Only then does `invert` give the terms for given u.
  [[nodiscard]] virtual bool invertible() const { return false; }
  virtual void invert(double /*n*/, double /*scale*/, std::size_t /*count*/, const double* /*u*/,
                      double* /*sizes*/) const {}
  /// The law of the terms, if that is a table.
  [[nodiscard]] virtual const QuantileTable* quantiles() const { return nullptr; }
  /// The rule for the jumps scaled by `scale`.
  [[nodiscard]] virtual Quadrature quadrature(Part part, double n, double scale,
                                              const Function* rho) const = 0;
};

using RepresentationPtr = std::shared_ptr<const Representation>;

/// `rho` at these jump sizes, or zeros if it is null. Throws NumericalError unless all are finite.
std::vector<double> rho_at(const Function* rho, const std::vector<double>& sizes);
/// Whether, from that size down to 0, it falls more slowly than e.
bool falls_like_a_root(const Function* rho, double size);
/// The sizes at which it is known to have a step or a kink.
std::vector<double> breaks_of(const Function* rho);
/// As PiecewiseFunction::essential, for any function.
const Function* essential_of(const Function* rho);

}  // namespace levyfbsde::detail
