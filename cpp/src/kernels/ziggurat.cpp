// The layers of the ziggurats, and draws from what they leave out.
#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <limits>
#include <numbers>
#include <numeric>

#include "kernels/random.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kLayers = 256;

std::uint64_t next(std::uint64_t* s) {
  const std::uint64_t result = std::rotl(s[0] + s[3], 23) + s[0];
  const std::uint64_t carried = s[1] << 17U;
  s[2] ^= s[0];
  s[3] ^= s[1];
  s[1] ^= s[2];
  s[0] ^= s[3];
  s[2] ^= carried;
  s[3] = std::rotl(s[3], 45);
  return result;
}

double unit(std::uint64_t word) {
  return (static_cast<double>(static_cast<std::int64_t>(word >> 12U)) + 0.5) * 0x1p-52;
}

// A law on x > 0 gives its density, scaled to 1 at 0, and the integral of that density beyond x. `curvature`
// bounds |density''| / density(left) on [left, right].

struct HalfNormal {
  static double density(double x) { return std::exp(-x * x / 2); }
  static double beyond(double x) {
    return std::sqrt(std::numbers::pi / 2) * std::erfc(x / std::numbers::sqrt2);
  }
  static double curvature(double left, double right) {
    return std::max(1 - (left * left), (right * right) - 1);
  }
  /// Marsaglia's method (1964).
  static double tail(double start, std::uint64_t* state) {
    while (true) {
      const double x = -std::log(unit(next(state))) / start;
      if (x * x < -2 * std::log(unit(next(state)))) return start + x;
    }
  }
};

struct Exponential {
  static double density(double x) { return std::exp(-x); }
  static double beyond(double x) { return std::exp(-x); }
  static double curvature(double /*left*/, double /*right*/) { return 1; }
  static double tail(double start, std::uint64_t* state) { return start - std::log(unit(next(state))); }
};

template <class Law>
class Ziggurat {
 public:
  static const Ziggurat& instance() {
    static const Ziggurat ziggurat;
    return ziggurat;
  }

  [[nodiscard]] const double* layers() const { return layers_.data(); }

  /// Bits 0 to 7 and 12 to 63 of `word` choose the piece.
  double remainder(std::uint64_t word, std::uint64_t* state) const {
    const std::size_t slot = word % kLayers;
    const std::array<std::size_t, 2> choices{slot, aliases_[slot]};
    const std::size_t piece = choices[static_cast<std::size_t>(unit(word) >= shares_[slot])];
    if (piece == 0) return Law::tail(layers_[0], state);
    const Wedge& wedge = wedges_[piece];
    while (true) {
      // (u, v) is uniform on the triangle u + v < 1 + slack, which covers the wedge.
      const double a = unit(next(state));
      const double b = unit(next(state));
      const double u = (1 + wedge.slack) * std::min(a, b);
      const double v = (1 + wedge.slack) * (1 - std::max(a, b));
      const double x = wedge.left + (u * wedge.width);
      if (u + v < 1 - wedge.slack || wedge.bottom + (v * wedge.height) < Law::density(x)) return x;
    }
  }

 private:
  /// What lies under the density beside a layer. In a box scaled to the unit square, the density keeps within
  /// `slack` of the falling diagonal.
  struct Wedge {
    double left, width, bottom, height, slack;
  };

  Ziggurat() {
    layers_.fill(std::numeric_limits<double>::quiet_NaN());
    double right = 20;  // beyond the widest layer
    double bottom = 0;
    for (std::size_t i = 0; right > 0; ++i) {
      const double left = widest(bottom, right);
      const double top = Law::density(left);
      const double width = right - left;
      if (left > 0) layers_[i] = left;
      shares_[i] = Law::beyond(left) - (i > 0 ? Law::beyond(right) + (bottom * width) : 0);
      wedges_[i] = {left, width, bottom, top - bottom,
                    top * Law::curvature(left, right) * width * width / (8 * (top - bottom))};
      right = left;
      bottom = top;
    }
    pair_up();
  }

  /// The largest x < right at which a layer that rests on `bottom` has its due area, or 0 if there is none.
  static double widest(double bottom, double right) {
    const auto too_small = [&](double x) {
      return x * (Law::density(x) - bottom) < Law::beyond(0) / kLayers;
    };
    double left = right;
    for (; too_small(left); left *= 0.98) {
      if (left < 1e-3) return 0;
      right = left;
    }
    for (double middle = (left + right) / 2; left < middle && middle < right; middle = (left + right) / 2) {
      (too_small(middle) ? right : left) = middle;
    }
    return left;
  }

  /// Turns the masses in `shares_` into Walker's alias table.
  void pair_up() {
    const double total = std::accumulate(shares_.begin(), shares_.end(), 0.0);
    std::array<double, kLayers> unplaced{};
    for (std::size_t i = 0; i < kLayers; ++i) unplaced[i] = shares_[i] * kLayers / total;
    std::array<std::uint8_t, kLayers> open{};
    std::iota(open.begin(), open.end(), std::uint8_t{0});
    for (auto first = open.begin(); first != open.end(); ++first) {
      const auto [least, most] =
          std::minmax_element(first, open.end(), [&](int a, int b) { return unplaced[a] < unplaced[b]; });
      shares_[*least] = unplaced[*least];
      aliases_[*least] = *most;
      unplaced[*most] -= 1 - unplaced[*least];
      std::iter_swap(first, least);
    }
  }

  std::array<double, kLayers> layers_{};
  std::array<Wedge, kLayers> wedges_{};  // piece 0 is the tail
  std::array<double, kLayers> shares_{};
  std::array<std::uint8_t, kLayers> aliases_{};
};

}  // namespace

const double* normal_layers() { return Ziggurat<HalfNormal>::instance().layers(); }
const double* exponential_layers() { return Ziggurat<Exponential>::instance().layers(); }

double normal_remainder(std::uint64_t* state) {
  const std::uint64_t word = next(state);
  const double size = Ziggurat<HalfNormal>::instance().remainder(word, state);
  return std::copysign(size, std::bit_cast<double>(word << 55U));  // bit 8
}

double exponential_remainder(std::uint64_t* state) {
  const std::uint64_t word = next(state);
  return Ziggurat<Exponential>::instance().remainder(word, state);
}

}  // namespace levyfbsde::detail
