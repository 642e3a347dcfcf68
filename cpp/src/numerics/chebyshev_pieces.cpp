#include "numerics/chebyshev_pieces.hpp"

#include <bit>
#include <cmath>
#include <limits>
#include <numbers>

namespace levyfbsde::detail {
namespace {

constexpr int kTerms = 8;
constexpr double kBlank = std::numeric_limits<double>::quiet_NaN();

/// The powers' coefficients of the polynomial through (z, y), by way of Newton's divided differences.
std::array<double, kTerms> through(const std::array<double, kTerms>& z, std::array<double, kTerms> y) {
  for (int order = 1; order < kTerms; ++order) {
    for (int i = kTerms - 1; i >= order; --i) y[i] = (y[i] - y[i - 1]) / (z[i] - z[i - order]);
  }
  for (int i = kTerms - 2; i >= 0; --i) {
    for (int k = i; k < kTerms - 1; ++k) y[k] -= z[i] * y[k + 1];
  }
  return y;
}

}  // namespace

Pieces::Pieces(const std::function<double(double)>& f, int lowest, int highest, int bits)
    : shift_(52 - bits),
      first_(std::bit_cast<std::uint64_t>(std::ldexp(1.0, lowest)) >> static_cast<unsigned>(shift_)),
      rows_((static_cast<std::size_t>(highest - lowest) << static_cast<unsigned>(bits)) + 1) {
  // Chebyshev's points, rounded so that every x is exact.
  std::array<double, kTerms> z{};
  for (int i = 0; i < kTerms; ++i)
    z[i] = std::round(-0x1p20 * std::cos(std::numbers::pi * (i + 0.5) / kTerms)) / 0x1p21;
  for (std::size_t piece = 0; piece + 1 < rows_.size(); ++piece) {
    std::array<double, kTerms> y{};
    for (int i = 0; i < kTerms; ++i) y[i] = f(point(piece, z[i]));
    rows_[piece].coefficients = through(z, y);
  }
  rows_.back().coefficients.fill(kBlank);
}

double Pieces::point(std::size_t piece, double z) const {
  const auto edge = [&](std::uint64_t i) {
    return std::bit_cast<double>((first_ + i) << static_cast<unsigned>(shift_));
  };
  return edge(piece) + ((z + 0.5) * (edge(piece + 1) - edge(piece)));
}

void Pieces::verify(const std::function<bool(double, double)>& accepts,
                    const std::function<void(double, double)>& blanked) {
  for (std::size_t piece = 0; piece + 1 < rows_.size(); ++piece) {
    auto& coefficients = rows_[piece].coefficients;
    // The error of an interpolant peaks at the ends and between its points.
    for (const double z : {-0.5, -0.19, 0.0, 0.35, 0.5}) {
      double fitted = 0;
      for (int k = kTerms - 1; k >= 0; --k) fitted = (fitted * z) + coefficients[k];
      if (accepts(fitted, point(piece, z))) continue;
      coefficients.fill(kBlank);
      blanked(point(piece, -0.5), point(piece, 0.5));
      break;
    }
  }
}

}  // namespace levyfbsde::detail
