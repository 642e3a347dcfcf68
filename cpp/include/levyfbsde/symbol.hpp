// Symbolic numbers, on which generic lambdas are traced.
#pragma once

#include <memory>
#include <string_view>
#include <utility>

namespace levyfbsde {

namespace detail {
class Graph;
class Piecewise;
struct Tracer;
}  // namespace detail

/// What a generic lambda is called with: a number that records what is done to it. Its functions are found
/// from their arguments, so write `sin(x)` and not `std::sin(x)`.
class Symbol {
 public:
  Symbol(double value = 0) : value_(value) {}

  /// A symbol has no value to branch on: write `where(x > 0, a, b)`, or take `double` in place of `auto`.
  explicit operator bool() const = delete;

  // clang-format off
#define LEVYFBSDE_UNARY(name, op) \
  friend Symbol name(const Symbol& a) { return apply(op, a); }
#define LEVYFBSDE_BINARY(name, op) \
  friend Symbol name(const Symbol& a, const Symbol& b) { return apply(op, a, b); }
  LEVYFBSDE_BINARY(operator+, "add")       LEVYFBSDE_BINARY(operator-, "subtract")
  LEVYFBSDE_BINARY(operator*, "multiply")  LEVYFBSDE_BINARY(operator/, "divide")
  LEVYFBSDE_BINARY(operator<, "less")      LEVYFBSDE_BINARY(operator<=, "less_equal")
  LEVYFBSDE_BINARY(operator==, "equal")    LEVYFBSDE_BINARY(operator!=, "not_equal")
  LEVYFBSDE_BINARY(min, "minimum")         LEVYFBSDE_BINARY(max, "maximum")
  LEVYFBSDE_BINARY(pow, "power")           LEVYFBSDE_BINARY(hypot, "hypot")
  LEVYFBSDE_BINARY(fmod, "fmod")           LEVYFBSDE_BINARY(copysign, "copysign")
  LEVYFBSDE_BINARY(atan2, "arctan2")       LEVYFBSDE_UNARY(operator-, "negative")
  LEVYFBSDE_UNARY(abs, "absolute")  LEVYFBSDE_UNARY(fabs, "absolute")
  LEVYFBSDE_UNARY(sqrt, "sqrt")     LEVYFBSDE_UNARY(cbrt, "cbrt")
  LEVYFBSDE_UNARY(exp, "exp")       LEVYFBSDE_UNARY(expm1, "expm1")
  LEVYFBSDE_UNARY(log, "log")       LEVYFBSDE_UNARY(log1p, "log1p")
  LEVYFBSDE_UNARY(log2, "log2")     LEVYFBSDE_UNARY(log10, "log10")
  LEVYFBSDE_UNARY(ndtri, "ndtri")
  LEVYFBSDE_UNARY(erf, "erf")       LEVYFBSDE_UNARY(erfc, "erfc")
  LEVYFBSDE_UNARY(sin, "sin")       LEVYFBSDE_UNARY(cos, "cos")       LEVYFBSDE_UNARY(tan, "tan")
  LEVYFBSDE_UNARY(asin, "arcsin")   LEVYFBSDE_UNARY(acos, "arccos")   LEVYFBSDE_UNARY(atan, "arctan")
  LEVYFBSDE_UNARY(sinh, "sinh")     LEVYFBSDE_UNARY(cosh, "cosh")     LEVYFBSDE_UNARY(tanh, "tanh")
  LEVYFBSDE_UNARY(asinh, "arcsinh") LEVYFBSDE_UNARY(acosh, "arccosh") LEVYFBSDE_UNARY(atanh, "arctanh")
  LEVYFBSDE_UNARY(floor, "floor")   LEVYFBSDE_UNARY(ceil, "ceil")
  LEVYFBSDE_UNARY(rint, "rint")     LEVYFBSDE_UNARY(trunc, "trunc")
#undef LEVYFBSDE_UNARY
#undef LEVYFBSDE_BINARY
      // clang-format on

      friend Symbol operator+(const Symbol& a) {
    return a;
  }
  friend Symbol operator>(const Symbol& a, const Symbol& b) { return b < a; }
  friend Symbol operator>=(const Symbol& a, const Symbol& b) { return b <= a; }
  /// `a` where the condition is not 0, else `b`. A comparison gives 0 or 1.
  friend Symbol where(const Symbol& condition, const Symbol& a, const Symbol& b) {
    return apply("select", condition, a, b);
  }

  Symbol& operator+=(const Symbol& other) { return *this = *this + other; }
  Symbol& operator-=(const Symbol& other) { return *this = *this - other; }
  Symbol& operator*=(const Symbol& other) { return *this = *this * other; }
  Symbol& operator/=(const Symbol& other) { return *this = *this / other; }

 private:
  friend class Table;
  friend struct detail::Tracer;

  Symbol(std::shared_ptr<detail::Graph> graph, int node) : graph_(std::move(graph)), node_(node) {}
  static Symbol apply(std::string_view operation, const Symbol& a, const Symbol& b = 0.0,
                      const Symbol& c = 0.0);

  std::shared_ptr<detail::Graph> graph_;  // null for a constant
  int node_ = 0;
  double value_ = 0;
};

/// The quantile function of the standard normal law, which a symbol has too.
double ndtri(double p);

}  // namespace levyfbsde
