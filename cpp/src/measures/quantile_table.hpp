// The law of a jump's size, as a quantile function that is quadratic in pieces.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "levyfbsde/detail/function.hpp"
#include "measures/size_rule.hpp"

namespace levyfbsde::detail {

/// An atom is a flat piece, so one table serves samples, discrete laws and densities.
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
  /// Good to about 1e-9 in the bulk. It ends 2^-53 from 0 and from 1, as uniform numbers do.
  static QuantileTable of_function(const Function& quantile);

  [[nodiscard]] double at(double u) const;
  [[nodiscard]] const std::vector<Piece>& pieces() const { return pieces_; }
  /// Its masses are probabilities. It is exact for the first two moments.
  [[nodiscard]] const SizeRule& rule() const { return rule_; }
  /// E |e|^p, perhaps with the sign of e. It is infinite where a tail falls like too low a power.
  [[nodiscard]] double moment(double p, bool with_sign = false) const;

 private:
  /// Beyond the table, P(|e| > s) = mass (s / |edge|)^-index.
  struct ParetoTail {
    double edge, mass, index;
  };

  void find_tail(bool upper);

  std::vector<Piece> pieces_;
  std::vector<std::size_t> guide_;  // the first piece that reaches each of as many equal cells
  SizeRule rule_;                   // which ends with a node for each tail
  std::vector<ParetoTail> tails_;
};

}  // namespace levyfbsde::detail
