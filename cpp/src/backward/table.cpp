#include "backward/table.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/dispatch.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

Table::Table(const Scale& state, int cells) {
  constexpr double kSpread = 2.5;  // deviations that take half of the cells
  const auto warp = [](double w) { return w / (kSpread + std::abs(w)); };
  const double length = warp(state.high) - warp(state.low);
  view_.centre = state.centre;
  view_.inverse = length > 0 ? state.inverse / kSpread : 0;
  view_.cells = length > 0 ? cells : 1;
  view_.density = static_cast<float>(length > 0 ? cells / length : 2);
  view_.origin = static_cast<float>(-warp(state.low) * view_.density);
}

double Table::node(int i) const {
  const double v = (i - static_cast<double>(view_.origin)) / view_.density;
  return v / (1 - std::abs(v));
}

std::vector<double> Table::nodes() const {
  std::vector<double> states(view_.cells + 1, view_.centre);
  for (int i = 0; i <= view_.cells && view_.inverse > 0; ++i) states[i] += node(i) / view_.inverse;
  return states;
}

void Table::set(const double* const* values, std::size_t functions) {
  constexpr std::size_t kGroup = TableView::kGroup;
  const std::size_t stride = ceil_div(functions, kGroup) * 2 * kGroup;
  view_.functions = functions;
  lines_.resize(view_.cells * stride);
  std::vector<double> w(view_.cells + 1);
  for (int i = 0; i <= view_.cells; ++i) w[i] = node(i);
  for (std::size_t j = 0; j < functions; ++j) {
    const auto value = [&](int i) { return std::isfinite(values[j][i]) ? values[j][i] : 0; };
    const double offset = offsets_.emplace_back(value(view_.cells / 2));
    double& factor = factors_.emplace_back(1e-300);
    for (int i = 0; i <= view_.cells; ++i) factor = std::max(factor, std::abs(value(i) - offset));
    float* line = lines_.data() + (j / kGroup * 2 * kGroup) + (j % kGroup);
    for (int i = 0; i < view_.cells; ++i, line += stride) {
      const double slope = (value(i + 1) - value(i)) / (w[i + 1] - w[i]);
      line[0] = static_cast<float>((value(i) - offset - (slope * w[i])) / factor);
      line[kGroup] = static_cast<float>(slope / factor);
    }
  }
}

void Table::look_up(const double* x, double* const* out, std::size_t n) const {
  TableView view = view_;
  view.lines = lines_.data();
  view.offsets = offsets_.data();
  view.factors = factors_.data();
  kernels<BackwardKernels>().look_up(view, x, out, n);
}

}  // namespace levyfbsde::detail
