// By how much each component of a later Y counts in each component of an earlier one, along each path.
#pragma once

#include <cstddef>
#include <memory>
#include <span>

#include "backward/backward_step.hpp"

namespace levyfbsde::detail {

struct Copy {
  int path;
  double share;  // of its weight
};

/// A product of Transfers, on a tile of paths.
class PathWeights {
 public:
  PathWeights() = default;
  PathWeights(const PathWeights&) = delete;
  PathWeights& operator=(const PathWeights&) = delete;
  virtual ~PathWeights() = default;

  /// Makes it the identity, on n paths.
  virtual void reset(std::size_t n) = 0;
  virtual void multiply(const Transfer& later) = 0;
  /// Adds its product with the rows `later` to `sums`.
  virtual void add(const double* const* later, double* const* sums) const = 0;
  /// Adds its products with a step's residuals and hedges, and then multiplies it by the step's weights.
  virtual void carry(const BackwardStep::Arrival& step, double* const* residuals, double* const* hedges);
  /// Makes it 0 on those paths.
  virtual void end(std::span<const int> paths) = 0;
  virtual void pack(std::span<const Copy> copies) = 0;
  /// For a scalar Y the weight, and otherwise the largest in size.
  [[nodiscard]] virtual const double* largest() const = 0;
};

/// Where the driver is diagonal and each action leads to one component, a path follows one component at a
/// time from each, and the work grows like their number. Otherwise it grows like the square.
std::unique_ptr<PathWeights> make_path_weights(const Problem& problem, std::size_t width);

}  // namespace levyfbsde::detail
