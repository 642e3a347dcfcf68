// The obstacle and the ceiling, and the decision that they make at an exercise time.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "functions/derivative.hpp"
#include "levyfbsde/detail/equations.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// Each takes t, x and the values y of going on, and gives a value for each component. Either may be null.
struct Obstacles {
  explicit Obstacles(const BackwardEquation& equation);

  FunctionPtr lower;
  FunctionPtr upper;
  Jacobian lower_slopes;  // in y
  Jacobian upper_slopes;
  bool stops = true;    // whether a scalar Y has only a reward for stopping, which does not read y
  bool selects = true;  // whether at any one point each value reads at most one component of y
};

/// The derivative of one component of a result in one component of its argument, on each path.
struct Link {
  std::size_t result;
  std::size_t argument;
  const double* slope;
};

/// A linear map of the components on each path: a diagonal, plus links.
struct Transfer {
  const double* const* diagonal;  // or null for ones
  std::span<const Link> links;
};

/// It lasts until the next call of the Decider that made it.
struct Decision {
  const double* const* rewards;  // the obstacle, or null
  Transfer slopes;               // of Y in y. The diagonal is 1 where no action is taken, and else 0.
};

/// Turns the values y of going on into Y = min(ceiling, max(y, obstacle)), on up to `width` points.
class Decider {
 public:
  Decider(const Obstacles& obstacles, int dimension, std::size_t width)
      : obstacles_(obstacles), dimension_(dimension), width_(width) {}

  /// `inputs` are t and x. A reward of at most `floor` is not taken. Without `links` there are none.
  Decision apply(const double* const* inputs, double* const* y, std::size_t n, double floor, bool links);

 private:
  void evaluate(const Function& function, Rows& rows, double forbidden, std::size_t n);
  void add_links(const Jacobian& slopes, const Rows& rows, std::size_t component, std::size_t& next,
                 const double* taken, std::size_t n);

  const Obstacles& obstacles_;
  int dimension_;
  std::size_t width_;
  std::size_t count_ = 0;  // of the components
  Rows lower_;             // the values, and then the slopes
  Rows upper_;
  Rows own_;  // the diagonal, and two spare rows
  std::vector<const double*> arguments_;
  std::vector<Link> links_;
};

}  // namespace levyfbsde::detail
