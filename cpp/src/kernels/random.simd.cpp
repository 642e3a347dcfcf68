#include "kernels/random.hpp"

#include <utility>

#include "kernels/op.hpp"
#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

/// One vector's worth of the eight generators, held in registers.
class Generator {
 public:
  LEVYFBSDE_INLINE Generator(RandomState& state, std::size_t lane)
      : state_(state),
        lane_(lane),
        a_(Bits::load_aligned(word(0))),
        b_(Bits::load_aligned(word(1))),
        c_(Bits::load_aligned(word(2))),
        d_(Bits::load_aligned(word(3))) {}
  Generator(const Generator&) = delete;
  Generator& operator=(const Generator&) = delete;
  LEVYFBSDE_INLINE ~Generator() {
    a_.store_aligned(word(0));
    b_.store_aligned(word(1));
    c_.store_aligned(word(2));
    d_.store_aligned(word(3));
  }

  LEVYFBSDE_INLINE Bits next() {
    const Bits result = rotate<23>(a_ + d_) + a_;
    const Bits carried = b_ << 17;
    c_ ^= a_;
    d_ ^= b_;
    b_ ^= c_;
    a_ ^= d_;
    c_ ^= carried;
    d_ = rotate<45>(d_);
    return result;
  }

 private:
  [[nodiscard]] LEVYFBSDE_INLINE std::uint64_t* word(int i) const { return &state_.words[i][lane_]; }

  template <int kBy>
  LEVYFBSDE_INLINE static Bits rotate(Bits x) {
#ifdef __AVX512F__
    return _mm512_rol_epi64(x, kBy);
#else
    return (x << kBy) | (x >> (64 - kBy));
#endif
  }

  RandomState& state_;
  std::size_t lane_;
  Bits a_, b_, c_, d_;  // GCC would keep an array in memory
};

/// The top 52 bits as a number in [1, 2).
LEVYFBSDE_INLINE Real mantissa(Bits word) { return real((word >> 12) | bits(Real(1.0))); }

/// Leaves the midpoint of one of 2^52 cells of (0, 1), so never 0 or 1.
constexpr double kToUnit = 1 - 0x1p-53;

template <class Convert>
LEVYFBSDE_INLINE void generate(RandomState& state, double* out, std::size_t n, Convert convert) {
  for (std::size_t lane = 0; lane < 8; lane += 2 * kWidth) {
    Generator low(state, lane);
    if constexpr (kWidth == 8) {
      for (std::size_t i = 0; i < n; i += 8) store(out + i, convert(low.next()));
    } else {
      Generator high(state, lane + kWidth);
      for (std::size_t i = 0; i < n; i += 8) {
        store(out + i + lane, convert(low.next()));
        store(out + i + lane + kWidth, convert(high.next()));
      }
    }
  }
}

void uniform(RandomState& state, double* out, std::size_t n) {
  generate(state, out, n, [](Bits word) { return mantissa(word) - kToUnit; });
}

/// The table's entries for the lowest bytes of the words. Plain loads beat a gather on most CPUs.
template <std::size_t... kLanes>
LEVYFBSDE_INLINE Real look_up(const double* table, const double* words, std::index_sequence<kLanes...>) {
  constexpr std::size_t kLowest = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? 0 : 7;
  const auto* bytes = reinterpret_cast<const unsigned char*>(words);
  return Real(table[bytes[(8 * kLanes) + kLowest]]...);
}

/// A word's lowest byte picks a layer, and its top bits a point (mantissa - shift) * stretch of that layer.
template <class Remainder>
LEVYFBSDE_INLINE void ziggurat(RandomState& state, double* out, std::size_t n, const double* layers,
                               double shift, double stretch, Remainder remainder) {
  constexpr std::size_t kChunk = 512;
  for (std::size_t first = 0; first < n; first += kChunk, out += kChunk) {
    const std::size_t count = n - first < kChunk ? n - first : kChunk;
    generate(state, out, count, [](Bits word) { return real(word); });
    std::uint32_t
        misses[(kChunk / 8) + 1];  // the start of eight values, and a bit for each that hit no layer
    std::size_t missed = 0;
    for (std::size_t i = 0; i < count; i += 8) {
      std::uint32_t lanes = 0;
      for (std::size_t j = 0; j < 8; j += kWidth) {
        const Real width = look_up(layers, out + i + j, std::make_index_sequence<kWidth>());
        store(out + i + j, (mantissa(bits(load(out + i + j))) - shift) * (width * stretch));
        lanes |= static_cast<std::uint32_t>(xsimd::isnan(width).mask()) << j;
      }
      misses[missed] = static_cast<std::uint32_t>(i << 8U) | lanes;
      missed += lanes != 0 ? 1 : 0;
    }
    for (std::size_t m = 0; m < missed; ++m) {
      for (std::uint32_t lanes = misses[m] & 0xffU; lanes != 0; lanes &= lanes - 1) {
        out[(misses[m] >> 8U) + lowest_bit(lanes)] = remainder();
      }
    }
  }
}

void exponential(RandomState& state, double* out, std::size_t n, double mean) {
  ziggurat(state, out, n, exponential_layers(), kToUnit, mean,
           [&] { return mean * exponential_remainder(state.spare); });
}

void normal(RandomState& state, double* out, std::size_t n, double deviation) {
  ziggurat(state, out, n, normal_layers(), 1.5, 2 * deviation,
           [&] { return deviation * normal_remainder(state.spare); });
}

/// Sums, and products with even numbers, carry only toward later digits. So each digit is flipped by a hash
/// of those before it, which is Owen's scrambling as Laine and Karras (2011) compute it. The first sum alone
/// makes a point uniform.
LEVYFBSDE_INLINE std::uint32_t scramble(std::uint32_t x, std::uint32_t shift, std::uint32_t factor) {
  x ^= x * 0x8f1bbcdcU;
  x += shift;
  x *= factor | 1U;
  x ^= x * 0x5a82799aU;
  x ^= x * 0xca62c1d6U;
  x = ((x >> 1U) & 0x55555555U) | ((x & 0x55555555U) << 1U);
  x = ((x >> 2U) & 0x33333333U) | ((x & 0x33333333U) << 2U);
  x = ((x >> 4U) & 0x0f0f0f0fU) | ((x & 0x0f0f0f0fU) << 4U);
  x = ((x >> 8U) & 0x00ff00ffU) | ((x & 0x00ff00ffU) << 8U);
  return (x >> 16U) | (x << 16U);
}

void sobol(const Digits& digits, std::uint32_t first, std::uint64_t seed, const double* last, double* out,
           std::size_t n) {
  constexpr std::size_t kRun = 256;
  const auto point = [&](std::uint32_t number) {
    std::uint32_t x = 0;
    for (; number != 0; number &= number - 1) x ^= digits.of_bit[lowest_bit(number)];
    return x;
  };
  alignas(64) std::uint32_t low[16];
  alignas(64) std::uint32_t words[kRun];
  for (std::uint32_t i = 0; i < 16; ++i) low[i] = point(i);
  std::uint32_t high = point(first);
  for (std::size_t done = 0; done < n; done += kRun) {
    const std::size_t count = ((n - done < kRun ? n - done : kRun) + 7) / 8 * 8;
    for (std::size_t i = 0; i < count; i += 16, first += 16) {
      for (std::size_t j = 0; j < 16; ++j) words[i + j] = high ^ low[j];
      high ^= point(first ^ (first + 16));
    }
    for (std::size_t i = 0; i < count; ++i)
      words[i] =
          scramble(words[i], static_cast<std::uint32_t>(seed), static_cast<std::uint32_t>(seed >> 32U));
    for (std::size_t i = 0; i < count; ++i) {
      const double u = (static_cast<std::int32_t>(words[i] >> 1U) + last[done + i]) * 0x1p-31;
      out[done + i] = u < kToUnit ? u : kToUnit;
    }
  }
}

void exponential_quantiles(const double* u, double mean, double* out, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kWidth) store(out + i, -mean * log_positive(load(u + i)));
}

/// In two passes, since one chain of operations would be too long for the CPU to overlap it with the next.
void normal_quantiles(const double* u, double deviation, double* out, std::size_t n) {
  constexpr std::size_t kChunk = 256;
  alignas(64) double arguments[kChunk];
  alignas(64) double given[kChunk];
  for (std::size_t first = 0; first < n; first += kChunk, u += kChunk, out += kChunk) {
    const std::size_t count = n - first < kChunk ? n - first : kChunk;
    std::uint32_t misses[(kChunk / kWidth) + 1];  // as in the ziggurat
    std::size_t missed = 0;
    for (std::size_t i = 0; i < count; i += kWidth) {
      const Real p = load(u + i);
      store(given + i, p);
      store(arguments + i, ndtri_argument(p));
      const auto lanes = static_cast<std::uint32_t>((!is_central(p)).mask());
      misses[missed] = static_cast<std::uint32_t>(i << 8U) | lanes;
      missed += lanes != 0 ? 1 : 0;
    }
    for (std::size_t i = 0; i < count; i += kWidth)
      store(out + i, deviation * central_ndtri(load(given + i), load(arguments + i)));
    for (std::size_t m = 0; m < missed; ++m) {
      for (std::uint32_t lanes = misses[m] & 0xffU; lanes != 0; lanes &= lanes - 1) {
        const std::size_t i = (misses[m] >> 8U) + lowest_bit(lanes);
        out[i] = deviation * apply(Op::ndtri, given[i], 0, 0);
      }
    }
  }
}

void bridge_step(const double* length, const double* left, double beyond, double* rest, double* increment,
                 std::size_t n) {
  const double inverse = 1 / (beyond + 1e-300);
  for (std::size_t i = 0; i < n; i += kWidth) {
    const Real part = load(length + i);
    const Real share =
        xsimd::min(left == nullptr ? part * inverse : part / (load(left + i) + (beyond + 1e-300)), Real(1.0));
    const Real root = sqrt_positive(xsimd::max(1.0 - share, Real(1e-300)));
    const Real whole = load(rest + i);
    const Real taken = xsimd::fma(share, whole, root * load(increment + i));
    store(increment + i, taken);
    store(rest + i, whole - taken);
  }
}

void exchange(double* low, double* high, std::size_t n) {
  for (std::size_t i = 0; i < n; i += kWidth) {
    const Real a = load(low + i);
    const Real b = load(high + i);
    store(low + i, xsimd::min(a, b));
    store(high + i, xsimd::max(a, b));
  }
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const RandomKernels RandomKernels::LEVYFBSDE_ISA = {LEVYFBSDE_ISA::uniform,
                                                    LEVYFBSDE_ISA::exponential,
                                                    LEVYFBSDE_ISA::normal,
                                                    LEVYFBSDE_ISA::sobol,
                                                    LEVYFBSDE_ISA::exponential_quantiles,
                                                    LEVYFBSDE_ISA::normal_quantiles,
                                                    LEVYFBSDE_ISA::bridge_step,
                                                    LEVYFBSDE_ISA::exchange};

}  // namespace levyfbsde::detail
