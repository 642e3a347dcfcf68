// The operations that an expression may hold.
#pragma once

#include <cstdint>

namespace levyfbsde::detail {

// Each operation of an expression graph, with its number of operands. Saved solutions store the position in
// this list: add new operations at its end.
//
// Comparisons give 0 or 1. `minimum` and `maximum` pass a NaN on. select(c, a, b) is a where c != 0, else b.
// Two serve derivatives: gate(a, b) is a * b but 0 wherever a is 0, and `finite` turns NaN and infinities
// into 0. interpolate(a, b, c) is a continuous table at (a, b), and `lookup` one that steps. There c is the
// constant that stands for the table (kernels/piecewise.hpp), and a is 0 for a curve.
// clang-format off
#define LEVYFBSDE_OPS(X)                                                                                 \
  X(input, 0) X(constant, 0) X(add, 2) X(subtract, 2) X(multiply, 2) X(divide, 2) X(negative, 1)         \
  X(absolute, 1) X(sign, 1) X(sqrt, 1) X(cbrt, 1) X(exp, 1) X(expm1, 1) X(log, 1) X(log1p, 1)            \
  X(power, 2) X(sin, 1) X(cos, 1) X(tan, 1) X(arcsin, 1) X(arccos, 1) X(arctan, 1) X(arctan2, 2)         \
  X(sinh, 1) X(cosh, 1) X(tanh, 1) X(arcsinh, 1) X(arccosh, 1) X(arctanh, 1) X(erf, 1) X(erfc, 1)        \
  X(floor, 1) X(ceil, 1) X(rint, 1) X(trunc, 1) X(fmod, 2) X(hypot, 2) X(copysign, 2) X(minimum, 2)      \
  X(maximum, 2) X(less, 2) X(less_equal, 2) X(equal, 2) X(not_equal, 2) X(select, 3) X(gate, 2)          \
  X(finite, 1) X(log2, 1) X(log10, 1) X(ndtri, 1) X(interpolate, 3) X(lookup, 3)

// Operations that only the library's own steps use. No trace or file holds them.
//
// bridge_variance(z) = ((z/2) coth(z/2) - 1) / z², the variance of the time average of an Ornstein-Uhlenbeck
// bridge over a unit step at the rate z. quadratic_exponential(ψ, Z) turns a standard normal Z into a variable
// that is not negative and has mean 1 and variance ψ (Andersen 2008).
#define LEVYFBSDE_STEP_OPS(X) X(bridge_variance, 1) X(quadratic_exponential, 2)
// clang-format on

enum class Op : std::uint8_t {
#define LEVYFBSDE_ENUMERATOR(name, arity) name,
  LEVYFBSDE_OPS(LEVYFBSDE_ENUMERATOR) LEVYFBSDE_STEP_OPS(LEVYFBSDE_ENUMERATOR)
#undef LEVYFBSDE_ENUMERATOR
  // Fused forms, which only compiled tapes hold. k and l are numbers.
  affine,        // k a + l
  scaled_add,    // k a + b
  multiply_add,  // a b + c
  sincos,        // two results
};

struct OpInfo {
  const char* name;
  int arity;
};

inline constexpr OpInfo kOps[] = {
#define LEVYFBSDE_INFO(name, arity) {#name, arity},
    LEVYFBSDE_OPS(LEVYFBSDE_INFO) LEVYFBSDE_STEP_OPS(LEVYFBSDE_INFO)
#undef LEVYFBSDE_INFO
};

/// How many of the operations a trace may hold.
inline constexpr int kTracedOps = static_cast<int>(Op::bridge_variance);

constexpr bool reads_table(Op op) { return op == Op::interpolate || op == Op::lookup; }

/// Andersen's ψ at which the quadratic law gives way to the exponential one.
inline constexpr double kQuadraticUpTo = 1.5;

/// One operation on numbers, as the C library computes it.
double apply(Op op, double a, double b, double c);

}  // namespace levyfbsde::detail
