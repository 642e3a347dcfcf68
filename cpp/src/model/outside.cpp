#include "model/outside.hpp"

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

Outside::Outside(const Problem& problem, std::size_t width)
    : problem_(problem), rows_(problem.dynamics.clearance ? 2 + problem.dimension() : 0, width) {}

std::span<const int> Outside::find(const double* const* inputs, std::size_t n) {
  double* clearance = rows_[rows_.size() - 1];
  problem_.dynamics.clearance->evaluate(inputs, &clearance, n);
  places_.resize(n + 1);
  std::size_t count = 0;
  for (std::size_t p = 0; p < n; ++p) {
    places_[count] = static_cast<int>(p);
    count += static_cast<std::size_t>(clearance[p] <= 0);
  }
  return std::span(places_).first(count);
}

const double* Outside::at(const FunctionPtr& function, const double* const* inputs,
                          std::span<const int> places) {
  const std::size_t n = places.size();
  double* values = rows_[rows_.size() - 1];
  if (!function || n == 0) {
    fill(values, n, 0);
    return values;
  }
  for (std::size_t i = 0; i + 1 < rows_.size(); ++i) {
    for (std::size_t j = 0; j < n; ++j) rows_[i][j] = inputs[i][places[j]];
  }
  function->evaluate(rows_.from(), &values, n);
  return values;
}

void Outside::put_boundary(const double* const* inputs, double* values, std::size_t n) {
  const std::span<const int> places = find(inputs, n);
  const double* found = boundary(inputs, places);
  for (std::size_t j = 0; j < places.size(); ++j) values[places[j]] = found[j];
}

}  // namespace levyfbsde::detail
