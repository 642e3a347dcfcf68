// The inverse of the exponential integral E1, from two tables that Newton's method fills on first use.
#include "measures/variates/exp1_inverse.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numbers>

#include "kernels/dispatch.hpp"
#include "levyfbsde/measures.hpp"
#include "measures/variates/terms.hpp"
#include "numerics/chebyshev_pieces.hpp"
#include "numerics/special_functions.hpp"
#include "runtime/lazy.hpp"
#include "runtime/require.hpp"

namespace levyfbsde {
namespace detail {
namespace {

/// The x >= 1 with -log E1(x) = depth.
double root_at_depth(double depth) {
  double x = std::max(1.0, depth - std::log(depth + 1));
  for (int pass = 0; pass < 20; ++pass) {
    const double scaled = scaled_expint(1, x);
    const double step = ((x - depth) - std::log(scaled)) * x * scaled;
    x -= step;
    if (std::abs(step) < 1e-9) break;
  }
  return x;
}

/// x exp(y), for the x with E1(x) = y.
double scaled_root(double y) {
  if (y < 0.2) return root_at_depth(-std::log(y)) * std::exp(y);
  // With q = log x + y the equation is q = Ein(x) - γ, where Ein(x) = x - x² / (2 2!) + x³ / (3 3!) - ...
  double q = -std::numbers::egamma;
  for (int pass = 0; pass < 20; ++pass) {
    const double x = std::exp(q - y);
    double ein = 0;
    for (int k = 20; k > 0; --k) ein = x / k * ((1.0 / k) - ein);
    const double step = (q + std::numbers::egamma - ein) * std::exp(x);
    q -= step;
    if (std::abs(step) < 1e-9) break;
  }
  return std::exp(q);
}

struct Tables {
  // At 16 pieces an octave the polynomials are good to about 1e-15.
  Pieces body{scaled_root, -12, 6, 4};
  Pieces tail{root_at_depth, 3, 10, 4};
};

}  // namespace

void exp1_inverse_terms(double n, double scale, const double* y, double* out, std::size_t count) {
  static const Lazy<Tables> lazy;
  const Tables& tables = lazy.get([] { return Tables(); });
  kernels<TermKernels>().exp1_inverse(tables.body.view(), tables.tail.view(), n, scale, y, out, count);
}

double log_exp1_inverse(double y) {
  return y > 40 ? -y - std::numbers::egamma : std::log(scaled_root(y)) - y;
}

}  // namespace detail

void exp1_inverse(std::span<const double> y, std::span<double> x) {
  detail::require(x.size() == y.size(), "x must have the length of y, which is ", y.size(), ", got ",
                  x.size());
  for (std::size_t start = 0; start < y.size(); start += detail::kTermChunk) {
    const auto chunk = y.subspan(start, std::min(detail::kTermChunk, y.size() - start));
    for (const double value : chunk) {
      if (!(value >= 0)) detail::require(false, "y must be zero or more, as E1 is positive, got ", value);
    }
    const std::size_t whole = chunk.size() / 16 * 16;
    detail::exp1_inverse_terms(1, 1, chunk.data(), &x[start], whole);
    if (whole == chunk.size()) continue;
    std::array<double, 16> rest{};
    rest.fill(1);
    std::ranges::copy(chunk.subspan(whole), rest.begin());
    detail::exp1_inverse_terms(1, 1, rest.data(), rest.data(), rest.size());
    std::copy_n(rest.begin(), chunk.size() - whole, &x[start + whole]);
  }
}

double exp1_inverse(double y) {
  exp1_inverse({&y, 1}, {&y, 1});
  return y;
}

}  // namespace levyfbsde
