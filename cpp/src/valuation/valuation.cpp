#include "valuation/valuation.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "valuation/fresh_paths.hpp"
#include "valuation/origin.hpp"

namespace levyfbsde::detail {
namespace {

// A group's sums open with these. The powers are S^a H^b for a + b = 3 and 4, in the first model's samples S
// and hedges H. Then come sets of rows, each row with its sum and its products with the set's rows: S and H
// of all models, and then for each entry of Z and Γ its samples in all models.
enum Place : std::uint8_t {
  kCount,
  kWeightVariance,
  kThirdPowers,
  kFourthPowers = kThirdPowers + 4,
  kSets = kFourthPowers + 5
};

std::size_t set_width(std::size_t rows) { return rows * (1 + rows); }

double* sum_set(const std::vector<const double*>& rows, double* sums, std::size_t n) {
  for (const double* row : rows) {
    *sums++ = arithmetic().sum(row, n);
    for (const double* other : rows) *sums++ = arithmetic().dot(row, other, n);
  }
  return sums;
}

void sum_up(const FreshPaths& paths, double* sums, std::size_t n) {
  const std::vector<Correction>& corrections = paths.corrections;
  sums[kCount] = static_cast<double>(n);
  sums[kWeightVariance] = corrections[0].weight_variance();
  std::vector<const double*> rows;
  for (const Correction& correction : corrections)
    rows.insert(rows.end(), {correction.samples(), correction.hedge_sum()});
  const Rows& spare = paths.spare;
  for (std::size_t b = 0; b < 3; ++b) combine(spare[b], n, {{1, rows[b / 2], rows[(b + 1) / 2]}});
  for (std::size_t b = 0; b < 4; ++b)
    sums[kThirdPowers + b] = arithmetic().dot(spare[b - (b / 3)], rows[b / 3], n);
  for (std::size_t b = 0; b < 5; ++b)
    sums[kFourthPowers + b] = arithmetic().dot(spare[b / 2], spare[(b + 1) / 2], n);
  sums = sum_set(rows, sums + kSets, n);
  rows.assign(spare.from(), spare.from(corrections.size()));
  for (std::size_t i = 0; i < corrections[0].first_weights().size(); ++i) {
    for (std::size_t m = 0; m < corrections.size(); ++m)
      combine(spare[m], n, {{1, corrections[m].residual_sum(), corrections[m].first_weights()[i]}});
    sums = sum_set(rows, sums, n);
  }
}

/// The means of a set of rows, and their covariances.
struct SetMoments {
  [[nodiscard]] double mean(std::size_t i) const { return sums[i * (1 + rows)] / count; }
  [[nodiscard]] double product(std::size_t i, std::size_t j) const {
    return sums[(i * (1 + rows)) + 1 + j] / count;
  }
  [[nodiscard]] double covariance(std::size_t i, std::size_t j) const {
    return (product(i, j) - (mean(i) * mean(j))) / (count - 1);
  }

  const double* sums;
  std::size_t rows;
  double count;
};

/// The share of a model's hedges that is best put back. Hedges that hardly vary could only fit rounding.
double returned_share(const SetMoments& set, std::size_t model) {
  const double variance = set.covariance((2 * model) + 1, (2 * model) + 1);
  if (!(variance > 1e-12 * set.covariance(2 * model, 2 * model)) || !std::isnormal(variance)) return 0;
  return -set.covariance(2 * model, (2 * model) + 1) / variance;
}

/// Of S + share H, or 0 if that hardly varies or its powers overflow.
double kurtosis(std::span<const double> total, const SetMoments& set, double c) {
  const double* p = total.data() + kThirdPowers;
  const double* q = total.data() + kFourthPowers;
  const double mean = set.mean(0) + (c * set.mean(1));
  const double second = set.product(0, 0) + (c * ((2 * set.product(0, 1)) + (c * set.product(1, 1))));
  const double third = (p[0] + (c * ((3 * p[1]) + (c * ((3 * p[2]) + (c * p[3])))))) / set.count;
  const double fourth =
      (q[0] + (c * ((4 * q[1]) + (c * ((6 * q[2]) + (c * ((4 * q[3]) + (c * q[4])))))))) / set.count;
  const double variance = second - (mean * mean);
  const double result =
      (fourth - (mean * ((4 * third) - (mean * ((6 * second) - (3 * mean * mean)))))) / (variance * variance);
  // What nearly perfect hedges leave may be heavy-tailed, but decides nothing.
  return variance > std::max(1e-6 * set.product(0, 0), 1e-8 * set.product(1, 1)) && std::isfinite(result)
             ? result
             : 0;
}

/// Moves a fitted value toward a noisy, unbiased one, as far as their difference stands out from that noise.
double shrink(double fitted, double unbiased, double variance) {
  const double difference = unbiased - fitted;
  return fitted + (difference * difference > variance ? difference - (variance / difference) : 0);
}

}  // namespace

Valuation::Valuation(std::vector<HedgesPtr> hedged_models, std::uint64_t seed)
    : hedged_models_(std::move(hedged_models)),
      key_{seed, Purpose::valuation},
      tiling_(hedged_models_.at(0)->model->problem->tiling) {
  const std::size_t group = 8 * tiling_.strip;
  if (hedged_models_[0]->model->problem->dimension() == 1) tiling_ = tiling_.widened(2);
  tiles_in_group_ = ceil_div(group, tiling_.tile);
}

std::size_t Valuation::width() const {
  const IncrementLayout& layout = hedged_models_[0]->layout;
  const std::size_t models = hedged_models_.size();
  return kSets + set_width(2 * models) + ((layout.brownians + layout.gammas) * set_width(models));
}

void Valuation::add(std::span<const double> sums, std::span<double> total) const {
  require(total.size() == width() && sums.size() % width() == 0, "sums must come ", width(), " to a group");
  for (std::size_t i = 0; i < sums.size(); ++i) total[i % total.size()] += sums[i];
}

std::vector<double> Valuation::sums(std::size_t first, std::size_t last, const Control& control) const {
  require(first < last && first % group() == 0, "a range of paths must begin a group of ", group(), ", got ",
          first);
  const std::size_t tiles = tiling_.count(last - first);
  std::vector<double> by_tile(tiles * width());
  std::vector<const Hedges*> hedged_models;
  for (const HedgesPtr& hedges : hedged_models_) hedged_models.push_back(hedges.get());
  PerWorker<FreshPaths> workers(control);
  parallel_for(control, tiles, [&](std::size_t index, int worker) {
    FreshPaths& paths = workers.get(worker, hedged_models, tiling_.limited_to(last - first));
    const Tile tile = tiling_.at(index, first, last);
    paths.run_in_any_order(key_, tile);
    sum_up(paths, by_tile.data() + (index * width()), tile.n);
  });
  std::vector<double> by_group(ceil_div(tiles, tiles_in_group_) * width());
  for (std::size_t index = 0; index < tiles; ++index) {
    add(std::span(by_tile).subspan(index * width(), width()),
        std::span(by_group).subspan(index / tiles_in_group_ * width(), width()));
  }
  return by_group;
}

void Valuation::run(std::size_t first, std::size_t last, std::span<double> total,
                    const Control& control) const {
  const std::size_t window = group() * std::max<std::size_t>(64, std::size_t{4} * thread_count(control));
  for (; first < last; first += window) add(sums(first, std::min(last, first + window), control), total);
}

Estimate Valuation::estimate(std::span<const double> total) const {
  require(total.size() == width() && total[kCount] > 1, "an estimate needs the sums of at least 2 paths");
  if (!std::ranges::all_of(total.subspan(kSets), [](double sum) { return std::isfinite(sum); })) {
    throw NumericalError(
        "the estimate of y0 overflowed; use more steps and paths, bound the driver's slopes, or scale the "
        "terminal function down");
  }
  const std::size_t models = hedged_models_.size();
  SetMoments set{total.data() + kSets, 2 * models, total[kCount]};
  std::vector<Origin> origins;
  std::vector<double> shares;
  for (std::size_t i = 0; i < models; ++i) {
    origins.emplace_back(*hedged_models_[i]);
    shares.push_back(returned_share(set, i));
  }
  Estimate result;
  for (std::size_t i = 0; i < models; ++i) {
    result.fitted.push_back(origins[i].fitted[0]);
    result.values.push_back(origins[i].base[0] + set.mean(2 * i) + (shares[i] * set.mean((2 * i) + 1)));
    for (std::size_t j = 0; j < models; ++j) {
      const auto with = [&](std::size_t row) {
        return set.covariance(row, 2 * j) + (shares[j] * set.covariance(row, (2 * j) + 1));
      };
      result.covariance.push_back(with(2 * i) + (shares[i] * with((2 * i) + 1)));
    }
  }
  result.means = result.values;
  result.covariances = result.covariance;
  result.kurtosis = kurtosis(total, set, shares[0]);
  result.weight_variance = total[kWeightVariance] / set.count;
  result.lift = result.values[0] - origins[0].surface;
  result.reward = origins[0].reward;

  const IncrementLayout& layout = hedged_models_[0]->layout;
  for (std::size_t quantity = 1; quantity < origins[0].fitted.size(); ++quantity) {
    set = {set.sums + set_width(set.rows), models, set.count};
    const auto step = [&](std::size_t i) { return hedged_models_[i]->model->step(0); };
    for (std::size_t i = 0; i < models; ++i) {
      result.fitted.push_back(origins[i].fitted[quantity]);
      result.means.push_back(origins[i].base[quantity] + (set.mean(i) / step(i)));
      for (std::size_t j = 0; j < models; ++j)
        result.covariances.push_back(set.covariance(i, j) / (step(i) * step(j)));
    }
    const double fitted = origins[0].fitted[quantity];
    // Without hedges the fresh paths are far noisier than the regression.
    (quantity <= layout.brownians ? result.z : result.gamma)
        .push_back(layout.hedges == 0 ? fitted
                                      : shrink(fitted, result.means[quantity * models],
                                               result.covariances[quantity * models * models]));
  }
  return result;
}

}  // namespace levyfbsde::detail
