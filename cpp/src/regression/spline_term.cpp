#include "regression/spline_term.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "functions/graph.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

using Cubic = std::array<double, 4>;

// A Gaussian prior decides what the data leave open. These are its precisions, where the response has
// variance 1; each is divided by 4 for each degree of a monomial, since a bounded feature is mostly below
// 1/2.
constexpr double kCurvaturePrior = 10;
constexpr double kChangePrior = 16;
constexpr double kSizePrior = 1;
// The points of several features leave corners nearly empty, and the noise there is often far above its mean.
// So a term with many knots has priors up to this much stronger.
constexpr double kCornerPrior = 30;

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

/// Of a cubic with the sums of the powers. A tail has no square or cube, whose sums may have overflowed.
template <class Sums>
double against(const std::array<double, 4>& cubic, const Sums& sums) {
  return (cubic[0] * sums(0)) + (cubic[1] * sums(1)) +
         (cubic[2] == 0 && cubic[3] == 0 ? 0 : (cubic[2] * sums(2)) + (cubic[3] * sums(3)));
}

}  // namespace

TermForm::TermForm(std::vector<std::vector<int>> axes, std::vector<double> weights, int degree)
    : axes(std::move(axes)), weights(std::move(weights)), degree(degree) {
  const int others = static_cast<int>(this->axes.size()) - 1;
  Reader::expect(others >= 0 && std::cmp_less_equal(others, TermView::kMostOthers) &&
                 Monomials::count(others, degree) <= TermView::kMostMonomials);
  monomials = std::make_shared<Monomials>(others, degree);
}

TermForm::TermForm(const std::vector<int>& features, int degree)
    : TermForm(transformed(features, [](int feature) { return std::vector{feature}; }), {1}, degree) {}

TermForm TermForm::read(int features, Reader& reader) {
  std::vector<double> weights = reader.reals();
  std::vector<std::vector<int>> axes(reader.length());
  for (std::vector<int>& axis : axes) {
    axis = reader.wholes(features - 1);
    Reader::expect(axis.size() == weights.size());
  }
  TermForm form(std::move(axes), std::move(weights), reader.whole(TermView::kMostMonomials));
  form.levels_off = reader.whole(1) != 0;
  return form;
}

void TermForm::write(Writer& writer) const {
  writer.list(weights);
  writer.number(axes.size());
  for (const std::vector<int>& axis : axes) writer.list(axis);
  writer.number(degree);
  writer.number(levels_off);
}

SplineTerm::SplineTerm(const TermForm& form, std::vector<Scale> scales, std::vector<double> knots)
    : form_(&form), scales_(std::move(scales)), knots_(std::move(knots)), edges_(knots_) {
  const std::size_t intervals = knots_.size() - 1;
  const auto add_tangents = [&](Cell cell, double t) {
    for (Cubic& c : cell.cubics) c = {value_at(c, t), c[1] + (t * ((2 * c[2]) + (3 * t * c[3]))), 0, 0};
    cells_.push_back(cell);
  };
  add_tangents({0, b_splines(knots_, 0)}, 0);
  for (std::size_t i = 0; i < intervals; ++i) cells_.push_back({i, b_splines(knots_, static_cast<int>(i))});
  add_tangents(cells_.back(), knots_[intervals] - knots_[intervals - 1]);
  if (!form.levels_off) return;
  edges_.insert(edges_.begin(), std::min(scales_[0].low, knots_.front()));
  edges_.push_back(std::max(scales_[0].high, knots_.back()));
  for (Cubic& c : cells_.front().cubics) c[0] = value_at(c, edges_[0] - knots_[0]);
  cells_.insert(cells_.begin(), Cell(cells_.front()));
  cells_.push_back(Cell(cells_.back()));
  for (Cubic& c : cells_.front().cubics) c[1] = 0;
  for (Cubic& c : cells_.back().cubics) c = {value_at(c, edges_.back() - knots_.back()), 0, 0, 0};
}

void SplineTerm::add_member(std::size_t member, const double* pieces, const double* const* u, double* value,
                            double* const* gradient, std::size_t n, Workspace& workspace) const {
  std::array<const double*, 1 + TermView::kMostOthers> arguments{};
  std::array<double*, 1 + TermView::kMostOthers> slopes{};
  for (std::size_t a = 0; a < scales_.size(); ++a) {
    arguments[a] = u[form_->axes[a][member]];
    if (gradient != nullptr) slopes[a] = gradient[form_->axes[a][member]];
  }
  double* offset = workspace.rows(1)[0];
  regression().locate(edges_.data(), edges_.size(), scales_[0], arguments[0], workspace.cells(), offset, n);
  const Monomials& monomials = *form_->monomials;
  regression().add_term({pieces, &monomials[0], monomials.size(), scales_.data(), scales_.size() - 1},
                        form_->weights[member], workspace.cells(), offset, arguments.data() + 1, value,
                        gradient != nullptr ? slopes.data() : nullptr, n);
}

void SplineTerm::add_all(std::span<const Coefficients* const> functions, std::size_t start,
                         const double* const* u, double* const* values, std::size_t n,
                         Workspace& workspace) const {
  double* const* spare = workspace.rows(spare_rows());
  for (std::size_t member = 0; member < form_->weights.size(); ++member) {
    const double* const* monomials = place(member, u, spare, workspace.cells(), n);
    for (std::size_t i = 0; i < functions.size(); ++i)
      regression().add_cubics(functions[i]->data() + start, monomials, form_->monomials->size(),
                              workspace.cells(), spare[0], values[i], n);
  }
}

double SplineTerm::profile(const double* pieces, double u) const {
  const double w = (u - scales_[0].centre) * scales_[0].inverse;
  const std::size_t cell = std::ranges::upper_bound(edges_, w) - edges_.begin();
  const double* c = pieces + (cell * cell_width());
  return value_at({c[0], c[1], c[2], c[3]}, w - edges_[std::max<std::size_t>(cell, 1) - 1]);
}

double* const* SplineTerm::place(std::size_t member, const double* const* u, double* const* spare, int* cell,
                                 std::size_t n) const {
  const auto feature = [&](std::size_t axis) { return u[form_->axes[axis][member]]; };
  regression().locate(edges_.data(), edges_.size(), scales_[0], feature(0), cell, spare[0], n);
  for (std::size_t a = 1; a < scales_.size(); ++a) regression().bound(scales_[a], feature(a), spare[a], n);
  double* const* rows = spare + scales_.size();
  const Monomials& monomials = *form_->monomials;
  fill(rows[0], n, form_->weights[member]);
  for (std::size_t m = 1; m < monomials.size(); ++m)
    combine(rows[m], n, {{1, rows[monomials[m].parent], spare[1 + monomials[m].feature]}});
  return rows;
}

void SplineTerm::add_design(const double* const* u, double* const* rows, double* const* spare, int* cell,
                            std::size_t n) const {
  const std::size_t count = form_->monomials->size();
  for (std::size_t member = 0; member < form_->weights.size(); ++member) {
    double* const* monomials = place(member, u, spare, cell, n);
    for (std::size_t p = 0; p < n; ++p) {
      const auto& [first, cubics] = cells_[cell[p]];
      double* const* row = rows + (first * count);
      const double t = spare[0][p];
      const std::array splines{value_at(cubics[0], t), value_at(cubics[1], t), value_at(cubics[2], t),
                               value_at(cubics[3], t)};
      for (std::size_t m = 0; m < count; ++m) {
        const double monomial = monomials[m][p];
        for (std::size_t i = 0; i < splines.size(); ++i) row[(i * count) + m][p] += splines[i] * monomial;
      }
    }
  }
}

void SplineTerm::add_products(const double* const* u, const double* response, double* out, std::size_t n,
                              Workspace& workspace) const {
  const std::size_t count = form_->monomials->size();
  const std::size_t width = cell_width();
  std::vector<double> sums(cells_.size() * width);
  double* const* spare = workspace.rows(spare_rows());
  for (std::size_t member = 0; member < form_->weights.size(); ++member) {
    double* const* monomials = place(member, u, spare, workspace.cells(), n);
    for (std::size_t m = 0; m < count; ++m)
      regression().add_cubic_moments(&response, 1, monomials[m], workspace.cells(), spare[0], &sums[4 * m],
                                     width, width, n);
  }
  for (const double* own = sums.data(); const auto& [first, cubics] : cells_) {
    for (std::size_t i = 0; i < cubics.size() * count; ++i)
      out[(first * count) + i] +=
          against(cubics[i / count], [&](std::size_t power) { return own[(4 * (i % count)) + power]; });
    own += width;
  }
}

void SplineTerm::accumulate_cells(const double* const* u, const double* const* responses, bool gram,
                                  std::size_t n, NormalSums& moments, Workspace& workspace) const {
  const std::size_t width = cell_width();
  double* const* spare = workspace.rows(spare_rows() + width);
  double* const* monomials = place(0, u, spare, workspace.cells(), n);
  auto& left = workspace.pointers;
  left.clear();
  for (std::size_t i = 0; gram && i < width; ++i) {
    double* row = spare[spare_rows() + i];
    if (i % 4 > 0) combine(row, n, {{1, left.back(), spare[0]}});
    left.push_back(i % 4 > 0 ? row : monomials[i / 4]);
  }
  left.insert(left.end(), responses, responses + moments.responses);
  for (std::size_t column = 0; column < width; column += 4) {
    const std::size_t skipped = gram ? column : 0;  // the blocks above the diagonal
    double* out = moments.sums.data() + ((gram ? column : width) * width) + column;
    regression().add_cubic_moments(left.data() + skipped, left.size() - skipped, monomials[column / 4],
                                   workspace.cells(), spare[0], out, width, moments.stride(), n);
  }
}

void SplineTerm::assemble_cells(const NormalSums& moments, std::size_t count, std::vector<double>& system,
                                std::size_t size) const {
  const std::size_t monomials = form_->monomials->size();
  const std::size_t width = cell_width();
  std::vector<double> half(width + count);
  for (std::size_t c = 0; c < cells_.size(); ++c) {
    const Cell& cell = cells_[c];
    const std::size_t corner = size - columns() + (cell.first * monomials);
    for (std::size_t j = 0; j < width; ++j) {
      const std::size_t block = 4 * (j % monomials);
      for (std::size_t row = 0; row < half.size(); ++row) {
        half[row] = against(cell.cubics[j / monomials], [&](std::size_t power) {
          return row >= block ? moments.row(c, row)[block + power] : moments.row(c, block + power)[row];
        });
      }
      for (std::size_t i = j; i < width; ++i) {
        system[((corner + i) * size) + corner + j] +=
            against(cell.cubics[i / monomials],
                    [&](std::size_t power) { return half[(4 * (i % monomials)) + power]; });
      }
      for (std::size_t r = 0; r < count; ++r) system[((size + r) * size) + corner + j] += half[width + r];
    }
  }
}

void SplineTerm::penalise(double noise, double* corner, std::size_t stride) const {
  const Monomials& monomials = *form_->monomials;
  double square = 0;
  for (const double weight : form_->weights) square += weight * weight;
  const double fineness = std::pow(static_cast<double>(knots_.size() - 1) / 3, 3);
  const double corner_prior = monomials.size() > 1 ? std::clamp(fineness, 1.0, kCornerPrior) : 1;
  std::vector<double> precisions(monomials.size(), noise * square * corner_prior);
  for (std::size_t m = 0; m < monomials.size(); ++m) {
    if (m > 0) precisions[m] = precisions[monomials[m].parent] / 4;
    const auto add = [&](std::size_t i, std::size_t j, double amount) {
      corner[(((i * monomials.size()) + m) * stride) + (j * monomials.size()) + m] += precisions[m] * amount;
    };
    for (std::size_t k = 1; k < knots_.size(); ++k) {
      const auto& [first, c] = cells_[k + (form_->levels_off ? 1 : 0)];
      const double h = knots_[k] - knots_[k - 1];
      // A few intervals are far wider than the scale on which a function may curve.
      const double width = knots_.size() > 4 ? h : std::min(h, 1.0);
      for (std::size_t i = 0; i < 4; ++i) {
        for (std::size_t j = 0; j <= i; ++j) {
          const double mean = (4 * c[i][2] * c[j][2]) +
                              (6 * h * ((c[i][2] * c[j][3]) + (c[i][3] * c[j][2]))) +
                              (12 * h * h * c[i][3] * c[j][3]);
          add(first + i, first + j, kCurvaturePrior * std::pow(width, 4) * mean);
        }
      }
    }
    for (std::size_t i = 0; m > 0 && i < knots_.size() + 2; ++i) {
      add(i, i, kSizePrior + (i > 0 ? kChangePrior : 0));
      if (i == 0) continue;
      add(i - 1, i - 1, kChangePrior);
      add(i, i - 1, -kChangePrior);
    }
  }
}

void SplineTerm::expand(const double* weights, Coefficients& function) const {
  const std::size_t monomials = form_->monomials->size();
  for (const auto& [first, cubics] : cells_) {
    for (std::size_t i = 0; i < cell_width(); ++i) {
      double& sum = function.emplace_back();
      for (std::size_t j = 0; j < 4; ++j)
        sum += weights[((first + j) * monomials) + (i / 4)] * cubics[j][i % 4];
    }
  }
}

}  // namespace levyfbsde::detail
