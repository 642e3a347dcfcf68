// Look-up tables for functions of a scalar state.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "hedges/table_kernels.hpp"
#include "regression/kernels.hpp"

namespace levyfbsde::detail {

/// Several functions of a scalar state, interpolated linearly in single precision. That is enough for hedges
/// and for the driver's arguments, whose errors the valuation corrects.
class Table {
 public:
  enum class Tails : std::uint8_t { sloped, flat };

  Table() = default;
  /// Its cells span the range of `state`, and are shortest in the middle.
  Table(const Scale& state, int cells);

  /// The states at which `set` wants the functions.
  [[nodiscard]] std::vector<double> nodes() const;
  /// Values that are not finite count as 0.
  void set(const double* const* values, std::size_t functions, Tails tails);
  void look_up(const double* x, double* const* out, std::size_t n) const;

 private:
  [[nodiscard]] double node(int i) const;

  TableView view_{};
  std::vector<float> lines_;
  std::vector<double> offsets_;
  std::vector<double> factors_;
};

}  // namespace levyfbsde::detail
