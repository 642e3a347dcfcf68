#include "kernels/piecewise.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <functional>
#include <limits>
#include <utility>

#include "kernels/dispatch.hpp"
#include "kernels/tape.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

namespace {

template <int kOrder>
double polynomial_at(const double* coefficients, double u) {
  if constexpr (kOrder == 1) return std::isnan(u) ? u : coefficients[0];
  double value = coefficients[kOrder - 1];
  for (int power = kOrder - 2; power >= 0; --power) value = (value * u) + coefficients[power];
  return value;
}

/// The `count` coefficients in b from those of `cell` on, at one value of a.
void fix_first(const Piecewise& table, Axis::Place a, std::size_t cell, std::size_t count, double* out) {
  const int highest = table.axis(0).order() - 1;
  std::copy_n(table.polynomial(a.cell, highest, cell), count, out);
  for (int power = highest - 1; power >= 0; --power) {
    const double* lower = table.polynomial(a.cell, power, cell);
    for (std::size_t i = 0; i < count; ++i) out[i] = (out[i] * a.distance) + lower[i];
  }
  if (std::isnan(a.distance)) std::fill_n(out, count, a.distance);
}

/// Where each point of a chunk lies on an axis.
struct Places {
  Places(const Axis& axis, Column x, std::size_t n) {
    axis.locate(x.data, x.mask == 0 ? 1 : n, cells.data(), distances.data());
    if (x.mask != 0) return;
    std::fill_n(cells.data(), n, cells[0]);
    std::fill_n(distances.data(), n, distances[0]);
  }

  std::array<std::int32_t, kTapeChunk> cells;
  std::array<double, kTapeChunk> distances;
};

template <int kOrder>
void evaluate_order(const Piecewise& table, Column a, Column b, double* out, std::size_t n) {
  const Places second(table.axis(1), b, n);
  const auto along = [&](const double* coefficients) {
#pragma GCC unroll 4
    for (std::size_t p = 0; p < n; ++p)
      out[p] = polynomial_at<kOrder>(coefficients + (std::ptrdiff_t{kOrder} * second.cells[p]),
                                     second.distances[p]);
  };
  if (table.axis(0).cells() == 1) return along(table.polynomial(0, 0, 0));
  // Paths mostly share their time, and then a surface is a curve. Both ways round alike.
  const std::size_t count = table.axis(1).cells() * kOrder;
  std::array<double, 4 * kTapeChunk> curve;
  if (count <= 4 * n && (a.mask == 0 || std::memcmp(a.data, a.data + 1, (n - 1) * sizeof(double)) == 0)) {
    fix_first(table, table.axis(0).locate(a.data[0]), 0, count, curve.data());
    return along(curve.data());
  }
  const Places first(table.axis(0), a, n);
  for (std::size_t p = 0; p < n; ++p) {
    fix_first(table, {static_cast<std::size_t>(first.cells[p]), first.distances[p]}, second.cells[p], kOrder,
              curve.data());
    out[p] = polynomial_at<kOrder>(curve.data(), second.distances[p]);
  }
}

/// The coefficients along one axis, at the origin of a cell of the other.
std::vector<double> section(const Piecewise& table, int axis, std::size_t other) {
  std::vector<double> curve;
  for (std::size_t cell = 0; cell < table.axis(axis).cells(); ++cell) {
    for (int p = 0; p < table.axis(axis).order(); ++p)
      curve.push_back(axis == 0 ? *table.polynomial(cell, p, other) : table.polynomial(other, 0, cell)[p]);
  }
  return curve;
}

/// By how much a curve's value and slope change at a knot; 0 where rounding explains it.
std::pair<double, double> changes_at(const Axis& axis, const std::vector<double>& curve, std::size_t knot) {
  constexpr double kRounding = 1e-12;
  const int order = axis.order();
  const double* before = &curve[knot * order];
  const double* after = before + order;
  const double width = axis.origin(knot + 1) - axis.origin(knot);
  if (order == 1) return {before[0] == after[0] ? 0 : 1, 0};
  double value = 0;
  double slope = 0;
  double size = 0;
  for (int power = order - 1; power >= 0; --power) {
    slope = (slope * width) + value;
    value = (value * width) + before[power];
    size = (size * width) + std::abs(before[power]);
  }
  const auto material = [](double change, double scale) {
    return std::abs(change) <= kRounding * scale ? 0 : change;
  };
  return {material(after[0] - value, size), material(after[1] - slope, width > 0 ? size / width : 0)};
}

/// Whether the curvature that a kink stands for is in line with its neighbours'.
bool follows_curve(const Axis& axis, const std::vector<double>& kinks, std::size_t knot) {
  constexpr std::size_t kFewKnots = 128;  // so many steps cost little
  constexpr double kInLine = 0.05;        // a sine with 16 knots to a period passes
  const auto knots = axis.knots();
  if (knots.size() <= kFewKnots || knot < 2 || knot + 2 >= knots.size()) return false;
  const auto curvature = [&](std::size_t k) { return kinks[k] / (knots[k + 1] - knots[k - 1]); };
  const double left = curvature(knot - 1);
  const double right = curvature(knot + 1);
  return std::abs(left - (2 * curvature(knot)) + right) <=
         kInLine * (std::abs(left) + (2 * std::abs(curvature(knot))) + std::abs(right));
}

}  // namespace

Axis::Axis(std::span<const double> knots, int order) : order_(order), edges_{knots.empty() ? 0 : knots[0]} {
  constexpr std::size_t kBucketsPerKnot = 16;  // so that uneven knots seldom share one
  constexpr std::size_t kMostBuckets = 1U << 18U;
  require(order >= 1 && order <= kHighestOrder, "a table cannot have the order ", order);
  require(knots.empty() || (std::isfinite(knots.back() - knots.front()) &&
                            std::ranges::adjacent_find(knots, std::not_fn(std::less())) == knots.end()),
          "a table's knots must rise, and span a finite range");
  edges_.insert(edges_.end(), knots.begin(), knots.end());
  edges_.push_back(std::numeric_limits<double>::quiet_NaN());
  const std::size_t buckets = std::min(kBucketsPerKnot * knots.size(), kMostBuckets);
  density_ = static_cast<double>(buckets) / (edges_[knots.size()] - edges_[0]);
  if (!std::isfinite(density_)) density_ = 0;
  before_.resize(buckets + 2);
  for (const double knot : knots) ++before_[static_cast<std::int32_t>((knot - edges_[0]) * density_) + 1];
  for (std::size_t i = 1; i < before_.size(); ++i) before_[i] += before_[i - 1];
}

// Short loops keep more points in flight than one long one.
void Axis::locate(const double* x, std::size_t n, std::int32_t* cells, double* distances) const {
  const std::size_t done =
      kernels<TapeKernels>().locate(knots().data(), knots().size(), x, n, cells, distances);
  x += done, cells += done, distances += done, n -= done;
  const double* edges = edges_.data();
  const std::int32_t* before = before_.data();
  const double first = edges[0];
  const double last = edges[this->cells() - 1];
  const double density = density_;
  for (std::size_t p = 0; p < n; ++p) {
    const double above = x[p] > first ? x[p] : first;  // the first knot for NaN
    distances[p] = above < last ? above : last;
  }
  for (std::size_t p = 0; p < n; ++p) cells[p] = static_cast<std::int32_t>((distances[p] - first) * density);
  for (std::size_t p = 0; p < n; ++p) {
    const double value = x[p];
    std::ptrdiff_t cell = before[cells[p]];
    cell += value >= edges[cell + 1] ? 1 : 0;
    if (value >= edges[cell + 1] || std::isnan(value)) [[unlikely]] {
      cell = std::ranges::upper_bound(knots(), value) - knots().begin();
      if (std::isnan(value)) distances[p] = value;
    }
    cells[p] = static_cast<std::int32_t>(cell);
    distances[p] -= edges[cell];
  }
}

Axis::Place Axis::locate(double x) const {
  std::int32_t cell = 0;
  double distance = 0;
  locate(&x, 1, &cell, &distance);
  return {static_cast<std::size_t>(cell), distance};
}

Piecewise::Piecewise(Axis a, Axis b, std::vector<double> coefficients)
    : axes_{std::move(a), std::move(b)}, coefficients_(std::move(coefficients)) {}

PiecewisePtr Piecewise::read(std::span<const double> numbers) {
  const auto take = [&](double count) {
    require(count >= 0 && count <= static_cast<double>(numbers.size()) && count == std::floor(count),
            "a table is cut short");
    const auto length = static_cast<std::size_t>(count);
    return std::exchange(numbers, numbers.subspan(length)).first(length);
  };
  const auto sizes = take(4);
  const auto axis = [&](double knots, double order) {
    return Axis(take(knots), order >= 1 && order <= Axis::kHighestOrder && (knots > 0 || order == 1)
                                 ? static_cast<int>(order)
                                 : 0);
  };
  Axis a = axis(sizes[0], sizes[1]);
  Axis b = axis(sizes[2], sizes[3]);
  const auto coefficients = take((sizes[0] + 1) * a.order() * (sizes[2] + 1) * b.order());
  return std::make_shared<Piecewise>(std::move(a), std::move(b),
                                     std::vector(coefficients.begin(), coefficients.end()));
}

void Piecewise::write(std::vector<double>& numbers) const {
  for (const Axis& axis : axes_)
    numbers.insert(numbers.end(),
                   {static_cast<double>(axis.knots().size()), static_cast<double>(axis.order())});
  for (const Axis& axis : axes_) numbers.insert(numbers.end(), axis.knots().begin(), axis.knots().end());
  numbers.insert(numbers.end(), coefficients_.begin(), coefficients_.end());
}

// The address, which needs no register of tables and so no lock. Over the alignment it fits a double.
double Piecewise::handle() const {
  const std::uintptr_t number = reinterpret_cast<std::uintptr_t>(this) / alignof(Piecewise);
  return static_cast<double>(number);
}

const Piecewise& Piecewise::at(double handle) {
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  return *reinterpret_cast<const Piecewise*>(static_cast<std::uintptr_t>(handle) * alignof(Piecewise));
}

bool Piecewise::operator==(const Piecewise& other) const {
  const auto same = [](const Axis& a, const Axis& b) {
    return a.order() == b.order() && std::ranges::equal(a.knots(), b.knots());
  };
  return this == &other || (std::ranges::equal(axes_, other.axes_, same) &&
                            std::memcmp(coefficients_.data(), other.coefficients_.data(),
                                        coefficients_.size() * sizeof(double)) == 0);
}

double Piecewise::operator()(double a, double b) const {
  double value = 0;
  evaluate_table(*this, {&a, 0}, {&b, 0}, &value, 1);
  return value;
}

const PiecewisePtr& Piecewise::derivative(int axis) const {
  return derivatives_[axis].get([&]() -> PiecewisePtr {
    const int first = axis == 0 ? 1 : 0;  // the lowest powers that survive
    const int second = 1 - first;
    std::vector<double> slopes;
    for (std::size_t i = 0; i < axes_[0].cells(); ++i) {
      for (int p = first; p < axes_[0].order(); ++p) {
        for (std::size_t j = 0; j < axes_[1].cells(); ++j) {
          for (int q = second; q < axes_[1].order(); ++q)
            slopes.push_back((axis == 0 ? p : q) * polynomial(i, p, j)[q]);
        }
      }
    }
    if (slopes.empty()) return nullptr;
    return std::make_shared<Piecewise>(Axis(axes_[0].knots(), axes_[0].order() - first),
                                       Axis(axes_[1].knots(), axes_[1].order() - second), std::move(slopes));
  });
}

const Piecewise::Corners& Piecewise::corners(int axis) const {
  return corners_[axis].get([&] {
    const auto knots = axes_[axis].knots();
    std::vector<bool> steps(knots.size());
    std::vector<bool> sharp(knots.size());
    std::vector<double> kinks(knots.size());
    for (std::size_t other = 0; other < axes_[1 - axis].cells(); ++other) {
      const std::vector<double> curve = section(*this, axis, other);
      for (std::size_t k = 0; k < knots.size(); ++k) {
        const auto [step, kink] = changes_at(axes_[axis], curve, k);
        steps[k] = steps[k] || step != 0;
        kinks[k] = kink;
      }
      for (std::size_t k = 0; k < knots.size(); ++k)
        sharp[k] = sharp[k] || (kinks[k] != 0 && !follows_curve(axes_[axis], kinks, k));
    }
    Corners found;
    for (std::size_t k = 0; k < knots.size(); ++k) {
      if (steps[k] || sharp[k]) (steps[k] ? found.steps : found.kinks).push_back(knots[k]);
    }
    return found;
  });
}

void evaluate_table(const Piecewise& table, Column a, Column b, double* out, std::size_t n) {
  constexpr std::array kByOrder{evaluate_order<1>, evaluate_order<2>, evaluate_order<3>, evaluate_order<4>};
  kByOrder[table.axis(1).order() - 1](table, a, b, out, n);
}

}  // namespace levyfbsde::detail
