#include "regression/smooth.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>

#include "kernels/row_math.hpp"
#include "numerics/linear_algebra.hpp"

namespace levyfbsde::detail {
namespace {

using Cubic = std::array<double, 4>;

/// Weights, in points, that decide what the data leave open. They were raised until fits of skewed states
/// stayed stable; a single feature has no empty corners, and needs less.
struct Penalties {
  double bend;    // of each interval's squared second derivative
  double corner;  // of the greatest square in the box, for each monomial beyond the second degree
};
constexpr Penalties kOneFeature{1e-3, 2e-3};
constexpr Penalties kSeveralFeatures{1, 3e-2};

constexpr int kEach = 3;  // collocation_points in an interval

const RegressionKernels& regression() { return kernels<RegressionKernels>(); }

/// The Cox-de Boor recursion, on polynomials in the distance from knots[interval].
std::array<Cubic, 4> b_splines(const std::vector<double>& knots, int interval) {
  const auto knot = [&](int i) {
    return knots[std::clamp<int>(i, 0, std::ssize(knots) - 1)] - knots[interval];
  };
  std::array<Cubic, 4> splines{{{1, 0, 0, 0}}};
  for (int degree = 1; degree <= 3; ++degree) {
    std::array<Cubic, 4> raised{};
    for (int j = 0; j < degree; ++j) {
      const double left = knot(interval + j + 1 - degree);
      const double right = knot(interval + j + 1);
      for (int power = 0; power < degree; ++power) {
        const double term = splines[j][power] / (right - left);
        raised[j][power] += right * term;
        raised[j][power + 1] -= term;
        raised[j + 1][power] -= left * term;
        raised[j + 1][power + 1] += term;
      }
    }
    splines = raised;
  }
  return splines;
}

double value_at(const Cubic& c, double t) { return c[0] + (t * (c[1] + (t * (c[2] + (t * c[3]))))); }

}  // namespace

SmoothSpace::SmoothSpace(MonomialsPtr monomials, std::vector<Scale> scales, std::vector<Spline> splines)
    : monomials_(std::move(monomials)),
      scales_(std::move(scales)),
      splines_(std::move(splines)),
      columns_(monomials_->size()) {
  for (const Spline& spline : splines_) add_cells(spline.knots);
}

void SmoothSpace::add_cells(const std::vector<double>& knots) {
  const std::size_t intervals = knots.size() - 1;
  const auto add_tangents = [&](Cell cell, double t) {
    for (Cubic& c : cell.cubics) c = {value_at(c, t), c[1] + (t * ((2 * c[2]) + (3 * t * c[3]))), 0, 0};
    cells_.push_back(cell);
  };
  add_tangents({columns_, b_splines(knots, 0)}, 0);
  for (std::size_t i = 0; i < intervals; ++i)
    cells_.push_back({columns_ + i, b_splines(knots, static_cast<int>(i))});
  add_tangents(cells_.back(), knots[intervals] - knots[intervals - 1]);
  columns_ += intervals + 3;
}

std::vector<double> SmoothSpace::collocation_points() const {
  if (!banded() || scales_.size() > 1) return {};
  const std::vector<double>& knots = splines_[0].knots;
  std::vector<double> points{knots[0]};
  for (std::size_t i = 1; i < knots.size(); ++i) {
    for (int j = 1; j <= kEach; ++j) points.push_back(knots[i - 1] + ((knots[i] - knots[i - 1]) * j / kEach));
  }
  for (double& point : points) point = scales_[0].centre + (point / scales_[0].inverse);
  return points;
}

/// A penalty λ ∫ y''² smooths over the width (λ / density)^(1/4).
void SmoothSpace::penalise_curvature(Moments& moments, const double* slopes, const double* stiffness) const {
  const std::vector<double>& knots = splines_[0].knots;
  const double inverse = scales_[0].inverse;
  for (std::size_t cell = 1; cell < knots.size(); ++cell) {
    const double length = (knots[cell] - knots[cell - 1]) / kEach;
    double* sums = moments.sums.data() + (cell * moments.stride());
    const double density = (sums[0] + 1) / (kEach * length);
    for (int j = 0; j < kEach; ++j, ++slopes, ++stiffness) {
      const double width = std::cbrt(*stiffness * inverse * inverse / density);
      const double weight = density * length * width * width * width * width;
      const double bend = (slopes[1] - slopes[0]) / (inverse * length);
      if (!std::isfinite(weight * bend)) continue;
      // The second derivatives of 1, t, t² and t³, and then the response.
      const std::array row{0.0, 0.0, 2.0, 6 * (j + 0.5) * length, bend};
      for (std::size_t a = 2; a < row.size(); ++a) {
        for (std::size_t b = 2; b < 4; ++b) sums[(4 * a) + b] += weight * row[a] * row[b];
      }
    }
  }
}

std::size_t SmoothSpace::length() const { return monomials_->size() + (4 * cells_.size()); }

void SmoothSpace::write(Writer& writer) const {
  writer.number(Kind::smooth);
  for (const Scale& scale : scales_) {
    for (const double value : {scale.centre, scale.inverse, scale.low, scale.high}) writer.number(value);
  }
  writer.number(splines_.size());
  for (const Spline& spline : splines_) {
    writer.number(spline.feature);
    writer.list(spline.knots);
  }
}

SpacePtr SmoothSpace::read(MonomialsPtr monomials, Reader& reader) {
  std::vector<Scale> scales(monomials->features());
  for (Scale& scale : scales) scale = {reader.real(), reader.real(), reader.real(), reader.real()};
  std::vector<Spline> splines(reader.length());
  for (Spline& spline : splines) {
    spline = {reader.whole(scales.size() - 1), reader.reals()};
    Reader::expect(spline.knots.size() >= 2 &&
                   std::ranges::adjacent_find(spline.knots, std::greater_equal{}) == spline.knots.end());
  }
  return std::make_shared<SmoothSpace>(std::move(monomials), std::move(scales), std::move(splines));
}

void SmoothSpace::locate(const Spline& spline, const double* const* u, int* cell, double* offset,
                         std::size_t n) const {
  regression().locate(spline.knots.data(), spline.knots.size(), scales_[spline.feature], u[spline.feature],
                      cell, offset, n);
}

void SmoothSpace::evaluate(const Coefficients& function, const double* const* u, double* value,
                           double* const* gradient, std::size_t n, Workspace& workspace) const {
  if (monomials_->size() > 1) {
    regression().polynomial(monomials_->view(scales_.data()), function.data(), u, value, gradient,
                            workspace.flat(kPad * (monomials_->size() + (2 * scales_.size()))), n);
  } else {
    fill(value, n, function[0]);
    for (std::size_t f = 0; gradient != nullptr && f < scales_.size(); ++f) fill(gradient[f], n, 0);
  }
  const double* pieces = function.data() + monomials_->size();
  double* offset = workspace.rows(1)[0];
  for (const Spline& spline : splines_) {
    locate(spline, u, workspace.cells(), offset, n);
    regression().add_cubics(pieces, workspace.cells(), offset, scales_[spline.feature].inverse, value,
                            gradient != nullptr ? gradient[spline.feature] : nullptr, n);
    pieces += 4 * (spline.knots.size() + 1);
  }
}

Moments SmoothSpace::moments(std::size_t responses) const {
  return banded() ? Moments(cells_.size(), 4, responses) : Moments(1, columns_, responses);
}

/// A row for each column. Points outside the polynomial's box are left out: a few would outweigh all others.
double* const* SmoothSpace::design(const double* const* u, std::size_t n, Workspace& workspace) const {
  double* const* rows = workspace.rows(columns_ + scales_.size() + 1);
  double* const* w = rows + columns_;
  double* kept = rows[0];
  fill(kept, n, 1);
  for (std::size_t f = 0; f < scales_.size(); ++f) {
    const auto [centre, inverse, low, high] = scales_[f];
    double* row = w[f];
    combine(row, n, {{inverse, u[f]}}, -centre * inverse);
    for (std::size_t p = 0; !monomials_->linear() && p < n; ++p)
      kept[p] = row[p] < low || row[p] > high ? 0 : kept[p];
  }
  for (std::size_t m = 1; m < monomials_->size(); ++m) {
    combine(rows[m], n, {{1, rows[(*monomials_)[m].parent], w[(*monomials_)[m].feature]}});
  }
  for (std::size_t j = monomials_->size(); j < columns_; ++j) fill(rows[j], n, 0);
  const Cell* cells = cells_.data();
  double* offset = w[scales_.size()];
  for (const Spline& spline : splines_) {
    locate(spline, u, workspace.cells(), offset, n);
    for (std::size_t p = 0; p < n; ++p) {
      const Cell& cell = cells[workspace.cells()[p]];
      for (std::size_t j = 0; j < 4; ++j)
        rows[cell.first + j][p] = kept[p] * value_at(cell.cubics[j], offset[p]);
    }
    cells += spline.knots.size() + 1;
  }
  return rows;
}

void SmoothSpace::accumulate(const double* const* u, const double* const* responses, bool gram, std::size_t n,
                             Moments& moments, Workspace& workspace) const {
  const std::size_t width = moments.width;
  double* const* rows = banded() ? workspace.rows(4) : design(u, n, workspace);
  auto& left = workspace.pointers;
  left.assign(rows, rows + (gram ? width : 0));
  left.insert(left.end(), responses, responses + moments.responses);
  double* out = moments.sums.data() + (gram ? 0 : width * width);
  if (!banded()) return arithmetic().add_products(left.data(), left.size(), rows, width, gram, out, width, n);
  locate(splines_[0], u, workspace.cells(), rows[1], n);
  if (gram) {
    fill(rows[0], n, 1);
    for (int power = 2; power < 4; ++power) combine(rows[power], n, {{1, rows[power - 1], rows[1]}});
  }
  regression().add_cubic_moments(left.data(), left.size(), workspace.cells(), rows[1], out, moments.stride(),
                                 n);
}

std::vector<double> SmoothSpace::assemble(const Moments& moments, std::size_t count) const {
  if (!banded()) return {moments.row(0, 0), moments.row(0, columns_ + count)};
  std::vector<double> system((columns_ + count) * columns_);
  for (std::size_t c = 0; c < cells_.size(); ++c) {
    const auto& [first, cubics] = cells_[c];
    for (std::size_t j = 0; j < 4; ++j) {
      const auto against = [&, &cubic = cubics[j]](std::size_t row) {
        const double* sums = moments.row(c, row);
        // A tail has no square or cube, whose sums may have overflowed.
        return (cubic[0] * sums[0]) + (cubic[1] * sums[1]) +
               (cubic[2] == 0 && cubic[3] == 0 ? 0 : (cubic[2] * sums[2]) + (cubic[3] * sums[3]));
      };
      for (std::size_t i = j; i < 4; ++i) {
        for (std::size_t power = 0; power < 4; ++power) {
          if (cubics[i][power] != 0)
            system[((first + i) * columns_) + first + j] += cubics[i][power] * against(power);
        }
      }
      for (std::size_t r = 0; r < count; ++r)
        system[((columns_ + r) * columns_) + first + j] += against(4 + r);
    }
  }
  return system;
}

void SmoothSpace::penalise(std::vector<double>& system) const {
  const auto [bend, corner] = scales_.size() == 1 ? kOneFeature : kSeveralFeatures;
  std::vector<double> greatest(monomials_->size(), 1);
  for (std::size_t m = 1; m < monomials_->size(); ++m) {
    const auto [parent, f] = (*monomials_)[m];
    greatest[m] = greatest[parent] * std::max(scales_[f].high, -scales_[f].low);
    if ((*monomials_)[parent].parent != 0) system[(m * columns_) + m] += corner * greatest[m] * greatest[m];
  }
  const Cell* cell = cells_.data();
  for (const Spline& spline : splines_) {
    for (std::size_t k = 1; k < spline.knots.size(); ++k) {
      const auto& [first, c] = cell[k];
      const double h = spline.knots[k] - spline.knots[k - 1];
      for (std::size_t i = 0; i < 4; ++i) {
        for (std::size_t j = 0; j <= i; ++j) {
          const double mean = (4 * c[i][2] * c[j][2]) +
                              (6 * h * ((c[i][2] * c[j][3]) + (c[i][3] * c[j][2]))) +
                              (12 * h * h * c[i][3] * c[j][3]);
          system[((first + i) * columns_) + first + j] += bend * h * h * h * h * mean;
        }
      }
    }
    cell += spline.knots.size() + 1;
  }
}

std::vector<Coefficients> SmoothSpace::solve(const Moments& moments, std::size_t count) const {
  std::vector<double> system = assemble(moments, count);
  penalise(system);
  solve_normal_equations(system, columns_);
  std::vector<Coefficients> functions;
  for (std::size_t r = 0; r < count; ++r) {
    const double* weights = system.data() + ((columns_ + r) * columns_);
    Coefficients& function = functions.emplace_back(weights, weights + monomials_->size());
    for (const auto& [first, cubics] : cells_) {
      for (std::size_t power = 0; power < 4; ++power) {
        double& sum = function.emplace_back();
        for (std::size_t j = 0; j < 4; ++j) sum += weights[first + j] * cubics[j][power];
      }
    }
  }
  return functions;
}

}  // namespace levyfbsde::detail
