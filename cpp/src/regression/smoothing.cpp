// Smooths a fitted spline as far as its data allow.
#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <numeric>
#include <utility>
#include <vector>

#include "regression/spline_term.hpp"

namespace levyfbsde::detail {
namespace {

/// The lower part of a symmetric matrix with seven diagonals. Entry j of row i is in column i - j.
using Band = std::vector<std::array<double, 4>>;

std::vector<double> band_product(const Band& band, const double* x) {
  std::vector<double> product(band.size());
  for (std::size_t i = 0; i < band.size(); ++i) {
    product[i] += band[i][0] * x[i];
    for (std::size_t j = 1; j < 4 && j <= i; ++j) {
      product[i] += band[i][j] * x[i - j];
      product[i - j] += band[i][j] * x[i];
    }
  }
  return product;
}

double quadratic_form(const Band& band, const std::vector<double>& x) {
  return std::inner_product(x.begin(), x.end(), band_product(band, x.data()).begin(), 0.0);
}

/// Cholesky's factor of gram + weight * roughness.
class Penalised {
 public:
  Penalised(const Band& gram, const Band& roughness, double weight)
      : roughness_(roughness), weight_(weight), factor_(gram.size()) {
    for (std::size_t i = 0; i < gram.size(); ++i) {
      for (std::size_t j = std::min<std::size_t>(i, 3) + 1; j-- > 0;) {
        double rest = gram[i][j] + (weight * roughness[i][j]);
        for (std::size_t l = j + 1; l < 4 && l <= i; ++l) rest -= factor_[i][l] * factor_[i - j][l - j];
        factor_[i][j] = j > 0 ? rest / factor_[i - j][0] : std::sqrt(rest);
      }
      log_determinant += 2 * std::log(factor_[i][0]);
    }
  }

  /// What the penalty takes off a fit.
  [[nodiscard]] std::vector<double> correction(const double* fit) const {
    std::vector<double> x = band_product(roughness_, fit);
    for (std::size_t i = 0; i < x.size(); ++i) {
      x[i] *= weight_;
      for (std::size_t j = 1; j < 4 && j <= i; ++j) x[i] -= factor_[i][j] * x[i - j];
      x[i] /= factor_[i][0];
    }
    for (std::size_t i = x.size(); i-- > 0;) {
      x[i] /= factor_[i][0];
      for (std::size_t j = 1; j < 4 && j <= i; ++j) x[i - j] -= factor_[i][j] * x[i];
    }
    return x;
  }

  double log_determinant = 0;

 private:
  const Band& roughness_;
  double weight_;
  Band factor_;
};

}  // namespace

void SplineTerm::smooth(std::vector<double>& system, std::size_t count,
                        std::span<const double> variances) const {
  // In powers of 10 from where the penalty first shows. Further on, rounding would swamp the data.
  constexpr int kWeakest = -2;
  constexpr int kStrongest = 9;
  const std::size_t size = columns();
  // The system's first row and column are the constant's, which such a space leaves to its spline.
  const auto row = [&](std::size_t i) { return system.data() + ((i + 1) * (size + 1)) + 1; };
  Band gram(size);
  for (std::size_t i = 0; i < size; ++i) {
    for (std::size_t j = 0; j < 4 && j <= i; ++j) gram[i][j] = row(i)[i - j];
  }
  Band roughness(size);  // which vanishes in three directions
  for (std::size_t k = 1; k < knots_.size(); ++k) {
    const auto& [first, c] = cells_[k + (form_->levels_off ? 1 : 0)];
    for (std::size_t i = 0; i < 4; ++i) {
      for (std::size_t j = 0; j <= i; ++j)
        roughness[first + i][i - j] += (knots_[k] - knots_[k - 1]) * c[i][3] * c[j][3];
    }
  }
  double unit = std::numeric_limits<double>::infinity();
  for (std::size_t i = 0; i < size; ++i) unit = std::min(unit, gram[i][0] / roughness[i][0]);
  // A constant is not rough, but its rounding would be.
  const auto centred = [&](const double* fit) {
    std::vector<double> weights(fit, fit + size);
    for (double& weight : weights) weight -= fit[size / 2];
    return weights;
  };
  // All responses get the least smoothing that any asks for, so that their differences keep its errors out.
  std::vector<double> best(variances.size(), -std::numeric_limits<double>::infinity());
  const auto gains = [&](const Penalised& penalised, double weight, std::size_t run) {
    const std::vector<double> first = centred(row(size + (run * count / variances.size())));
    std::vector<double> x = penalised.correction(first.data());
    double squares = quadratic_form(gram, x);
    for (std::size_t i = 0; i < size; ++i) x[i] = first[i] - x[i];
    squares += weight * quadratic_form(roughness, x);
    const double likelihood = (static_cast<double>(size - 3) * std::log(weight)) - penalised.log_determinant -
                              (squares / variances[run]);
    return likelihood > std::exchange(best[run], likelihood);
  };
  double chosen = 0;
  bool gaining = std::ranges::max(variances) > 0;
  for (int power = kWeakest; gaining && power <= kStrongest; ++power) {
    const double weight = unit * std::pow(10, power);
    const Penalised penalised(gram, roughness, weight);
    for (std::size_t run = 0; gaining && run < variances.size(); ++run)
      gaining = !(variances[run] > 0) || gains(penalised, weight, run);
    if (gaining) chosen = power > kWeakest ? weight : 0;
  }
  if (chosen == 0) return;
  const Penalised penalised(gram, roughness, chosen);
  for (std::size_t r = 0; r < count; ++r) {
    double* fit = row(size + r);
    const std::vector<double> correction = penalised.correction(centred(fit).data());
    for (std::size_t i = 0; i < size; ++i) fit[i] -= correction[i];
  }
}

}  // namespace levyfbsde::detail
