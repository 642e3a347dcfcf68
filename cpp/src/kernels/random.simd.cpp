#include "kernels/random.hpp"

#include "kernels/simd.hpp"

namespace levyfbsde::detail {
namespace LEVYFBSDE_ISA {
namespace {

/// One vector's worth of the eight generators, held in registers.
class Generator {
 public:
  Generator(RandomState& state, std::size_t lane) : state_(state), lane_(lane) {
    for (int i = 0; i < 4; ++i) s_[i] = Bits::load_aligned(&state.words[i][lane]);
  }
  Generator(const Generator&) = delete;
  Generator& operator=(const Generator&) = delete;
  ~Generator() {
    for (int i = 0; i < 4; ++i) s_[i].store_aligned(&state_.words[i][lane_]);
  }

  LEVYFBSDE_INLINE Bits next() {
    const Bits result = rotate<23>(s_[0] + s_[3]) + s_[0];
    const Bits carried = s_[1] << 17;
    s_[2] ^= s_[0];
    s_[3] ^= s_[1];
    s_[1] ^= s_[2];
    s_[0] ^= s_[3];
    s_[2] ^= carried;
    s_[3] = rotate<45>(s_[3]);
    return result;
  }

 private:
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
  Bits s_[4];
};

/// The top 52 bits as the midpoint of one of 2^52 cells of (0, 1), so never 0 or 1.
LEVYFBSDE_INLINE Real unit(Bits word) { return real((word >> 12) | bits(Real(1.0))) - (1 - 0x1p-53); }

void uniform(RandomState& state, double* out, std::size_t n) {
  for (std::size_t lane = 0; lane < 8; lane += kWidth) {
    Generator generator(state, lane);
    for (std::size_t i = 0; i < n; i += 8) store(out + i + lane, unit(generator.next()));
  }
}

void exponential(RandomState& state, double* out, std::size_t n) {
  uniform(state, out, n);
  for (std::size_t i = 0; i < (n + 7) / 8 * 8; i += kWidth) store(out + i, -log_positive(load(out + i)));
}

/// Box and Muller's method. Short loops over the output keep more independent vectors in flight than one long
/// one.
void normal(RandomState& state, double* out, std::size_t n) {
  const std::size_t half = (n + 15) / 16 * 8;
  uniform(state, out, half);
  for (std::size_t i = 0; i < half; i += kWidth) store(out + i, -2.0 * log_positive(load(out + i)));
  for (std::size_t lane = 0; lane < 8; lane += kWidth) {
    Generator generator(state, lane);
    for (std::size_t i = lane; i < half; i += 8) {
      const Real radius = sqrt_positive(load(out + i));
      const Bits word = generator.next();  // its low bits pick the quadrant, its high bits the angle within
      const auto [sine, cosine] = sincos_reduced((unit(word) - 0.5) * 1.5707963267948966, word);
      store(out + i, radius * sine);
      store(out + half + i, radius * cosine);
    }
  }
}

}  // namespace
}  // namespace LEVYFBSDE_ISA

const RandomKernels RandomKernels::LEVYFBSDE_ISA = {LEVYFBSDE_ISA::uniform, LEVYFBSDE_ISA::exponential,
                                                    LEVYFBSDE_ISA::normal};

}  // namespace levyfbsde::detail
