#include "kernels/op.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numbers>
#include <stdexcept>

#include "kernels/piecewise.hpp"

namespace levyfbsde::detail {

namespace {

double bridge_variance(double z) {
  const double w = z * z;
  constexpr double kSeriesBelow = 0.01;  // where the formula starts to cancel
  if (w < kSeriesBelow) return (1 - (w / 60 * (1 - (w / 42 * (1 - (w / 40)))))) / 12;
  return ((z / (2 * std::tanh(z / 2))) - 1) / w;
}

double quadratic_exponential(double psi, double z) {
  if (psi > kQuadraticUpTo) {
    const double mean = (psi + 1) / 2;  // of the part above 0
    return mean * std::max(-std::log(mean * std::erfc(z / std::numbers::sqrt2) / 2), 0.0);
  }
  const double square = std::sqrt(1 - (psi / 2));
  const double root = std::sqrt(square) + (std::sqrt(1 - square) * z);
  return root * root;
}

/// Newton's method on log Φ, which is concave.
double ndtri(double p) {
  if (p > 0.5) return -ndtri(1 - p);
  if (!(p > 0))
    return p == 0 ? -std::numeric_limits<double>::infinity() : std::numeric_limits<double>::quiet_NaN();
  constexpr double kLogRootTwoPi = 0.9189385332046728;
  constexpr double kUnderflows = -37;  // below it Φ is taken from its asymptotic series
  constexpr int kMostIterations = 8;
  const double target = std::log(p);
  double x = p > 0.1 ? (p - 0.5) * std::exp(kLogRootTwoPi) : -std::sqrt(-2 * target);
  for (int i = 0; i < kMostIterations; ++i) {
    const double log_density = (-x * x / 2) - kLogRootTwoPi;
    const double w = 1 / (x * x);
    double excess = 0;  // log(Φ(x) / p)
    if (p > 0.1) {
      excess = std::log1p(((std::erf(x / std::numbers::sqrt2) / 2) - (p - 0.5)) / p);
    } else if (x > kUnderflows) {
      excess = std::log(std::erfc(-x / std::numbers::sqrt2) / 2 / p);
    } else {
      excess =
          log_density + std::log((1 - (w * (1 - (3 * w * (1 - (5 * w * (1 - (7 * w)))))))) / -x) - target;
    }
    const double step = excess * std::exp(target + excess - log_density);
    x -= step;
    if (std::abs(step) <= 1e-9 * std::abs(x)) break;
  }
  return x;
}

}  // namespace

double apply(Op op, double a, double b, double c) {
  // clang-format off
  switch (op) {
    case Op::add: return a + b;
    case Op::subtract: return a - b;
    case Op::multiply: return a * b;
    case Op::divide: return a / b;
    case Op::negative: return -a;
    case Op::absolute: return std::abs(a);
    case Op::sign: return std::isnan(a) ? a : static_cast<double>(a > 0) - static_cast<double>(a < 0);
    case Op::sqrt: return std::sqrt(a);
    case Op::cbrt: return std::cbrt(a);
    case Op::exp: return std::exp(a);
    case Op::expm1: return std::expm1(a);
    case Op::log: return std::log(a);
    case Op::log1p: return std::log1p(a);
    case Op::power: return std::pow(a, b);
    case Op::sin: return std::sin(a);
    case Op::cos: return std::cos(a);
    case Op::tan: return std::tan(a);
    case Op::arcsin: return std::asin(a);
    case Op::arccos: return std::acos(a);
    case Op::arctan: return std::atan(a);
    case Op::arctan2: return std::atan2(a, b);
    case Op::sinh: return std::sinh(a);
    case Op::cosh: return std::cosh(a);
    case Op::tanh: return std::tanh(a);
    case Op::arcsinh: return std::asinh(a);
    case Op::arccosh: return std::acosh(a);
    case Op::arctanh: return std::atanh(a);
    case Op::erf: return std::erf(a);
    case Op::erfc: return std::erfc(a);
    case Op::floor: return std::floor(a);
    case Op::ceil: return std::ceil(a);
    case Op::rint: return std::rint(a);
    case Op::trunc: return std::trunc(a);
    case Op::fmod: return std::fmod(a, b);
    case Op::hypot: return std::hypot(a, b);
    case Op::copysign: return std::copysign(a, b);
    case Op::minimum: return a < b || std::isnan(a) ? a : b;
    case Op::maximum: return a > b || std::isnan(a) ? a : b;
    case Op::less: return static_cast<double>(a < b);
    case Op::less_equal: return static_cast<double>(a <= b);
    case Op::equal: return static_cast<double>(a == b);
    case Op::not_equal: return static_cast<double>(a != b);
    case Op::select: return a != 0 ? b : c;
    case Op::gate: return a == 0 ? 0 : a * b;
    case Op::finite: return std::isfinite(a) ? a : 0;
    case Op::log2: return std::log2(a);
    case Op::log10: return std::log10(a);
    case Op::ndtri: return ndtri(a);
    case Op::interpolate: case Op::lookup: return Piecewise::at(c)(a, b);
    case Op::bridge_variance: return bridge_variance(a);
    case Op::quadratic_exponential: return quadratic_exponential(a, b);
    default: throw std::logic_error("not an operation on numbers");
  }
  // clang-format on
}

}  // namespace levyfbsde::detail
