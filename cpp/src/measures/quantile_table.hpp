// The law of a jump's size, as a quantile function that is quadratic in pieces.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "levyfbsde/detail/function.hpp"
#include "measures/size_rule.hpp"

namespace levyfbsde::detail {

inline constexpr double kQuantileTolerance = 1e-9;

/// An atom is a flat piece, so one table serves samples, discrete laws and densities. An outermost piece
/// that no uniform number reaches stands for a tail: its middle is where the table ends, and its outer value,
/// if that differs, is where the support does.
class QuantileTable {
 public:
  /// It begins where the last one ended.
  struct Piece {
    double end;  // a probability
    double first, middle, last;
  };

  /// The pieces may come from a file: throws std::invalid_argument unless they make a law.
  explicit QuantileTable(std::vector<Piece> pieces);
  /// Values with these weights, or with equal ones if there are none.
  static QuantileTable of_atoms(std::span<const double> values, std::span<const double> weights = {});
  /// Good to the relative `tolerance` in the bulk. It ends 2^-53 from 0 and from 1, as uniform numbers do.
  static QuantileTable of_function(const Function& quantile, double tolerance = kQuantileTolerance);

  [[nodiscard]] double at(double u) const;
  /// The inverse of `at`.
  [[nodiscard]] double probability(double size) const;
  [[nodiscard]] const std::vector<Piece>& pieces() const { return pieces_; }
  /// Its masses are probabilities. It is exact for the first two moments.
  [[nodiscard]] const SizeRule& rule() const { return rule_; }
  /// The same, with the pieces cut at these rising probabilities.
  [[nodiscard]] SizeRule rule_between(std::span<const double> cuts) const;
  /// The sizes beyond the table, as far as floating point goes.
  [[nodiscard]] SizeRule far_tails() const;
  /// E |e|^p, perhaps with the sign of e. It is infinite where a tail falls like too low a power.
  [[nodiscard]] double moment(double p, bool with_sign = false) const;

 private:
  /// The sizes beyond the table, which have the probability `mass` and lie between `edge` and `limit`.
  struct Tail {
    double edge, limit, mass;
    /// If positive, P(|e| > s) falls like s^-index, and moments from `finite_below` on count as infinite.
    double index = 0, finite_below = 0;
    /// Otherwise log |e| is linear in the normal score and in log(-log P), as in lognormal and Weibull tails.
    double normal = 0, weibull = 0;

    /// log |e / edge| where -log P is `depth`.
    [[nodiscard]] double rise(double depth) const;
    /// E |e / edge|^p within the tail.
    [[nodiscard]] double growth(double p) const;
  };

  void find_tail(bool upper);

  std::vector<Piece> pieces_;
  std::vector<std::size_t> guide_;  // the first piece that reaches each of as many equal cells
  SizeRule rule_;
  std::vector<Tail> tails_;
};

}  // namespace levyfbsde::detail
