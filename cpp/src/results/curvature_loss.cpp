#include "results/curvature_loss.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>
#include <utility>
#include <vector>

#include "backward/policy_paths.hpp"
#include "forward/verbs/sample_moments.hpp"
#include "kernels/row_math.hpp"
#include "valuation/fresh_paths.hpp"

namespace levyfbsde::detail {
namespace {

/// One of the sizes on which an integrand is summed.
struct IntegrandNode {
  std::size_t measure;
  std::size_t number;  // in its rule
  double mass;
  double share;  // of the draws
};

/// Each measure gets the same share, which its nodes divide as they do its variance.
std::vector<IntegrandNode> integrand_nodes(const Hedges& hedges) {
  std::vector<IntegrandNode> nodes;
  for (std::size_t j = 0; hedges.layout.curved && j < hedges.layout.slopes; ++j) {
    const JumpRule& rule = hedges.rules[j];
    const std::size_t first = nodes.size();
    double variance = 0;
    for (std::size_t q = rule.nodes() - rule.masses.size(); const double mass : rule.masses) {
      double square = rule.vectors.empty() ? rule.sizes[q] * rule.sizes[q] : 0;
      for (const std::vector<double>& sizes : rule.vectors) square += sizes[q] * sizes[q];
      if (mass * square > 0) variance += nodes.emplace_back(j, q, mass, mass * square).share;
      ++q;
    }
    for (std::size_t i = first; i < nodes.size(); ++i) nodes[i].share /= variance;
  }
  return nodes;
}

/// Samples the loss for a unit of time, at one grid time after another.
class LossSampler {
 public:
  LossSampler(const Hedges& hedges, std::size_t component, StreamKey key, const Tiling& tiling)
      : hedges_(hedges),
        model_(*hedges.model),
        problem_(model_.problem->component(component)),
        component_(component),
        key_(key),
        fresh_({&hedges}, tiling),
        readers_(hedges, model_.plan.valuation, tiling.tile),
        reader_(readers_[component]),
        nodes_(integrand_nodes(hedges)),
        x_(problem_.dimension(), tiling.tile),
        moved_(1 + problem_.dimension(), tiling.tile),
        own_(kRows, tiling.tile) {}

  void sample(std::size_t k, Tile tile, double* out) {
    k_ = k;
    tile_ = tile;
    const std::size_t n = tile.n;
    const Correction& correction = fresh_.corrections[0];
    restart(fresh_.ensemble, key_, turn(kCopies), tile, nullptr, 0);
    fresh_.run(0, k, n);
    for (std::size_t i = 0; i < x_.size(); ++i) std::copy_n(correction.states()[i], n, x_[i]);
    std::copy_n(correction.weight(), n, own_[kWeight]);
    for (std::size_t copy = 0; copy < kCopies; ++copy) run_from(x_.from(), copy, own_[kError + copy]);
    std::copy_n(correction.first_value(component_), n, own_[kFitted]);
    const DriverArguments at = readers_.visit(k, x_.from(), n, Detail::exact)[component_].at;
    reader_.evaluator.load_coefficients(false);
    Stream stream(key_.seed + k, key_.purpose, tile.first);
    fill(out, n, 0);
    if (problem_.superlinear) add_brownian(at, stream, out);
    if (!nodes_.empty()) add_jumps(at, stream, out);
    for (std::size_t p = 0; p < n; ++p) out[p] = std::isfinite(out[p]) ? out[p] * own_[kWeight][p] : 0;
  }

 private:
  static constexpr std::size_t kCopies = 2;
  enum Row : std::uint8_t {
    kWeight,
    kFitted,
    kError,
    kDifference = kError + kCopies,
    kScale = kDifference + kCopies,
    kRows
  };

  [[nodiscard]] std::uint64_t turn(std::size_t copy) const { return 1 + (k_ * (kCopies + 1)) + copy; }

  void run_from(const double* const* x, std::size_t copy, double* errors) {
    restart(fresh_.ensemble, key_, turn(copy), tile_, x, problem_.dimension());
    fresh_.run(k_, model_.steps(), tile_.n);
    std::copy_n(fresh_.corrections[0].samples(component_), tile_.n, errors);
  }

  void reset_moved() {
    fill(moved_[0], tile_.n, model_.level.grid[k_]);
    for (std::size_t i = 0; i < x_.size(); ++i) std::copy_n(x_[i], tile_.n, moved_[1 + i]);
  }

  /// Of the error, from the points to the moved ones. One that has left the domain is moved back.
  const double* difference(std::size_t copy) {
    for (std::size_t i = 0; i < x_.size(); ++i) {
      const Interval bounds = problem_.dynamics.bounds[i];
      for (std::size_t p = 0; p < tile_.n; ++p) moved_[1 + i][p] = bounds.clamp(moved_[1 + i][p]);
    }
    if (problem_.dynamics.watched()) {
      for (const int p : reader_.evaluator.outside.find(moved_.from(), tile_.n)) {
        for (std::size_t i = 0; i < x_.size(); ++i) moved_[1 + i][p] = x_[i][p];
      }
    }
    double* change = own_[kDifference + copy];
    run_from(moved_.from(1), copy, change);
    combine(change, tile_.n, {{1, change}, {-1, own_[kError + copy]}});
    return change;
  }

  const double* difference_along(const Rows& direction, double distance, std::size_t copy) {
    reset_moved();
    for (std::size_t j = 0; j < direction.size(); ++j) {
      for (const Loading& loading : problem_.diffusion[j]) {
        double* x = moved_[1 + loading.component];
        combine(x, tile_.n, {{1, x}, reader_.evaluator.times(loading, direction[j], distance)});
      }
    }
    return difference(copy);
  }

  /// For random signs ξ, the mean of (δZ ξ) (δZ f_zz ξ) is δZ f_zz δZ.
  void add_brownian(DriverArguments at, Stream& stream, double* out) {
    constexpr double kDeviations = 0.3;  // of a step's noise; far less would make a digital payoff's noisy
    const std::size_t n = tile_.n;
    const std::size_t count = problem_.brownians();
    const Rows signs(count, n);
    const Rows turned(count, n);  // f_zz ξ
    const Rows z(count, n);
    const double* const* fitted = std::exchange(at.z, z.from());
    double size = 0;
    for (std::size_t j = 0; j < count; ++j) {
      size += arithmetic().dot(fitted[j], fitted[j], n) / static_cast<double>(n * count);
      stream.normal(signs[j], n, 1);
      for (std::size_t p = 0; p < n; ++p) signs[j][p] = std::copysign(1.0, signs[j][p]);
    }
    size = std::sqrt(size) / 2;  // over which the second derivative is taken, since it may have kinks
    if (!std::isnormal(size)) return;
    for (const double side : {1, -1}) {
      for (std::size_t j = 0; j < count; ++j) combine(z[j], n, {{1, fitted[j]}, {side * size, signs[j]}});
      const std::optional<Tangent> tangent = reader_.driver.attempt(at);
      if (!tangent) return;
      for (std::size_t j = 0; j < count; ++j)
        combine(turned[j], n, {{1, turned[j]}, {side / (2 * size), tangent->slopes[j]}});
    }
    double* scale = own_[kScale];
    fill(scale, n, 0);
    for (std::size_t j = 0; j < count; ++j) {
      for (std::size_t p = 0; p < n; ++p) scale[p] = std::max(scale[p], std::abs(turned[j][p]));
    }
    for (std::size_t j = 0; j < count; ++j) {
      for (std::size_t p = 0; p < n; ++p)
        turned[j][p] = std::isnormal(scale[p]) ? turned[j][p] / scale[p] : 0;
    }
    const double distance = kDeviations * std::sqrt(model_.step(k_));
    const double* first = difference_along(signs, distance, 0);
    const double* second = difference_along(turned, distance, 1);
    for (std::size_t p = 0; p < n; ++p) out[p] += scale[p] * first[p] * second[p] / (2 * distance * distance);
  }

  /// The integrand's slope in the change, at a node and the points. It is 0 where that is not defined.
  void integrand_slope(const IntegrandNode& node, const double* change, double* slope) const {
    const JumpRule& rule = hedges_.rules[node.measure];
    const Rows rows(1 + std::max<std::size_t>(rule.vectors.size(), 1), tile_.n);
    std::vector<const double*> in(reader_.evaluator.inputs(), reader_.evaluator.inputs() + 1 + x_.size());
    in.push_back(change);
    for (std::size_t c = 1; c < rows.size(); ++c) {
      fill(rows[c], tile_.n, (rule.vectors.empty() ? rule.sizes : rule.vectors[c - 1])[node.number]);
      in.push_back(rows[c]);
    }
    reader_.evaluator.append_feedback(in);
    const std::array results{rows[0], slope};
    if (!problem_.integrand_slopes[node.measure]->attempt(in.data(), results.data(), tile_.n))
      fill(slope, tile_.n, 0);
  }

  /// Each point takes one jump. Its k'' δU² is sampled by (k'(U + δU) - k'(U)) δU.
  void add_jumps(const DriverArguments& at, Stream& stream, double* out) {
    const std::size_t n = tile_.n;
    const Rows rows(std::max<std::size_t>(x_.size(), 5), n);
    stream.uniform(rows[0], n);
    double total = 0;
    for (const IntegrandNode& node : nodes_) total += node.share;
    // By systematic sampling each node gets a run of the points.
    std::vector<std::size_t> ends{0};
    for (double passed = 0, offset = rows[0][0]; const IntegrandNode& node : nodes_) {
      passed += node.share / total;
      ends.push_back(std::min(n, static_cast<std::size_t>((passed * static_cast<double>(n)) + offset)));
    }
    reset_moved();
    for (std::size_t i = 0; i < nodes_.size(); ++i) {
      if (ends[i] == ends[i + 1]) continue;
      const IntegrandNode& node = nodes_[i];
      reader_.evaluator.find_moves(node.measure, hedges_.rules[node.measure], node.number, rows.from());
      for (std::size_t m = 0; const Loading& loading : problem_.jump[node.measure]) {
        for (std::size_t p = ends[i]; p < ends[i + 1]; ++p) moved_[1 + loading.component][p] += rows[m][p];
        ++m;
      }
    }
    const double* first = difference(0);
    const double* second = difference(1);
    const std::optional<Tangent> tangent = reader_.driver.attempt(at);
    if (!tangent) return;
    const auto [change, other, slope, other_slope, rate] =
        std::array{rows[0], rows[1], rows[2], rows[3], rows[4]};
    combine(change, n, {{1, fresh_.corrections[0].first_value(component_)}, {-1, own_[kFitted]}});
    combine(other, n, {{1, change}, {1, first}});
    fill(rate, n, 1);
    for (std::size_t i = 0; i < nodes_.size(); ++i) {
      if (ends[i] == ends[i + 1]) continue;
      const IntegrandNode& node = nodes_[i];
      integrand_slope(node, change, slope);
      integrand_slope(node, other, other_slope);
      if (problem_.equation.forward.intensity)
        problem_.terms[node.measure].intensity->evaluate(reader_.evaluator.state().data(), &rate, n);
      const double* in_gamma = tangent->slopes[problem_.brownians() + node.measure];
      for (std::size_t p = ends[i]; p < ends[i + 1]; ++p) {
        // Where the driver adds jumps at a great rate the points should be few, but they do not follow it.
        const double tilt = std::abs(in_gamma[p]) * std::max(std::abs(slope[p]), std::abs(other_slope[p]));
        out[p] += rate[p] * node.mass * (total / node.share) * in_gamma[p] * (other_slope[p] - slope[p]) *
                  second[p] / (2 * std::max(tilt, 1.0));
      }
    }
  }

  const Hedges& hedges_;
  const Model& model_;
  const Problem& problem_;
  std::size_t component_;
  StreamKey key_;
  FreshPaths fresh_;
  SliceReaders readers_;
  SliceReader& reader_;
  std::vector<IntegrandNode> nodes_;
  std::size_t k_ = 0;
  Tile tile_{};
  Rows x_;
  Rows moved_;  // t, and then x
  Rows own_;
};

}  // namespace

SampleMean measure_curvature_loss(const Hedges& hedges, std::size_t component, std::size_t points,
                                  std::uint64_t seed, const Control& control) {
  const Model& model = *hedges.model;
  if (!model.problem->component(component).superlinear && integrand_nodes(hedges).empty()) return {};
  constexpr std::size_t kFewestTimes = 4;
  constexpr std::size_t kMostAtATime = 128;
  const Tiling tiling = model.problem->tiling.limited_to(1);
  const std::size_t n = std::min({tiling.tile, kMostAtATime, padded(points / kFewestTimes)});
  const std::size_t times = ceil_div(points, n);
  const Rows losses(1, times * n);
  PerWorker<LossSampler> workers(control);
  parallel_for(control, times, [&](std::size_t index, int worker) {
    // The steps that are left go with the square of `place`, since most is missed near the horizon.
    const double place = (static_cast<double>(index) + 0.5) / static_cast<double>(times);
    const auto steps = static_cast<double>(model.steps());
    const auto k = static_cast<std::size_t>(steps * (1 - (place * place)));
    double* own = losses[0] + (index * n);
    workers.get(worker, hedges, component, StreamKey{seed, Purpose::sampling}, tiling)
        .sample(k, {index * tiling.tile, n}, own);
    combine(own, n, {{2 * place * steps * model.step(k), own}});
  });
  const auto count = static_cast<double>(times * n);
  return {std::abs(arithmetic().sum(losses[0], times * n)) / count,
          std::sqrt(sample_variance(losses[0], times * n) / count)};
}

}  // namespace levyfbsde::detail
