#include "kernels/tape.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

/// A row, or a constant that is read again and again.
struct Source : Column {
  LEVYFBSDE_INLINE Real operator[](std::size_t i) const { return load(data + (i & mask)); }
};

/// The slow road, one lane at a time: for rare operations, and for lanes outside a fast formula's range.
[[gnu::noinline]] Real by_lane(Op op, Real a, Real b, Mask lanes, Real otherwise) {
  double left[kWidth];
  double right[kWidth];
  double result[kWidth];
  store(left, a);
  store(right, b);
  store(result, otherwise);
  const auto chosen = lanes.mask();
  for (std::size_t i = 0; i < kWidth; ++i) {
    if (((chosen >> i) & 1U) != 0) result[i] = apply(op, left[i], right[i], 0);
  }
  return load(result);
}

LEVYFBSDE_INLINE Real mend(Op op, Real a, Real b, Mask in_range, Real fast) {
  return xsimd::all(in_range) ? fast : by_lane(op, a, b, ~in_range, fast);
}

constexpr double kLargestAngle = 1e6;

/// x = r + q π/2, with q in the low bits of `rounded`.
struct Angle {
  Real r;
  Real rounded;
};

LEVYFBSDE_INLINE Angle reduce(Real x) {
  const Real rounded = xsimd::fma(x, Real(0.6366197723675814), Real(kRound));
  const Real q = rounded - kRound;
  // π/2 in three parts. The first two have 33 bits, so their products with q < 2^20 are exact.
  Real r = xsimd::fnma(q, Real(1.5707963267341256), x);
  r = xsimd::fnma(q, Real(6.077100506303966e-11), r);
  return {xsimd::fnma(q, Real(2.0222662487959506e-21), r), rounded};
}

LEVYFBSDE_INLINE SineCosine sincos(Real x) {
  const auto [r, rounded] = reduce(x);
  const SineCosine fast = sincos_reduced(r, bits(rounded));
  const Mask in_range = xsimd::abs(x) < kLargestAngle;
  if (xsimd::all(in_range)) return fast;
  return {by_lane(Op::sin, x, x, ~in_range, fast.sine), by_lane(Op::cos, x, x, ~in_range, fast.cosine)};
}

LEVYFBSDE_INLINE Mask is_positive(Real x) { return (x > 1e-300) && (x < kInfinity); }
LEVYFBSDE_INLINE Real indicator(Mask mask) { return xsimd::select(mask, Real(1.0), Real(0.0)); }

LEVYFBSDE_INLINE Real power(Real base, Real exponent) {
  const Real scaled = exponent * log_positive(base);
  // The rounding of the logarithm is the result's relative error, so large ones take the slow road.
  return mend(Op::power, base, exponent, is_positive(base) && (xsimd::abs(scaled) < 64.0),
              exp_bounded(scaled));
}

LEVYFBSDE_INLINE Real logarithm(Op op, Real a, double scale) {
  return mend(op, a, a, is_positive(a), log_positive(a) * scale);
}

LEVYFBSDE_INLINE Real ndtri(Real p) {
  return mend(Op::ndtri, p, p, is_central(p), central_ndtri(p, ndtri_argument(p)));
}

/// Whether x is within `units` in the last place, a power of two, of a number with 29 bits, such as 10^12.
LEVYFBSDE_INLINE Mask is_round(Real x, std::uint64_t units) {
  constexpr std::uint64_t kLowBits = (1U << 24U) - 1;
  const Bits low = (bits(x) + Bits(units / 2)) & Bits(kLowBits & ~(units - 1));
  return real(low | bits(Real(1.0))) == 1.0;
}

/// A tie can only be meant where the result is a round number, or the operands are: 2^k = 8, or 10^-k = 0.1.
/// Those lanes get the C library's value.
LEVYFBSDE_INLINE Real settle_ties(Op op, Real a, Real b, Real fast) {
  constexpr std::uint64_t kWorstError = 1024;  // twice that of `power`
  const Mask saturated = (fast == 0.0) || (a == 0.0) || (Mask(op == Op::tanh) && (xsimd::abs(fast) == 1.0));
  const Mask may_tie = is_round(fast, kWorstError) || (is_round(a, 1) && is_round(b, 1));
  return mend(op, a, b, saturated || !may_tie, fast);
}

LEVYFBSDE_INLINE Real bridge_variance(Real z) {
  const Real w = z * z;
  const Real series = horner(w, 1.0 / 12, -1.0 / 720, 1.0 / 30240, -1.0 / 1209600, 1.0 / 47900160);
  const Mask small = w < 0.25;
  if (xsimd::all(small)) return series;
  const Real size = xsimd::abs(z);
  const Real decay = exp_bounded(-xsimd::min(size, Real(700.0)));
  return xsimd::select(small, series, xsimd::fms(size * 0.5, 1.0 + decay, 1.0 - decay) / (w * (1.0 - decay)));
}

/// -log Φ(-z), to 1e-8 from -0.85 to 6.5. Below that no ψ > 1.5 leaves the atom at 0.
LEVYFBSDE_INLINE Real normal_to_exponential(Real z) {
  z = xsimd::max(z, Real(-0.85));
  const Real u = (xsimd::min(z, Real(6.5)) - 2.825) * (1 / 3.675);
  const Real u2 = u * u;
  const Real even =
      horner(u2, 2.057074657703917, -0.5157064254526816, -0.163212674804345, -0.041941583721867064,
             -0.003385217397318364, 0.0010206043678427082, 0.0030212884456095822, -0.0008079014636147818);
  const Real odd =
      horner(u2, 1.087601041635174, 0.2895378821362591, 0.08701614084161635, 0.016644765738831183,
             -0.0013189194084302555, -0.001651902256256535, -0.0012720709472169814, 0.0005298154248855165);
  return xsimd::fma(z * 0.5, z, xsimd::fma(u, odd, even));
}

LEVYFBSDE_INLINE Real quadratic_exponential(Real psi, Real z) {
  const Real square = xsimd::sqrt(xsimd::fnma(psi, Real(0.5), Real(1.0)));
  const Real shift = 1.0 - square;
  const Real quadratic =
      xsimd::max(xsimd::fma(z, xsimd::fma(shift, z, 2.0 * xsimd::sqrt(shift * square)), square), Real(0.0));
  const Mask wide = psi > kQuadraticUpTo;
  if (xsimd::none(wide)) return quadratic;
  const Real mean = xsimd::fma(xsimd::min(psi, Real(1e100)), Real(0.5), Real(0.5));
  const Real exponential = mean * xsimd::max(normal_to_exponential(z) - log_positive(mean), Real(0.0));
  return xsimd::select(wide, exponential, quadratic);
}

class Chunk {
 public:
  Chunk(const TapeMemory& memory, std::size_t first, std::size_t n)
      : memory_(memory), first_(first), n_(n), stride_((n + 7) / 8 * 8) {}

  void run_tested(const Instruction& code) const {
    double left[kTapeChunk];  // a result may overwrite an operand
    double right[kTapeChunk];
    visit(code, [&](std::size_t i, Real a, Real b) {
      store(left + i, a);
      store(right + i, code.op == Op::power ? b : a);
    });
    run(code);
    const auto settle = [&](Op op, double* out) {
      for (std::size_t i = 0; i < n_; i += kWidth)
        store(out + i, settle_ties(op, load(left + i), load(right + i), load(out + i)));
    };
    settle(code.op == Op::sincos ? Op::sin : code.op, target(code.result));
    if (code.op == Op::sincos) settle(Op::cos, target(code.second_result));
  }

  // Products are rounded before they are added, as NumPy rounds them. Memory limits these loops either way.
  void run(const Instruction& code) const {
    const Real k(code.k);
    const Real l(code.l);
    // clang-format off
    switch (code.op) {
      case Op::affine: return each(code, [=](Real a, Real, Real) { return (k * a) + l; });
      case Op::scaled_add: return each(code, [=](Real a, Real b, Real) { return (k * a) + b; });
      case Op::multiply_add: return each(code, [](Real a, Real b, Real c) { return (a * b) + c; });
      case Op::multiply: return each(code, [](Real a, Real b, Real) { return a * b; });
      case Op::divide: return each(code, [](Real a, Real b, Real) { return a / b; });
      case Op::absolute: return each(code, [](Real a, Real, Real) { return xsimd::abs(a); });
      case Op::copysign: return each(code, [](Real a, Real b, Real) { return xsimd::copysign(a, b); });
      case Op::sqrt: return each(code, [](Real a, Real, Real) { return xsimd::sqrt(a); });
      case Op::less: return each(code, [](Real a, Real b, Real) { return indicator(a < b); });
      case Op::less_equal: return each(code, [](Real a, Real b, Real) { return indicator(a <= b); });
      case Op::equal: return each(code, [](Real a, Real b, Real) { return indicator(a == b); });
      case Op::not_equal: return each(code, [](Real a, Real b, Real) { return indicator(~(a == b)); });
      case Op::sign: return each(code, [](Real a, Real, Real) {
        return xsimd::select(xsimd::isnan(a), a, indicator(a > 0.0) - indicator(a < 0.0)); });
      case Op::minimum: return each(code, [](Real a, Real b, Real) {
        return xsimd::select((a < b) || xsimd::isnan(a), a, b); });
      case Op::maximum: return each(code, [](Real a, Real b, Real) {
        return xsimd::select((a > b) || xsimd::isnan(a), a, b); });
      case Op::select: return each(code, [](Real a, Real b, Real c) { return xsimd::select(a == 0.0, c, b); });
      case Op::gate: return each(code, [](Real a, Real b, Real) { return xsimd::select(a == 0.0, a, a * b); });
      case Op::finite: return each(code, [](Real a, Real, Real) {
        return xsimd::select(xsimd::abs(a) < kInfinity, a, Real(0.0)); });
      case Op::floor: return each(code, [](Real a, Real, Real) { return xsimd::floor(a); });
      case Op::ceil: return each(code, [](Real a, Real, Real) { return xsimd::ceil(a); });
      case Op::sin: return of_angle(code, [](SineCosine x) { return x.sine; });
      case Op::cos: return of_angle(code, [](SineCosine x) { return x.cosine; });
      case Op::tan: return of_angle(code, [](SineCosine x) { return x.sine / x.cosine; });
      case Op::exp: return tidy(code, [](Real a, Real) {
        const Mask vanishes = a < -746.0;
        return xsimd::select(vanishes, Real(0.0), mend(Op::exp, a, a, vanishes || (xsimd::abs(a) < 707.0), exp_bounded(a))); });
      case Op::log: return tidy(code, [](Real a, Real) { return mend(Op::log, a, a, is_positive(a), log_positive(a)); });
      case Op::log2: return tidy(code, [](Real a, Real) { return logarithm(Op::log2, a, 1.4426950408889634); });
      case Op::log10: return tidy(code, [](Real a, Real) { return logarithm(Op::log10, a, 0.4342944819032518); });
      case Op::ndtri: return tidy(code, [](Real a, Real) { return ndtri(a); });
      case Op::interpolate: case Op::lookup:
        return evaluate_table(*code.table, source(code.a), source(code.b), target(code.result), n_);
      case Op::power: return tidy(code, [](Real a, Real b) { return power(a, b); });
      case Op::expm1: return within(code, -700, 700, [](Real a) { return xsimd::expm1(a); });
      case Op::log1p: return within(code, -1, 1e300, [](Real a) { return xsimd::log1p(a); });
      case Op::tanh: return within(code, -1e300, 1e300, [](Real a) { return xsimd::tanh(a); });
      case Op::arctan: return within(code, -1e300, 1e300, [](Real a) { return xsimd::atan(a); });
      case Op::erf: return within(code, -26, 26, [](Real a) { return xsimd::erf(a); });
      // Beyond 2.2, xsimd's erfc keeps only 11 digits.
      case Op::erfc: return within(code, -26, 2.19, [](Real a) { return xsimd::erfc(a); });
      case Op::bridge_variance: return tidy(code, [](Real a, Real) { return bridge_variance(a); });
      case Op::quadratic_exponential: return tidy(code, [](Real a, Real b) { return quadratic_exponential(a, b); });
      case Op::sincos: return both(code);
      default: return tidy(code, [&](Real a, Real b) { return by_lane(code.op, a, b, Mask(true), a); });
    }
    // clang-format on
  }

 private:
  [[nodiscard]] LEVYFBSDE_INLINE double* target(Operand operand) const {
    return operand.place == Operand::Place::output ? memory_.out[operand.index] + first_
                                                   : memory_.temporaries + (operand.index * stride_);
  }

  [[nodiscard]] LEVYFBSDE_INLINE Source source(Operand operand) const {
    if (operand.place == Operand::Place::constant)
      return {{memory_.constants + (std::size_t{8} * operand.index), 0}};
    return {{operand.place == Operand::Place::input ? memory_.in[operand.index] + first_ : target(operand),
             ~std::size_t{0}}};
  }

  template <class Formula>
  LEVYFBSDE_INLINE void each(const Instruction& code, Formula formula) const {
    const Source a = source(code.a);
    const Source b = source(code.b);
    const Source c = source(code.c);
    double* out = target(code.result);
    const std::size_t n = n_;
#pragma GCC unroll 2
    for (std::size_t i = 0; i < n; i += kWidth) store(out + i, formula(a[i], b[i], c[i]));
  }

  /// For formulas that branch on a whole vector: what the spare lanes hold must not steer them.
  template <class Body>
  LEVYFBSDE_INLINE void visit(const Instruction& code, Body body) const {
    const Source a = source(code.a);
    const Source b = source(code.b);
    const std::size_t n = n_;
    for (std::size_t i = 0; i < n; i += kWidth) {
      Real left = a[i];
      Real right = b[i];
      if (n - i < kWidth) [[unlikely]] {
        left = xsimd::select(first_lanes(n - i), left, Real(0.5));
        right = xsimd::select(first_lanes(n - i), right, Real(0.5));
      }
      body(i, left, right);
    }
  }

  template <class Formula>
  [[gnu::noinline]] void tidy(const Instruction& code, Formula formula) const {
    double* out = target(code.result);
    visit(code, [=](std::size_t i, Real a, Real b) { store(out + i, formula(a, b)); });
  }

  template <class Formula>
  void within(const Instruction& code, double low, double high, Formula formula) const {
    tidy(code,
         [=, op = code.op](Real a, Real) { return mend(op, a, a, (a > low) && (a < high), formula(a)); });
  }

  /// Calls put(i, sine and cosine). Two short loops keep more vectors in flight than one long one.
  template <class Put>
  [[gnu::noinline]] void angles(const Instruction& code, Put put) const {
    const Source a = source(code.a);
    const std::size_t count = (n_ + kWidth - 1) / kWidth;
    Angle reduced[kTapeChunk / kWidth];
    Mask in_range(true);
    for (std::size_t v = 0; v < count; ++v) {
      Real x = a[v * kWidth];
      if (v + 1 == count) x = xsimd::select(first_lanes(n_ - (v * kWidth)), x, Real(0.5));
      in_range = in_range && (xsimd::abs(x) < kLargestAngle);
      reduced[v] = reduce(x);
    }
    if (!xsimd::all(in_range)) return visit(code, [=](std::size_t i, Real x, Real) { put(i, sincos(x)); });
    for (std::size_t v = 0; v < count; ++v)
      put(v * kWidth, sincos_reduced(reduced[v].r, bits(reduced[v].rounded)));
  }

  template <class Formula>
  void of_angle(const Instruction& code, Formula formula) const {
    angles(code, [=, out = target(code.result)](std::size_t i, SineCosine x) { store(out + i, formula(x)); });
  }

  void both(const Instruction& code) const {
    angles(code,
           [sines = target(code.result), cosines = target(code.second_result)](std::size_t i, SineCosine x) {
             store(sines + i, x.sine);
             store(cosines + i, x.cosine);
           });
  }

  const TapeMemory& memory_;
  std::size_t first_;
  std::size_t n_;
  std::size_t stride_;  // short rows lie close together, or they would compete for a few sets of the cache
};

void run(const Instruction* code, std::size_t length, const TapeMemory& memory, std::size_t n) {
  for (std::size_t first = 0; first < n; first += kTapeChunk) {
    const Chunk chunk(memory, first, n - first < kTapeChunk ? n - first : kTapeChunk);
    for (std::size_t i = 0; i < length; ++i) code[i].tested ? chunk.run_tested(code[i]) : chunk.run(code[i]);
  }
}

std::size_t locate(const double* knots, std::size_t count, const double* x, std::size_t n,
                   std::int32_t* cells, double* distances) {
  constexpr std::size_t kAtOnce = 4;
  constexpr std::size_t kRun = kAtOnce * kWidth;
  if (count == 0 || count > 6 * kWidth) return 0;
  for (std::size_t i = 0; i + kRun <= n; i += kRun) {
    Real values[kAtOnce];
    Real origins[kAtOnce];
    Real passed[kAtOnce];
    for (std::size_t v = 0; v < kAtOnce; ++v) {
      values[v] = Real::load_unaligned(x + i + (v * kWidth));
      origins[v] = knots[0];
      passed[v] = 0.0;
    }
    for (std::size_t j = 0; j < count; ++j) {
      const Real knot(knots[j]);
      const Real cell(static_cast<double>(static_cast<int>(j) + 1));
      for (std::size_t v = 0; v < kAtOnce; ++v) {
        const Mask beyond = values[v] >= knot;
        origins[v] = xsimd::select(beyond, knot, origins[v]);
        passed[v] = xsimd::select(beyond, cell, passed[v]);
      }
    }
    double found[kRun];
    for (std::size_t v = 0; v < kAtOnce; ++v) {
      const Mask outer = (values[v] < knots[0]) || (values[v] > knots[count - 1]);
      xsimd::select(outer, Real(0.0), values[v] - origins[v]).store_unaligned(distances + i + (v * kWidth));
      passed[v].store_unaligned(found + (v * kWidth));
    }
    for (std::size_t p = 0; p < kRun; ++p) cells[i + p] = static_cast<std::int32_t>(found[p]);
  }
  return n - (n % kRun);
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const TapeKernels TapeKernels::LEVYFBSDE_ISA = {LEVYFBSDE_ISA::run, LEVYFBSDE_ISA::locate};

}  // namespace levyfbsde::detail
