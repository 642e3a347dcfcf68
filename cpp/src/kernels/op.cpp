#include "kernels/op.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <stdexcept>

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
    case Op::bridge_variance: return bridge_variance(a);
    case Op::quadratic_exponential: return quadratic_exponential(a, b);
    default: throw std::logic_error("not an operation on numbers");
  }
  // clang-format on
}

}  // namespace levyfbsde::detail
