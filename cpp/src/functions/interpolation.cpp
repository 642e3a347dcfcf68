#include "functions/interpolation.hpp"

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

using Numbers = std::vector<double>;

void require_knots(const char* name, std::span<const double> knots) {
  require(!knots.empty(), name, " must hold at least one knot, but is empty");
  for (std::size_t i = 0; i < knots.size(); ++i) {
    require(std::isfinite(knots[i]), "the knots must be finite, but ", name, "[", i, "] is ", knots[i],
            ": drop it and its value");
    if (i == 0 || knots[i] > knots[i - 1]) continue;
    require(knots[i] != knots[i - 1], "the knots must differ, but ", name, "[", i - 1, "] and ", name, "[", i,
            "] are both ", knots[i], ": drop one of them");
    require(false, "the knots must rise, but ", name, "[", i, "] = ", knots[i], " comes after ", name, "[",
            i - 1, "] = ", knots[i - 1], ": sort them, and the values with them");
  }
}

/// The spline's slope at each knot, from the widths of the intervals and the slopes of their chords.
Numbers spline_slopes(const Numbers& h, const Numbers& chord) {
  const std::size_t last = h.size();
  if (last == 1) return {chord[0], chord[0]};
  if (last == 2) {
    const double quadratic = (chord[1] - chord[0]) / (h[0] + h[1]);
    return {chord[0] - (quadratic * h[0]), chord[0] + (quadratic * h[0]), chord[1] + (quadratic * h[1])};
  }
  // A tridiagonal system: the second derivative is continuous, and so is the third next to either end.
  Numbers below(last + 1);
  Numbers diagonal(last + 1);
  Numbers above(last + 1);
  Numbers slopes(last + 1);
  const auto end = [&](std::size_t row, std::size_t outer, std::size_t inner) {
    const double both = h[outer] + h[inner];
    diagonal[row] = h[inner];
    (row == 0 ? above : below)[row] = both;
    slopes[row] =
        (((h[outer] + (2 * both)) * h[inner] * chord[outer]) + (h[outer] * h[outer] * chord[inner])) / both;
  };
  end(0, 0, 1);
  end(last, last - 1, last - 2);
  for (std::size_t i = 1; i < last; ++i) {
    below[i] = h[i];
    diagonal[i] = 2 * (h[i - 1] + h[i]);
    above[i] = h[i - 1];
    slopes[i] = 3 * ((h[i] * chord[i - 1]) + (h[i - 1] * chord[i]));
  }
  for (std::size_t i = 1; i <= last; ++i) {
    const double factor = below[i] / diagonal[i - 1];
    diagonal[i] -= factor * above[i - 1];
    slopes[i] -= factor * slopes[i - 1];
  }
  slopes[last] /= diagonal[last];
  for (std::size_t i = last; i-- > 0;) slopes[i] = (slopes[i] - (above[i] * slopes[i + 1])) / diagonal[i];
  return slopes;
}

/// The coefficients of each cell in turn.
Numbers curve_through(const Axis& axis, std::span<const double> y) {
  const auto x = axis.knots();
  const auto order = static_cast<std::size_t>(axis.order());
  Numbers curve(axis.cells() * order);
  curve[0] = y[0];
  for (std::size_t i = 0; i < x.size(); ++i) curve[(i + 1) * order] = y[i];
  if (order == 1 || x.size() == 1) return curve;
  Numbers h;
  Numbers chord;
  for (std::size_t i = 1; i < x.size(); ++i) {
    h.push_back(x[i] - x[i - 1]);
    chord.push_back((y[i] - y[i - 1]) / h.back());
  }
  const Numbers slopes = order == 2 ? chord : spline_slopes(h, chord);
  for (std::size_t i = 0; i < h.size(); ++i) {
    double* piece = &curve[(i + 1) * order];
    piece[1] = slopes[i];
    if (order == 2) continue;
    const double excess = slopes[i] + slopes[i + 1] - (2 * chord[i]);
    piece[2] = (chord[i] - slopes[i] - excess) / h[i];
    piece[3] = excess / (h[i] * h[i]);
  }
  return curve;
}

}  // namespace

PiecewisePtr interpolate(std::span<const double> rows, std::span<const double> columns,
                         std::span<const double> values, std::string_view kind) {
  require(kind == "linear" || kind == "cubic" || kind == "step",
          "kind must be one of 'linear', 'cubic', 'step', got '", kind, "'");
  const int order = kind == "step" ? 1 : (kind == "linear" ? 2 : 4);
  const bool surface = !rows.empty();
  if (surface) require_knots("x[0]", rows);
  require_knots(surface ? "x[1]" : "x", columns);
  const std::size_t height = std::max<std::size_t>(rows.size(), 1);
  const std::size_t width = columns.size();
  require(values.size() == height * width, "values must hold ", height * width,
          " numbers, one for each knot, got ", values.size());
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (order == 1 ? !std::isnan(values[i]) : std::isfinite(values[i])) continue;
    require(false, "values must be finite, but values[", surface ? text(i / width, ", ") : "", i % width,
            "] is ", values[i], ": fill the gap, or drop its knot");
  }
  Axis a(rows, surface ? order : 1);
  Axis b(columns, order);
  std::vector<Numbers> curves(height);
  for (std::size_t i = 0; i < height; ++i) curves[i] = curve_through(b, values.subspan(i * width, width));
  // A surface interpolates each coefficient of its rows in turn.
  const std::size_t count = curves[0].size();
  Numbers coefficients(a.cells() * a.order() * count);
  Numbers across(height);
  for (std::size_t j = 0; j < count; ++j) {
    for (std::size_t i = 0; i < height; ++i) across[i] = curves[i][j];
    const Numbers curve = curve_through(a, across);
    for (std::size_t i = 0; i < curve.size(); ++i) coefficients[(i * count) + j] = curve[i];
  }
  return std::make_shared<Piecewise>(std::move(a), std::move(b), std::move(coefficients));
}

}  // namespace levyfbsde::detail
