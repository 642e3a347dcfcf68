#include "hedges/table.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/dispatch.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

std::array<double, 3> centring(double left, double right) {
  const double share = std::min(left, right) * std::min(left, right) / (6 * (left + right));
  return {-share / left, 1 + (share / left) + (share / right), -share / right};
}

StateTable::StateTable(const Scale& state, int cells) {
  constexpr double kSpread = 2.5;  // deviations that take half of the cells
  const auto warp = [](double w) { return w / (kSpread + std::abs(w)); };
  const double length = warp(state.high) - warp(state.low);
  view_.centre = state.centre;
  view_.inverse = length > 0 ? state.inverse / kSpread : 0;
  view_.cells = 2 + (length > 0 ? cells : 1);  // with one for each tail
  view_.density = static_cast<float>(length > 0 ? cells / length : 2);
  view_.origin = static_cast<float>(1 - (warp(state.low) * view_.density));
  for (int i = 1; i < view_.cells; ++i) {
    const double v = (i - static_cast<double>(view_.origin)) / view_.density;
    nodes_.push_back(v / (1 - std::abs(v)));
    if (i > 1) per_width_.push_back(1 / (nodes_[i - 1] - nodes_[i - 2]));
  }
}

std::vector<double> StateTable::nodes(Interval bounds) const {
  std::vector<double> states(nodes_.size(), view_.centre);
  for (std::size_t i = 0; i < states.size() && view_.inverse > 0; ++i)
    states[i] = bounds.clamp(view_.centre + (nodes_[i] / view_.inverse));
  return states;
}

void StateTable::set(const double* const* values, std::size_t functions, std::size_t smooth) {
  constexpr std::size_t kGroup = TableView::kGroup;
  const std::size_t stride = ceil_div(functions, kGroup) * 2 * kGroup;
  view_.functions = functions;
  lines_.resize(view_.cells * stride);
  const int last = view_.cells - 2;
  const std::vector<double>& w = nodes_;
  std::vector<std::array<double, 3>> weights(w.size(), {0, 1, 0});
  for (int i = 1; i < last && smooth > 0; ++i) weights[i] = centring(w[i] - w[i - 1], w[i + 1] - w[i]);
  std::vector<double> given(w.size() + 2);
  std::vector<double> own(w.size());
  for (std::size_t j = 0; j < functions; ++j) {
    const bool flat = j >= smooth;
    for (int i = 0; i <= last; ++i) own[i] = given[i + 1] = std::isfinite(values[j][i]) ? values[j][i] : 0;
    for (int i = 1; i < last && !flat; ++i)
      own[i] += (weights[i][0] * (given[i] - own[i])) + (weights[i][2] * (given[i + 2] - own[i]));
    const auto value = [&](int i) { return own[i]; };
    const double offset = offsets_.emplace_back(value(last / 2));
    double& factor = factors_.emplace_back(1e-300);
    for (int i = 0; i <= last; ++i) factor = std::max(factor, std::abs(value(i) - offset));
    float* line = lines_.data() + (j / kGroup * 2 * kGroup) + (j % kGroup);
    const auto join = [&](int a, int b) {
      const double slope = a == b ? 0 : (value(b) - value(a)) / (w[b] - w[a]);
      line[0] = static_cast<float>((value(a) - offset - (slope * w[a])) / factor);
      line[kGroup] = static_cast<float>(slope / factor);
      line += stride;
    };
    // Sloped tails follow long secants, since the end cells' own slopes are the noisiest.
    join(0, flat ? 0 : (last + 3) / 4);
    for (int i = 0; i < last; ++i) join(i, i + 1);
    join(last, flat ? last : 3 * last / 4);
  }
}

void StateTable::look_up(const double* x, double* const* out, std::size_t n) const {
  TableView view = view_;
  view.lines = lines_.data();
  view.offsets = offsets_.data();
  view.factors = factors_.data();
  kernels<TableKernels>().look_up(view, x, out, n);
}

}  // namespace levyfbsde::detail
