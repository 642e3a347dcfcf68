#include "forward/steps/bridge.hpp"

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <utility>

#include "kernels/random.hpp"
#include "kernels/stream.hpp"

namespace levyfbsde::detail {
namespace {

/// The words that a key stands for. One normal number for each Brownian motion follows them.
enum BridgeWord : std::uint8_t { kLeftHalf, kRightHalf, kExponential, kExitRoot, kExitNormal, kFirstNormal };

std::uint64_t key_of(double exponential) { return Stream::mix(std::bit_cast<std::uint64_t>(exponential)); }

std::uint64_t keyed_word(std::uint64_t key, std::size_t index) {
  return Stream::mix(key + (index * Stream::kGolden));
}

double unit_of(std::uint64_t word) {
  return (static_cast<double>(static_cast<std::int64_t>(word >> 12U)) + 0.5) * 0x1p-52;
}

double keyed_normal(std::uint64_t key, std::size_t index) {
  static const double* const layers = normal_layers();
  const std::uint64_t word = keyed_word(key, index);
  if (const double width = layers[static_cast<std::uint8_t>(word)]; !std::isnan(width))
    return ((2 * unit_of(word)) - 1) * width;
  std::array state{keyed_word(word, 0), keyed_word(word, 1), keyed_word(word, 2), keyed_word(word, 3)};
  return normal_remainder(state.data());
}

}  // namespace

// share / (1 - share) is inverse Gaussian, and is drawn by the method of Michael, Schucany and Haas.
Exit exit_through(int side, double a, double b, double h, double exponential) {
  if (!(a > 0)) return {0, side};
  if (!(2 * a * b <= h * exponential)) return {};
  b = std::abs(b);
  const std::uint64_t key = key_of(exponential);
  const double normal = keyed_normal(key, kExitNormal);
  const double k = h * normal * normal / (2 * a);
  const double root = b + k + (std::sqrt(k) * std::sqrt(k + (2 * b)));
  const bool first_root = unit_of(keyed_word(key, kExitRoot)) * (root + b) <= root;
  return {a / (a + (first_root ? root : b * (b / root))), side};
}

Bridge::Bridge(const Passage& passage)
    : from(passage.sides),
      to(passage.sides),
      normals(passage.normals ? passage.normals->outputs() : 0),
      deviation(passage.brownians),
      passage_(passage),
      starts_{0},
      squares_(passage.sides),
      leading_(passage.brownians),
      total_(passage.brownians),
      walked_(passage.brownians),
      draws_(passage.brownians),
      drawn_for_(passage.brownians) {
  for (const std::vector<int>& columns : passage.columns) starts_.push_back(starts_.back() + columns.size());
}

/// The product of a side's normal with the vector whose entry c is value(c).
template <class Value>
double Bridge::along(int side, const Value& value) const {
  double sum = 0;
  for (const double* normal = normals.data() + starts_[side]; const int c : passage_.columns[side])
    sum += *normal++ * value(c);
  return sum;
}

void Bridge::draw_deviation(int side, double share, double h, double exponential, double across) {
  const std::uint64_t key = key_of(exponential);
  const double spread = std::sqrt(share * (1 - share) * h);
  for (std::size_t c = 0; c < deviation.size(); ++c)
    deviation[c] = spread * keyed_normal(key, kFirstNormal + c);
  // A distance is no measure of the noise where that vanishes at one end.
  const double most = std::sqrt(2 * kOutOfReach * h);
  const double miss = std::clamp(across, -most, most) - along(side, [&](int c) { return deviation[c]; });
  for (std::size_t e = starts_[side]; const int c : passage_.columns[side])
    deviation[c] += miss * normals[e++];
}

Exit Bridge::first_exit(double length, std::span<const double> pieces) {
  constexpr double kSameSide = 1e-6;  // of a deviation: above the error of a callback's slopes
  const std::size_t k = total_.size();
  slack_ = kSameSide * std::sqrt(length);
  near_.clear();
  for (int side = 0; side < passage_.sides; ++side) {
    if (!(from[side] > 0)) return {0, side};
    if (2 * from[side] * to[side] > kOutOfReach * length) continue;
    near_.push_back({side, 0, from[side]});
    squares_[side] = 0;
    for (std::size_t e = starts_[side]; e < starts_[side + 1]; ++e) squares_[side] += normals[e] * normals[e];
  }
  std::ranges::fill(total_, 0);
  std::ranges::fill(walked_, 0);
  for (std::size_t at = 0; at < pieces.size(); at += 2 + k) {
    for (std::size_t c = 0; c < k; ++c) total_[c] += pieces[at + 2 + c];
  }
  double elapsed = 0;
  for (std::size_t at = 0; at < pieces.size(); at += 2 + k) {
    const double share = pieces[at] / length;
    const auto move = [&](std::size_t c) { return pieces[at + 2 + c] - (share * total_[c]); };
    const bool last = at + 2 + k == pieces.size();
    for (std::size_t c = 0; c < k; ++c) walked_[c] += move(c);
    elapsed += share;
    for (auto& [side, a, b] : near_) {
      a = b;
      b = last ? to[side] : from[side] + (elapsed * (to[side] - from[side])) + along(side, [&](int c) {
                              return walked_[c];
                            });
    }
    stack_ = near_;
    const Exit exit = search(0, pieces[at], key_of(pieces[at + 1]), pieces[at + 1], 0);
    if (!exit.found()) continue;
    for (std::size_t c = 0; c < k; ++c) deviation[c] += walked_[c] - ((1 - exit.share) * move(c));
    return {std::clamp(elapsed - ((1 - exit.share) * share), 0.0, 1.0), exit.side};
  }
  return {};
}

/// Puts the nearest side first, and drops those that are out of reach or that stay behind it. The gap between
/// two distances is itself a bridge, and one without noise if the sides are parallel.
void Bridge::keep_rivals(std::size_t first, double h) {
  const auto begin = stack_.begin() + static_cast<std::ptrdiff_t>(first);
  const auto far = [&](const Reach& one) { return one.from > 0 && 2 * one.from * one.to > kOutOfReach * h; };
  auto end = std::remove_if(begin, stack_.end(), far);
  if (end - begin > 1) {
    std::iter_swap(
        begin, std::ranges::min_element(begin, end, {}, [](const Reach& one) { return one.from + one.to; }));
    const Reach lead = *begin;
    for (std::size_t e = starts_[lead.side]; const int c : passage_.columns[lead.side])
      leading_[c] = normals[e++];
    end = std::remove_if(begin + 1, end, [&](const Reach& one) {
      const double a = one.from - lead.from + slack_;
      const double b = one.to - lead.to + slack_;
      if (a < 0 || b < 0) return false;
      const double variance = squares_[one.side] + squares_[lead.side] -
                              (2 * along(one.side, [&](int c) { return leading_[c]; }));
      return 2 * a * b >= kOutOfReach * h * variance;
    });
    for (const int c : passage_.columns[lead.side]) leading_[c] = 0;
  }
  stack_.erase(end, stack_.end());
}

/// In a stretch of length h, whose sides lie on the stack from `first` on. Only the whole has an
/// `exponential`.
Exit Bridge::search(std::size_t first, double h, std::uint64_t key, double exponential, int depth) {
  constexpr int kDeepest = 40;  // the stretch is then within the resolution of time
  keep_rivals(first, h);
  const std::size_t last = stack_.size();
  if (last == first) return {};
  if (last == first + 1 || depth == kDeepest) {
    const auto [side, a, b] = stack_[first];
    if (depth > 0) exponential = -std::log(unit_of(keyed_word(key, kExponential)));
    const Exit exit = exit_through(side, a, b, h, exponential);
    if (exit.found() && passage_.partial)
      draw_deviation(side, exit.share, h, exponential, -a - (exit.share * (b - a)));
    return exit;
  }
  const double spread = std::sqrt(h) / 2;
  const auto draw = [&](std::size_t c) {
    if (std::exchange(drawn_for_[c], key) != key) draws_[c] = keyed_normal(key, kFirstNormal + c);
    return draws_[c];
  };
  for (std::size_t i = first; i < last; ++i) {
    const auto [side, a, b] = stack_[i];
    stack_[i].from = ((a + b) / 2) + (spread * along(side, draw));
    stack_.push_back({side, a, stack_[i].from});
  }
  Exit exit = search(last, h / 2, keyed_word(key, kLeftHalf), 0, depth + 1);
  stack_.resize(last);
  const bool right = !exit.found();
  if (right) exit = search(first, h / 2, keyed_word(key, kRightHalf), 0, depth + 1);
  if (!exit.found()) return exit;
  const double weight = spread * (right ? 1 - exit.share : exit.share);
  for (std::size_t c = 0; passage_.partial && c < deviation.size(); ++c) deviation[c] += weight * draw(c);
  return {(exit.share + (right ? 1 : 0)) / 2, exit.side};
}

}  // namespace levyfbsde::detail
