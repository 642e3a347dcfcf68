#include "forward/flows/integral_table.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <iterator>
#include <memory>
#include <utility>

#include "kernels/piecewise.hpp"

namespace levyfbsde::detail {
namespace {

using TableEntries = std::vector<TableEntry>;

struct TableCell {
  double first;
  double width;
  std::array<TableEntries, 4> knots;  // evenly spaced, from end to end

  /// The cubic's coefficients, in the distance from `first`.
  [[nodiscard]] std::array<double, 4> cubic(std::size_t output) const {
    const double h = width / 3;
    const auto y = [&](int i) { return knots[i][output].value; };
    const double second = y(2) - (2 * y(1)) + y(0);
    const double third = y(3) - (3 * (y(2) - y(1))) - y(0);
    return {y(0), (y(1) - y(0) - (second / 2) + (third / 3)) / h, (second - third) / (2 * h * h),
            third / (6 * h * h * h)};
  }

  [[nodiscard]] bool agrees(const TableEntries& entries, double distance) const {
    for (std::size_t o = 0; o < entries.size(); ++o) {
      const auto [a, b, c, d] = cubic(o);
      const double value = a + (distance * (b + (distance * (c + (distance * d)))));
      if (!(std::abs(value - entries[o].value) <= entries[o].allowed)) return false;
    }
    return true;
  }
};

}  // namespace

std::optional<Expressions> integral_table(Composer& composer, const Expression& argument, double centre,
                                          double spread,
                                          const std::function<TableEntries(double)>& functions) {
  constexpr int kCells = 32;  // on each side at first, which are shortest near the centre
  constexpr double kReach = 16;
  constexpr double kShortest = 1e-9;  // at a step
  constexpr std::size_t kMostCells = 2048;
  bool finite = true;
  // Over cosh u, so that the values stay bounded if they grow like the argument.
  const auto at = [&](double u) {
    TableEntries entries = functions(centre + (spread * std::sinh(u)));
    for (TableEntry& entry : entries) {
      entry = {entry.value / std::cosh(u), entry.allowed / std::cosh(u)};
      finite = finite && std::isfinite(entry.value);
    }
    return entries;
  };
  const auto edge = [](int k) { return kReach * k * std::abs(k) / (kCells * kCells); };
  std::vector<TableCell> open;  // the leftmost is last
  for (int k = kCells; k > -kCells && finite; --k) {
    const double first = edge(k - 1);
    const double h = (edge(k) - first) / 3;
    open.push_back(
        {first,
         3 * h,
         {at(first), at(first + h), at(first + (2 * h)), open.empty() ? at(edge(k)) : open.back().knots[0]}});
  }
  std::vector<TableCell> cells;
  while (!open.empty()) {
    if (!finite || cells.size() > kMostCells) return std::nullopt;
    const TableCell cell = std::move(open.back());
    open.pop_back();
    const auto& [first, width, knots] = cell;
    const std::array between{at(first + (width / 6)), at(first + (width / 2)), at(first + (5 * width / 6))};
    const bool done =
        width < kShortest || (cell.agrees(between[0], width / 6) && cell.agrees(between[1], width / 2) &&
                              cell.agrees(between[2], 5 * width / 6));
    TableCell left{first, width / 2, {knots[0], between[0], knots[1], between[1]}};
    TableCell right{first + (width / 2), width / 2, {between[1], knots[2], between[2], knots[3]}};
    if (!done) std::swap(left, right);
    (done ? cells : open).insert((done ? cells : open).end(), {std::move(left), std::move(right)});
  }
  if (!finite) return std::nullopt;
  std::vector<double> edges = transformed(cells, [](const TableCell& cell) { return cell.first; });
  edges.push_back(kReach);
  const Expression z = (argument - centre) / spread;
  const Expression cosh = sqrt((z * z) + 1.0);
  const int u = composer.node(apply(Op::copysign, apply(Op::log, apply(Op::absolute, z) + cosh), z));
  Expressions tables;
  for (std::size_t o = 0; o < cells[0].knots[0].size(); ++o) {
    std::vector<double> coefficients{cells[0].knots[0][o].value, 0, 0, 0};
    for (const TableCell& cell : cells) std::ranges::copy(cell.cubic(o), std::back_inserter(coefficients));
    coefficients.insert(coefficients.end(), {cells.back().knots[3][o].value, 0, 0, 0});
    const auto table = std::make_shared<Piecewise>(Axis({}, 1), Axis(edges, 4), std::move(coefficients));
    tables.push_back(Expression(&composer, composer.graph.add(*table, composer.graph.constant(0), u)) * cosh);
  }
  return tables;
}

}  // namespace levyfbsde::detail
