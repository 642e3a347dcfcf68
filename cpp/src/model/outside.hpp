// The points that lie outside the domain, and Y there.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "model/problem.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// Each call takes rows of t and x for up to `width` points, and its result lasts until the next.
class Outside {
 public:
  Outside(const Problem& problem, std::size_t width);

  /// The places of the points that are not inside.
  std::span<const int> find(const double* const* inputs, std::size_t n);
  /// A function at the listed points alone, since it need not be defined at the others. Null gives 0.
  const double* at(const FunctionPtr& function, const double* const* inputs, std::span<const int> places);
  const double* boundary(const double* const* inputs, std::span<const int> places) {
    return at(problem_.component(component).equation.boundary, inputs, places);
  }
  /// Sets `values` to that, where the points are not inside.
  void put_boundary(const double* const* inputs, double* values, std::size_t n);

  std::size_t component = kMixture;  // of Y

 private:
  const Problem& problem_;
  Rows rows_;  // t and x of the listed points, and a result
  std::vector<int> places_;
};

}  // namespace levyfbsde::detail
