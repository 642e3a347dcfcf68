#include "regression/learned_features.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <utility>

#include "kernels/row_math.hpp"
#include "regression/kernels.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kRidgeCells = Ridge::kIntervals + 2;  // with the two tails

enum LearnedRow : std::uint8_t {
  kQuadratic,

  kMovedQuadratic,
  kMoved,
  kLearnedRows = kMoved + LearnedFeatures::kCount
};

/// The cubics of ψ, which is 0 at the middle knot.
void append_pieces(const Ridge::Spline& a, std::vector<double>& pieces) {
  const auto rise = [&](std::size_t i) { return (a[i] + (4 * a[i + 1]) + a[i + 2]) / 6; };
  double level = 0;
  for (std::size_t i = 0; i < Ridge::kIntervals / 2; ++i) level -= rise(i);
  pieces.insert(pieces.end(), {level, (a[0] + a[1]) / 2, 0, 0});
  for (std::size_t i = 0; i < Ridge::kIntervals; level += rise(i++)) {
    pieces.insert(pieces.end(), {level, (a[i] + a[i + 1]) / 2, (a[i + 1] - a[i]) / 2,
                                 (a[i] - (2 * a[i + 1]) + a[i + 2]) / 6});
  }
  pieces.insert(pieces.end(), {level, (a[Ridge::kIntervals] + a[Ridge::kIntervals + 1]) / 2, 0, 0});
}

}  // namespace

LearnedFeatures::Scratch::Scratch(std::size_t dimension, std::size_t width)
    : own_(kLearnedRows, width),
      ridge_slopes_(2 * RidgeIndex::kMostRidges, width),
      slopes_(dimension, width),
      products_(dimension, width) {}

LearnedFeatures::LearnedFeatures(RidgeIndex index) : index_(std::move(index)), origin_slopes_(index_.linear) {
  const std::vector<double>& centre = index_.centre;
  for (std::size_t i = 0; !index_.form.empty() && i < centre.size(); ++i)
    origin_slopes_[i] -=
        std::inner_product(centre.begin(), centre.end(), &index_.form[i * centre.size()], 0.0);
  for (const Ridge& ridge : index_.ridges) {
    directions_.insert(directions_.end(), ridge.direction.begin(), ridge.direction.end());
    offsets_.push_back(ridge.offset);
    append_pieces(ridge.slope, pieces_);
  }
}

void LearnedFeatures::write(Writer& writer) const {
  const std::size_t d = index_.centre.size();
  writer.list(index_.centre);
  writer.list(index_.linear);
  writer.number(!index_.form.empty());
  for (std::size_t i = 0; !index_.form.empty() && i < d; ++i) {
    for (std::size_t j = 0; j <= i; ++j) writer.number(index_.form[(i * d) + j]);
  }
  writer.number(index_.ridges.size());
  for (const Ridge& ridge : index_.ridges) {
    writer.list(ridge.direction);
    writer.number(ridge.offset);
    for (const double weight : ridge.slope) writer.number(weight);
  }
  writer.number(index_.misfit);
}

LearnedPtr LearnedFeatures::read(std::size_t dimension, Reader& reader) {
  const auto vector = [&] {
    std::vector<double> values = reader.reals();
    Reader::expect(values.size() == dimension);
    return values;
  };
  RidgeIndex index{vector(), vector(), {}, {}};
  index.form.resize(reader.whole(1) * dimension * dimension);
  for (std::size_t i = 0; !index.form.empty() && i < dimension; ++i) {
    for (std::size_t j = 0; j <= i; ++j)
      index.form[(i * dimension) + j] = index.form[(j * dimension) + i] = reader.real();
  }
  index.ridges.resize(reader.whole(RidgeIndex::kMostRidges));
  for (Ridge& ridge : index.ridges) {
    ridge.direction = vector();
    ridge.offset = reader.real();
    for (double& weight : ridge.slope) weight = reader.real();
  }
  index.misfit = reader.real();
  return std::make_shared<LearnedFeatures>(std::move(index));
}

void LearnedFeatures::add_ridges(double* const* u, const double* quadratic, double* const* slopes,
                                 std::size_t n, Workspace& workspace) const {
  static constexpr auto kKnots = [] {
    std::array<double, Ridge::kIntervals + 1> knots{};
    std::iota(knots.begin(), knots.end(), 0);
    return knots;
  }();
  constexpr Scale kUnit{0, 1};
  const RegressionKernels& math = kernels<RegressionKernels>();
  std::copy_n(quadratic, n, u[0]);
  double* offset = workspace.rows(1)[0];
  for (std::size_t j = 0; j < index_.ridges.size(); ++j) {
    if (slopes != nullptr) fill(slopes[j], n, 0);
    math.locate(kKnots.data(), kKnots.size(), kUnit, u[1 + j], workspace.cells(), offset, n);
    math.add_term({&pieces_[4 * kRidgeCells * j], nullptr, 1, &kUnit, 0}, 1, workspace.cells(), offset,
                  nullptr, u[0], slopes != nullptr ? slopes + j : nullptr, n);
  }
}

void LearnedFeatures::evaluate(const double* const* x, double* const* u, std::size_t n, Scratch& scratch,
                               Workspace& workspace) const {
  const RegressionKernels& math = kernels<RegressionKernels>();
  const std::size_t d = index_.centre.size();
  const bool curved = !index_.form.empty();
  if (curved) math.multiply(index_.form.data(), origin_slopes_.data(), d, x, d, scratch.slopes_.from(), n);
  // The quadratic part changes by the mean of its slopes at the centre and at x.
  std::vector<Term>& terms = workspace.terms;
  terms.clear();
  double level = 0;
  for (std::size_t i = 0; i < d; ++i) {
    terms.push_back({index_.linear[i] / (curved ? 2 : 1), x[i]});
    level -= terms.back().k * index_.centre[i];
    if (curved) terms.push_back({0.5, scratch.slopes_[i], x[i], -index_.centre[i] / 2});
  }
  combine(scratch.own_[kQuadratic], n, terms, level);
  math.multiply(directions_.data(), offsets_.data(), offsets_.size(), x, d, u + 1, n);
  add_ridges(u, scratch.own_[kQuadratic], scratch.ridge_slopes_.from(), n, workspace);
}

void LearnedFeatures::add_gradient(const double* const* slopes, double* const* gradient, std::size_t n,
                                   Scratch& scratch) const {
  std::vector<Term> terms(2);
  for (std::size_t j = 0; j < index_.ridges.size(); ++j) {
    double* whole = scratch.ridge_slopes_[RidgeIndex::kMostRidges + j];
    combine(whole, n, {{1, slopes[1 + j]}, {1, slopes[0], scratch.ridge_slopes_[j]}});
    terms.push_back({0, whole});
  }
  for (std::size_t i = 0; i < index_.centre.size(); ++i) {
    terms[0] = {1, gradient[i]};
    terms[1] =
        index_.form.empty() ? Term{index_.linear[i], slopes[0]} : Term{1, slopes[0], scratch.slopes_[i]};
    for (std::size_t j = 0; j < index_.ridges.size(); ++j) terms[2 + j].k = index_.ridges[j].direction[i];
    combine(gradient[i], n, terms);
  }
}

const double* const* LearnedFeatures::move(const double* const* u, std::span<const int> components,
                                           const double* const* moves, std::span<const double> pattern,
                                           std::size_t n, Scratch& scratch, Workspace& workspace) const {
  const std::size_t count = components.size();
  std::vector<Term>& terms = workspace.terms;
  // Under a pattern all moves are multiples of the largest.
  const std::size_t lead =
      std::ranges::max_element(pattern, {}, [](double v) { return std::abs(v); }) - pattern.begin();
  const auto add_linear = [&](const std::vector<double>& weights) {
    if (!pattern.empty()) terms.push_back({0, moves[lead]});
    for (std::size_t m = 0; m < count; ++m) {
      if (pattern.empty()) {
        terms.push_back({weights[components[m]], moves[m]});
      } else {
        terms.back().k += weights[components[m]] * pattern[m] / pattern[lead];
      }
    }
  };
  double* const* moved = scratch.own_.from(kMoved);
  for (std::size_t j = 0; j < index_.ridges.size(); ++j) {
    terms.assign(1, {1, u[1 + j]});
    add_linear(index_.ridges[j].direction);
    combine(moved[1 + j], n, terms);
  }
  terms.assign(1, {1, scratch.own_[kQuadratic]});
  if (index_.form.empty()) add_linear(index_.linear);
  for (std::size_t m = 0; !index_.form.empty() && m < count; ++m)
    terms.push_back({1, moves[m], scratch.slopes_[components[m]]});
  const auto half = [&](std::size_t a, std::size_t b) {
    return index_.form[(components[a] * index_.centre.size()) + components[b]] / 2;
  };
  if (!index_.form.empty() && !pattern.empty()) {
    double curvature = 0;
    for (std::size_t a = 0; a < count; ++a) {
      double sum = 0;
      for (std::size_t b = 0; b < count; ++b) sum += half(a, b) * pattern[b];
      curvature += sum * pattern[a];
    }
    terms.push_back({curvature / (pattern[lead] * pattern[lead]), moves[lead], moves[lead]});
  } else if (!index_.form.empty()) {
    std::vector<double>& matrix = scratch.matrix_;
    matrix.assign((count + 1) * count, 0);  // and the offsets
    for (std::size_t a = 0; a < count; ++a) {
      for (std::size_t b = 0; b < count; ++b) matrix[(a * count) + b] = half(a, b);
      terms.push_back({1, moves[a], scratch.products_[a]});
    }
    kernels<RegressionKernels>().multiply(matrix.data(), &matrix[count * count], count, moves, count,
                                          scratch.products_.from(), n);
  }
  combine(scratch.own_[kMovedQuadratic], n, terms);
  add_ridges(moved, scratch.own_[kMovedQuadratic], nullptr, n, workspace);
  return moved;
}

}  // namespace levyfbsde::detail
