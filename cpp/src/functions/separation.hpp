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
  struct Product {
    Expression outer;
    Expression inner;  // which is no sum
  };
  using Products = std::vector<Product>;

  Separation(Composer& composer, int first) : composer_(composer), first_(first) {}

  /// Nothing if the algebra of sums, products, exponentials, sines and cosines does not show such a form.
  std::optional<Products> of(const Expression& value);
  /// Whether it has a kink or a step at a place among the inner inputs that moves with the outer ones.
  bool has_moving_kink(const Expression& value);

 private:
  unsigned reads(int node);
  const std::optional<Products>& expand(int node);
  std::optional<Products> expand_anew(int index);
  std::optional<Products> addition_theorem(Op op, int argument);

  Composer& composer_;
  int first_;
  std::vector<unsigned> reads_;
  std::map<int, std::optional<Products>> known_;
};

}  // namespace levyfbsde::detail
