// Chooses among the terms of a space by their gain on held-out points.
#include <algorithm>
#include <cmath>

#include "kernels/row_math.hpp"
#include "regression/smooth.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

/// Least squares on one half, in a list of columns that grows and shrinks at its end.
class GrowingFit {
 public:
  GrowingFit(const SmoothSpace& space, const NormalSums& own, const NormalSums& other, double noise)
      : size_(space.columns()),
        system_(space.equations(own, own.responses, noise)),
        trial_(space.equations(other, own.responses, 0)),
        factor_(size_, size_),
        compact_(size_, size_),
        vectors_(1 + own.responses, size_) {}

  /// Extends the Cholesky factor by the last of `columns`.
  void append(const std::vector<std::size_t>& columns) {
    constexpr double kRidge = 1e-9;  // clear of the sums' rounding
    const std::size_t last = columns.size() - 1;
    const double* gram = system_.data() + (columns[last] * size_);
    double* row = factor_[last];
    for (std::size_t j = 0; j < last; ++j)
      row[j] = (gram[columns[j]] - arithmetic().dot(row, factor_[j], j)) * factor_[j][j];
    const double rest = ((1 + kRidge) * gram[columns[last]]) - arithmetic().dot(row, row, last);
    row[last] = rest > 0 ? 1 / std::sqrt(rest) : 0;  // the diagonal is kept as its reciprocal
    for (std::size_t r = 1; r < vectors_.size(); ++r) {
      double* forward = vectors_[r];
      const double product = system_[((size_ + r - 1) * size_) + columns[last]];
      forward[last] = (product - arithmetic().dot(row, forward, last)) * row[last];
    }
    for (std::size_t j = 0; j <= last; ++j) compact_[last][j] = trial_[(columns[last] * size_) + columns[j]];
  }

  /// By how much the fit in these columns lowers the other half's sum of squares.
  double explained(const std::vector<std::size_t>& columns, std::size_t response) {
    double* weights = vectors_[0];
    const double* products = trial_.data() + ((size_ + response) * size_);
    std::copy_n(vectors_[1 + response], columns.size(), weights);
    for (std::size_t i = columns.size(); i-- > 0;) {
      const double weight = weights[i] *= factor_[i][i];
      const double* row = factor_[i];
      for (std::size_t j = 0; j < i; ++j) weights[j] -= weight * row[j];
    }
    double total = 0;
    for (std::size_t i = 0; i < columns.size(); ++i) {
      total += weights[i] * ((2 * (products[columns[i]] - arithmetic().dot(compact_[i], weights, i))) -
                             (weights[i] * compact_[i][i]));
    }
    return total;
  }

 private:
  std::size_t size_;
  std::vector<double> system_;
  std::vector<double> trial_;
  Rows factor_;
  Rows compact_;  // the other half's Gram matrix in those columns
  Rows vectors_;  // the weights, and for each response its forward substitution
};

}  // namespace

std::vector<bool> select_terms(const SmoothSpace& space, const std::array<NormalSums, 2>& halves,
                               double noise, std::span<const double> squares, double points, double share) {
  std::array fits{GrowingFit(space, halves[0], halves[1], noise),
                  GrowingFit(space, halves[1], halves[0], noise)};
  std::vector<std::size_t> columns;
  std::size_t next = 0;
  const auto extend = [&](std::size_t count) {
    for (; count > 0; --count) {
      columns.push_back(next++);
      for (GrowingFit& fit : fits) fit.append(columns);
    }
    checkpoint();
    std::vector<double> sums;
    for (std::size_t r = 0; r < squares.size(); ++r)
      sums.push_back(fits[0].explained(columns, r) + fits[1].explained(columns, r));
    return sums;
  };
  const std::vector<double> level = extend(1);  // the constant
  std::vector<double> explained = level;
  std::vector<bool> kept;
  for (const SplineTerm& term : space.terms()) {
    const std::vector<double> with = extend(term.columns());
    bool gains = !term.form().optional;
    for (std::size_t r = 0; r < squares.size(); ++r) {
      // A useless term loses twice its size in residual variances on average, give or take the root of 12
      // times it.
      const double variance = std::max(squares[r] - (explained[r] - level[r]), 0.0) / points;
      const double chance = variance * std::sqrt(static_cast<double>(term.columns()));
      gains = gains || with[r] - explained[r] > chance + (share * squares[r]);
    }
    kept.push_back(gains);
    if (gains) {
      explained = with;
    } else {
      columns.resize(columns.size() - term.columns());
    }
  }
  return kept;
}

}  // namespace levyfbsde::detail
