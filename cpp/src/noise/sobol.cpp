#include "noise/sobol.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <vector>

#include "runtime/lazy.hpp"

namespace levyfbsde::detail {
namespace {

/// Whether x generates the field that the polynomial over GF(2) defines.
bool is_primitive(std::uint32_t polynomial) {
  const std::uint32_t top = std::bit_floor(polynomial);
  std::uint32_t power = 1;
  for (std::uint32_t order = 1; order < top; ++order) {
    power <<= 1U;
    if ((power & top) != 0) power ^= polynomial;
    if (power == 1) return order == top - 1;
  }
  return false;
}

/// Sobol's recurrence from random first numbers. Bit j of a number is its digit j after the point.
Digits direction_numbers(std::uint32_t polynomial, std::uint64_t& random) {
  const int degree = static_cast<int>(std::bit_width(polynomial)) - 1;
  Digits digits{};
  std::uint32_t* v = digits.of_bit;
  for (int k = 0; k < kSobolBits; ++k) {
    if (k < degree) {
      v[k] = (1U << k) | (static_cast<std::uint32_t>(random = Stream::mix(random)) & ((1U << k) - 1));
      continue;
    }
    v[k] = v[k - degree] << degree;
    for (int i = 1; i <= degree; ++i) v[k] ^= ((polynomial >> (degree - i)) & 1U) * v[k - i];
  }
  return digits;
}

constexpr int kJudgedBits = 12;  // the usual scramblings have up to 2^12 points
using Generator = std::array<std::uint32_t, kJudgedBits>;

/// For each digit, the bits of the index on which it depends.
Generator generator_rows(const Digits& digits) {
  Generator rows{};
  for (int j = 0; j < kJudgedBits; ++j) {
    for (int k = 0; k < kJudgedBits; ++k) rows[j] |= ((digits.of_bit[k] >> j) & 1U) << k;
  }
  return rows;
}

/// The least t for which the first 2^m points of two coordinates are a (t, m, 2)-net. The first i rows of a
/// triangular generator span what its others are reduced by, so each i takes one elimination.
int t_value(const Generator& a, const Generator& b, int m) {
  int strength = m;
  for (int i = 1; i < strength; ++i) {
    Generator pivots{};  // by the lowest bit
    for (int j = 0; j < i; ++j) pivots[j] = a[j] & ((1U << m) - 1);
    for (int j = 0; i + j < strength; ++j) {
      std::uint32_t row = b[j] & ((1U << m) - 1);
      while (row != 0 && pivots[std::countr_zero(row)] != 0) row ^= pivots[std::countr_zero(row)];
      if (row == 0) strength = i + j;
      if (row != 0) pivots[std::countr_zero(row)] = row;
    }
  }
  return m - strength;
}

/// Of several sets of first numbers, each coordinate takes the one whose projections with the earliest
/// coordinates and with its neighbours are most even, as Joe and Kuo (2008) propose.
std::vector<Digits> search_directions(std::size_t count) {
  constexpr std::size_t kCompared = 12;  // of each kind
  constexpr std::size_t kTrials = 800;   // over the coordinate's number, since the early ones matter most
  std::vector<Digits> found(1);
  for (int k = 0; k < kSobolBits; ++k) found[0].of_bit[k] = 1U << k;
  std::vector rows{generator_rows(found[0])};
  std::uint64_t random = 0;
  for (std::uint32_t polynomial = 3; found.size() < count; polynomial += 2) {
    if (!is_primitive(polynomial)) continue;
    const std::size_t own = found.size();
    Digits& best = found.emplace_back();
    double least = HUGE_VAL;
    for (std::size_t trial = 0; trial < kTrials / (own + kCompared); ++trial) {
      const Digits candidate = direction_numbers(polynomial, random);
      const Generator generator = generator_rows(candidate);
      double unevenness = 0;
      for (std::size_t j = 0; j < own && unevenness < least; ++j) {
        if (j >= kCompared && j + kCompared < own) continue;
        for (const int m : {kJudgedBits - 4, kJudgedBits})
          unevenness += (1U << (2 * t_value(rows[j], generator, m))) / std::sqrt(static_cast<double>(j + 1));
      }
      if (unevenness < least) least = unevenness, best = candidate;
    }
    rows.push_back(generator_rows(best));
  }
  return found;
}

}  // namespace

std::size_t scrambling_size(std::size_t paths) {
  constexpr std::size_t kScramblings = 32;     // which give a standard error within an eighth
  constexpr std::size_t kLargest = 1U << 16U;  // so that threads and executors have tasks enough
  return paths < kScramblings * kPad ? 0 : std::min(std::bit_floor(paths / kScramblings), kLargest);
}

SobolPoints::SobolPoints(std::size_t coordinates, std::size_t strip) : last_digits_(1, strip) {
  constexpr std::size_t kFew = 32;  // which are found in a millisecond
  static const Memo<std::size_t, std::vector<Digits>> known;
  const std::size_t count = coordinates <= kFew ? kFew : kSobolCoordinates;
  directions_ = known.get(count, [&] { return search_directions(count); });
  directions_ = directions_.first(std::min(coordinates, count));
}

void SobolPoints::start(StreamKey key, Tile strip, Stream& stream) {
  stream_ = &stream;
  seed_ = Stream::mix(Stream::mix(Stream::mix(key.seed) + static_cast<std::uint64_t>(key.purpose)) +
                      (strip.first / key.points));
  first_ = static_cast<std::uint32_t>(strip.first % key.points);
  n_ = strip.n;
  stream.uniform(last_digits_[0], n_);
}

void SobolPoints::uniform(std::size_t coordinate, double* out) const {
  if (coordinate >= directions_.size()) return stream_->uniform(out, n_);
  kernels<RandomKernels>().sobol(directions_[coordinate], first_,
                                 Stream::mix(seed_ + (coordinate * Stream::kGolden)), last_digits_[0], out,
                                 n_);
}

void SobolPoints::normal(std::size_t coordinate, double* out) const {
  if (coordinate >= directions_.size()) return stream_->normal(out, n_);
  uniform(coordinate, out);
  kernels<RandomKernels>().normal_quantiles(out, 1, out, n_);
}

}  // namespace levyfbsde::detail
