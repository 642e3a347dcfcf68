// Writes an expression as a sum of products of a function of some inputs and a function of the others.
#pragma once

#include <map>
#include <optional>
#include <vector>

#include "functions/expression.hpp"

namespace levyfbsde::detail {

/// The composer's inputs from `first` on are the inner ones, and those before it the outer ones.
class Separation {
 public:
  struct Summand {
    Expression outer;
    Expression inner;  // which is no sum
  };
  using Sum = std::vector<Summand>;

  Separation(Composer& composer, int first) : composer_(composer), first_(first) {}

  /// Nothing if the algebra of sums, products, exponentials, sines and cosines does not show such a form.
  std::optional<Sum> of(const Expression& value);
  /// Whether it has a kink or a step at a place among the inner inputs that moves with the outer ones.
  bool has_moving_kink(const Expression& value);

 private:
  unsigned reads(int node);
  const std::optional<Sum>& expand(int node);
  std::optional<Sum> expand_anew(int index);
  std::optional<Sum> addition_theorem(Op op, int argument);

  Composer& composer_;
  int first_;
  std::vector<unsigned> reads_;
  std::map<int, std::optional<Sum>> known_;
};

}  // namespace levyfbsde::detail
