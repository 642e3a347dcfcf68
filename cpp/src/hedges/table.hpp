// Look-up tables for functions of a scalar state.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <vector>

#include "functions/interval.hpp"
#include "hedges/table_kernels.hpp"
#include "regression/kernels.hpp"

namespace levyfbsde::detail {

/// A point between two nodes: the first of them, and the share of the way to the second.
struct Between {
  int node;
  float share;
};

/// The weights of a node and its neighbours at these distances, in a value from which straight pieces err by
/// 0 on average.
std::array<double, 3> centring(double left, double right);

/// Several functions of a scalar state, interpolated linearly in single precision. That is enough for hedges
/// and for the driver's arguments, whose errors the valuation corrects.
class StateTable {
 public:
  StateTable() = default;
  /// Its cells span the range of `state`, and are shortest in the middle.
  StateTable(const Scale& state, int cells);

  /// The states at which `set` wants the functions.
  [[nodiscard]] std::vector<double> nodes(Interval bounds) const;
  /// The first `smooth` functions are centred, and go on as straight lines. The others keep their values at
  /// the nodes, and are flat beyond them. Values that are not finite count as 0.
  void set(const double* const* values, std::size_t functions, std::size_t smooth);
  /// An output may be x itself, if it is the only one.
  void look_up(const double* x, double* const* out, std::size_t n) const;
  /// As a flat function sees it.
  [[nodiscard]] Between place(double x) const {
    const double w = (x - view_.centre) * view_.inverse;
    const double cell = view_.origin - 1 + (view_.density * w / (1 + std::abs(w)));
    const int i = static_cast<int>(std::min<double>(view_.cells - 3, std::max(0.0, cell)));
    return {i, static_cast<float>(std::min(1.0, std::max(0.0, (w - nodes_[i]) * per_width_[i])))};
  }

 private:
  TableView view_{};
  std::vector<double> nodes_;  // in w
  std::vector<double> per_width_;
  std::vector<float> lines_;
  std::vector<double> offsets_;
  std::vector<double> factors_;
};

}  // namespace levyfbsde::detail
