#include "measures/quantile_table.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <utility>

#include "kernels/op.hpp"
#include "numerics/quadrature.hpp"
#include "numerics/special_functions.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

using QuantilePiece = QuantileTable::Piece;

constexpr int kUniformBits = 53;
constexpr double kDeepest = 700;    // -log P
constexpr double kMostLost = 1e-9;  // the probability beyond a table

/// At the share s of the piece, and never beyond its ends, so that sizes stay in their support.
double within_piece(const QuantilePiece& piece, double s) {
  const double bulge = 4 * (piece.middle - ((piece.first + piece.last) / 2));
  const double value = piece.first + (s * (piece.last - piece.first + ((1 - s) * bulge)));
  return std::min(std::max(value, piece.first), piece.last);
}

double normal_score(double beyond) { return -apply(Op::ndtri, beyond, 0.0, 0.0); }

/// Equal cells in the bulk, and octaves toward 0 and 1 for as long as the quantile is finite.
std::vector<double> first_edges(const Function& quantile) {
  constexpr int kBulkBits = 8;
  std::vector<double> edges;
  for (int k = kUniformBits; k > kBulkBits; --k) edges.push_back(std::ldexp(1, -k));
  for (int i = 1; i < 1 << kBulkBits; ++i) edges.push_back(std::ldexp(i, -kBulkBits));
  for (int k = kBulkBits + 1; k <= kUniformBits; ++k) edges.push_back(1 - std::ldexp(1, -k));
  const std::vector<double> values = evaluate_at(quantile, edges);
  const auto middle = std::ssize(edges) / 2;
  auto last = middle;
  auto first = middle;
  while (last + 1 < std::ssize(edges) && std::isfinite(values[last + 1])) ++last;
  while (first > 0 && std::isfinite(values[first - 1])) --first;
  require(std::isfinite(values[middle]) && edges[first] < kMostLost && edges[last] > 1 - kMostLost,
          "the quantile function of sizes must be finite on (0, 1), but is not near ",
          edges[first] < kMostLost ? edges[last] : edges[first],
          "; check the distribution's parameters, or cap sizes that are beyond floating point");
  return {edges.begin() + first, edges.begin() + last + 1};
}

}  // namespace

QuantileTable::QuantileTable(std::vector<Piece> pieces) : pieces_(std::move(pieces)) {
  require(!pieces_.empty() && pieces_.back().end == 1, "the probabilities of sizes must add up to 1");
  for (double start = 0; const Piece& piece : pieces_) {
    require(piece.end > start && piece.first <= piece.last &&
                std::isfinite(piece.first + piece.middle + piece.last),
            "sizes must be finite, and their quantiles must rise; got ", piece.first, " and then ",
            piece.last);
    start = piece.end;
  }
  for (std::size_t cell = 0, k = 0; cell <= pieces_.size(); ++cell) {
    const double start = static_cast<double>(cell) / static_cast<double>(pieces_.size()) * (1 - 1e-15);
    while (pieces_[k].end < start) ++k;
    guide_.push_back(k);
  }
  find_tail(false);
  find_tail(true);
  rule_ = rule_between({});
}

SizeRule QuantileTable::rule_between(std::span<const double> cuts) const {
  static const Rule gauss = gauss_legendre(3);
  SizeRule rule{{{}}, {}};
  auto cut = cuts.begin();
  for (double reached = 0; const Piece& piece : pieces_) {
    checkpoint_at(rule.masses.size());
    const double start = std::exchange(reached, piece.end);
    const double mass = piece.end - start;
    if (piece.first == piece.last || ((start == 0 || piece.end == 1) && mass < kMostLost)) {
      rule.sizes[0].push_back(piece.middle);
      rule.masses.push_back(mass);
      continue;
    }
    for (double from = start; from < piece.end;) {
      cut = std::upper_bound(cut, cuts.end(), from);
      const double to = cut != cuts.end() ? std::min(*cut, piece.end) : piece.end;
      for (std::size_t i = 0; i < gauss.nodes.size(); ++i) {
        rule.sizes[0].push_back(
            within_piece(piece, (from - start + ((to - from) * (1 + gauss.nodes[i]) / 2)) / mass));
        rule.masses.push_back((to - from) * gauss.weights[i] / 2);
      }
      from = to;
    }
  }
  return rule;
}

/// A tail is a power if the quantile's rises grow by the same factor over runs of octaves. A shift leaves
/// that as it is.
void QuantileTable::find_tail(bool upper) {
  constexpr int kOctaves = 6;
  constexpr double kAgreement = 0.02;  // a lognormal tail's two powers differ by 7%
  constexpr double kLeastPower = 0.01;
  constexpr double kRounding = 1e-5;  // of an index, so that a moment at the very edge counts as infinite
  if (pieces_.size() < 3) return;
  const Piece& outermost = upper ? pieces_.back() : pieces_.front();
  const Piece& next = upper ? pieces_.end()[-2] : pieces_[1];
  const double mass = upper ? 1 - next.end : outermost.end;
  const double sign = upper ? 1 : -1;
  if (mass > kMostLost || next.first == next.last) return;
  std::array<double, 4> sizes{};
  std::array<double, 4> scores{};
  std::array<double, 4> depths{};
  for (int i = 0; i < 4; ++i) {
    const double beyond = std::ldexp(mass, kOctaves * i);
    sizes[i] = sign * (i == 0 ? outermost.middle : at(upper ? 1 - beyond : beyond));
    scores[i] = normal_score(beyond);
    depths[i] = std::log(-std::log(beyond));
  }
  if (!(sizes[2] > 0 && sizes[0] > sizes[2])) return;
  const double limit = upper ? outermost.last : outermost.first;
  // The last octaves have too few doubles for their pieces to be accurate, so the tail takes over before
  // them.
  Tail& tail = tails_.emplace_back(
      Tail{sign * sizes[1], limit == outermost.middle ? sign * HUGE_VAL : limit, std::ldexp(mass, kOctaves)});
  const auto power = [&](int i) {
    return std::log2((sizes[i] - sizes[i + 1]) / (sizes[i + 1] - sizes[i + 2])) / kOctaves;
  };
  if (const double doubt = std::abs((power(1) / power(0)) - 1);
      power(0) > kLeastPower && doubt < kAgreement) {
    tail.index = 1 / power(0);
    tail.finite_below = tail.index * (1 - kRounding - doubt);
    return;
  }
  for (double& size : sizes) size = std::log(size);
  const auto cross = [](const auto& a, const auto& b) {
    return ((a[0] - a[1]) * (b[1] - b[2])) - ((a[1] - a[2]) * (b[0] - b[1]));
  };
  tail.normal = cross(sizes, depths) / cross(scores, depths);
  tail.weibull = cross(scores, sizes) / cross(scores, depths);
}

double QuantileTable::Tail::rise(double depth) const {
  const double first = -std::log(mass);
  const double free = index > 0 ? (depth - first) / index
                                : (normal * (normal_score(std::exp(-depth)) - normal_score(mass))) +
                                      (weibull * std::log(depth / first));
  return std::clamp(free, 0.0, std::log(limit / edge));
}

SizeRule QuantileTable::far_tails() const {
  constexpr double kStep = 0.25;  // in -log P
  SizeRule rule{{{}}, {}};
  for (const Tail& tail : tails_) {
    // A fitted shape is not trusted as far as a power.
    for (double depth = -std::log(tail.mass); depth < (tail.index > 0 ? kDeepest : kDeepest / 4);
         depth += kStep) {
      rule.sizes[0].push_back(tail.edge * std::exp(tail.rise(depth)));
      rule.masses.push_back(kStep * std::exp(-depth));
    }
  }
  return rule;
}

double QuantileTable::Tail::growth(double p) const {
  const double room = std::log(limit / edge);
  if (index > 0 && std::isinf(room)) return p < finite_below ? index / (index - p) : HUGE_VAL;
  if (index > 0) return expm1_over(p - index, room) / expm1_over(-index, room);
  const Rule& gauss = panel_rule();
  const double first = -std::log(mass);
  double sum = 0;
  double part = 1;
  for (Panel panel{.hi = first}; panel.hi < kDeepest && part > 1e-17 * sum; sum += part) {
    panel = {.lo = panel.hi, .hi = panel.hi + 4};
    part = 0;
    for (std::size_t i = 0; i < gauss.nodes.size(); ++i) {
      const double depth = panel.at(gauss.nodes[i]);
      part += gauss.weights[i] * panel.half() * std::exp((p * rise(depth)) + first - depth);
    }
  }
  return sum;
}

QuantileTable QuantileTable::of_atoms(std::span<const double> values, std::span<const double> weights) {
  require(!values.empty(), "sizes must hold at least one value, got none");
  std::vector<std::pair<double, double>> atoms;
  for (std::size_t i = 0; i < values.size(); ++i) {
    require(std::isfinite(values[i]), "sizes must be finite, got ", values[i], "; leave such values out");
    atoms.emplace_back(values[i], weights.empty() ? 1 : weights[i]);
  }
  std::ranges::sort(atoms);
  double total = 0;
  for (auto& atom : atoms) atom.second = total += atom.second;
  std::vector<Piece> pieces;
  for (const auto& [value, reached] : atoms) {
    if (!(reached / total > (pieces.empty() ? 0 : pieces.back().end))) continue;
    if (pieces.empty() || pieces.back().last != value) pieces.push_back({0, value, value, value});
    pieces.back().end = reached / total;
  }
  return QuantileTable(std::move(pieces));
}

QuantileTable QuantileTable::of_function(const Function& quantile, double tolerance) {
  constexpr std::size_t kMostPieces = 40000;  // a quantile that is itself noisy would never be done
  constexpr std::array kShares{0.0, 0.5, 1.0, 0.21, 0.83};
  const std::vector<double> edges = first_edges(quantile);
  const std::vector<double> marks = evaluate_at(quantile, {edges.front(), 0.25, 0.75, edges.back()});
  const double scale = marks[2] - marks[1];
  std::vector<Piece> pieces{{edges.front(), marks[0], marks[0], marks[0]}, {1, marks[3], marks[3], marks[3]}};
  std::vector<std::pair<double, double>> open;
  for (std::size_t i = 1; i < edges.size(); ++i) open.emplace_back(edges[i - 1], edges[i]);
  while (!open.empty()) {
    checkpoint();
    std::vector<double> points;
    for (const auto& [from, to] : open) {
      for (const double s : kShares) points.push_back(from + (s * (to - from)));
    }
    const std::vector<double> values = evaluate_at(quantile, points);
    const bool full = pieces.size() + (2 * open.size()) > kMostPieces;
    for (std::size_t at = 0; const auto& [from, to] : std::exchange(open, {})) {
      const double* value = &values[at];
      const double* point = &points[std::exchange(at, at + kShares.size())];
      const double size = scale + std::abs(value[1]);
      require(value[0] <= value[2] + (1e-3 * size) && std::isfinite(size),
              "the quantile function of sizes must be finite and must not fall, but gives ", value[0], " at ",
              from, " and ", value[2], " at ", to);
      const Piece piece{to, value[0], value[1], std::max(value[0], value[2])};
      double error = 0;
      for (const int i : {3, 4})
        error = std::max(error, std::abs(within_piece(piece, (point[i] - from) / (to - from)) - value[i]));
      // Rare sizes matter less, and rounding near 1 leaves no more digits.
      const double allowed = size * std::min(tolerance / std::cbrt(std::min(to, 1 - from)), 1e-4);
      if (error <= allowed || full || to - from <= std::ldexp(2, -kUniformBits)) {
        pieces.push_back(piece);
      } else {
        open.insert(open.end(), {{from, point[1]}, {point[1], to}});
      }
    }
  }
  std::ranges::sort(pieces, {}, &Piece::end);
  return QuantileTable(std::move(pieces));
}

double QuantileTable::at(double u) const {
  std::size_t k = guide_[static_cast<std::size_t>(u * static_cast<double>(pieces_.size()))];
  while (pieces_[k].end < u) ++k;
  const double start = k > 0 ? pieces_[k - 1].end : 0;
  return within_piece(pieces_[k], (u - start) / (pieces_[k].end - start));
}

double QuantileTable::probability(double size) const {
  double below = 0;
  for (int bit = 1; bit <= kUniformBits; ++bit) {
    if (const double u = below + std::ldexp(1, -bit); at(u) < size) below = u;
  }
  return below;
}

double QuantileTable::moment(double p, bool with_sign) const {
  const auto power = [&](double e) { return std::copysign(std::pow(std::abs(e), p), with_sign ? e : 1); };
  double sum = 0;
  double least = -HUGE_VAL;
  double greatest = HUGE_VAL;
  for (const Tail& tail : tails_) (tail.edge > 0 ? greatest : least) = tail.edge;
  for (std::size_t i = 0; i < rule_.masses.size(); ++i) {
    checkpoint_at(i);
    sum += rule_.masses[i] * power(std::clamp(rule_.sizes[0][i], least, greatest));
  }
  for (const Tail& tail : tails_) sum += tail.mass * power(tail.edge) * (tail.growth(p) - 1);
  return sum;
}

}  // namespace levyfbsde::detail
