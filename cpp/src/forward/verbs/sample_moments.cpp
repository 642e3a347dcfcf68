#include "forward/verbs/sample_moments.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "forward/steps/kernels.hpp"
#include "kernels/row_math.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

namespace {

constexpr std::size_t kDegree = 4;

/// The sums of x^a y^b for a + b <= 4, where x is an output's first level and y its control, less some
/// origin.
struct PowerTable {
  /// Their origin is the mean.
  PowerTable(const SampleMoments& of, std::size_t output) : most(of.controlled ? kDegree : 0) {
    sums[0][0] = of.paths;
    for (std::size_t b = 0; b <= most; ++b) {
      if (b <= 2) sums[2 - b][b] = of.product(output, b / 2, (b + 1) / 2);
      if (b <= 3) sums[3 - b][b] = of.thirds[(output * std::max<std::size_t>(most, 1)) + b];
      sums[4 - b][b] = of.fourths[(output * (most + 1)) + b];
    }
  }

  /// Adds dx to x and dy to y, by the binomial theorem.
  void shift(double dx, double dy) {
    for (std::size_t b = 0; b <= most; ++b) {
      for (std::size_t round = 1; round <= kDegree; ++round) {
        for (std::size_t a = kDegree - b; a >= round; --a) sums[a][b] += dx * sums[a - 1][b];
      }
    }
    for (std::size_t a = 0; a < most; ++a) {
      for (std::size_t round = 1; round <= kDegree; ++round) {
        for (std::size_t b = kDegree - a; b >= round; --b) sums[a][b] += dy * sums[a][b - 1];
      }
    }
  }

  /// Sets the output's third and fourth powers to these, or adds to them if they are `kept`.
  void store(SampleMoments& in, std::size_t output, bool kept) const {
    const auto put = [&](double& place, double sum) { place = kept ? place + sum : sum; };
    for (std::size_t b = 0; b <= most; ++b) {
      if (b <= 3) put(in.thirds[(output * std::max<std::size_t>(most, 1)) + b], sums[3 - b][b]);
      put(in.fourths[(output * (most + 1)) + b], sums[4 - b][b]);
    }
  }

  /// The sum of (x + c y)^degree.
  [[nodiscard]] double power(std::size_t degree, double c) const {
    double total = sums[degree][0];
    double factor = 1;
    for (std::size_t b = 1; c != 0 && b <= degree; ++b) {
      factor *= c * static_cast<double>(degree + 1 - b) / static_cast<double>(b);
      total += factor * sums[degree - b][b];
    }
    return total;
  }

  std::size_t most;  // of b
  std::array<std::array<double, kDegree + 1>, kDegree + 1> sums{};
};

}  // namespace

SampleMoments::SampleMoments(std::size_t outputs, std::size_t levels, bool controlled)
    : outputs(outputs),
      controlled(controlled),
      means(outputs * levels),
      products(outputs * levels * levels),
      thirds(outputs * (controlled ? kDegree : 1)),
      fourths(outputs * (controlled ? kDegree + 1 : 1)) {}

double SampleMoments::standard_error(std::size_t output) const {
  constexpr double kMargin = 2;  // on the squared height of a step, which is about the kurtosis in variances
  const double one_path = kMargin * kurtosis(output) * std::abs(product(output, 0, 0)) / std::pow(paths, 3);
  return std::sqrt(covariance(output, 0, 0) + (replicates > 0 ? one_path : 0));
}

double SampleMoments::kurtosis(std::size_t output) const {
  const double result = paths * fourths[output] / product(output, 0, 0) / product(output, 0, 0);
  return std::isfinite(result) ? result : 0;
}

void SampleMoments::set(std::size_t output, std::size_t level, double origin, const double* sums) {
  const double shift = sums[0] / paths;
  means[(output * levels()) + level] = origin + shift;
  set_product(output, level, level, std::max(sums[1] - (shift * sums[0]), 0.0));
  if (level > 0) return;
  PowerTable table(*this, output);
  for (std::size_t a = 1; a <= kDegree; ++a) table.sums[a][0] = sums[a - 1];
  table.shift(-shift, 0);
  table.store(*this, output, false);
}

void SampleMoments::set_product(std::size_t output, std::size_t i, std::size_t j, double product) {
  const std::size_t size = levels();
  products[(((output * size) + i) * size) + j] = products[(((output * size) + j) * size) + i] = product;
}

std::optional<std::size_t> SampleMoments::measure(std::size_t output, std::span<double* const> rows,
                                                  std::size_t n) {
  paths = static_cast<double>(n);
  for (std::size_t l = 0; l < rows.size(); ++l) {
    double* values = rows[l];
    if (values == nullptr) continue;
    std::array<double, 4> sums{};
    kernels<ForwardKernels>().power_sums(values, values[0], sums.data(), n);
    if (!std::isfinite(sums[1])) return l;
    set(output, l, values[0], sums.data());
    if (rows.size() == 1) break;
    combine(values, n, {{1, values}}, -means[(output * rows.size()) + l]);
    for (std::size_t j = 0; j <= l; ++j)
      set_product(output, l, j, rows[j] != nullptr ? arithmetic().dot(values, rows[j], n) : 0);
  }
  if (!controlled || rows[1] == nullptr) return std::nullopt;
  PowerTable table(*this, output);
  const Rows squares(3, n);  // x², x y and y²
  for (std::size_t b = 0; b < 3; ++b) combine(squares[b], n, {{1, rows[b / 2], rows[(b + 1) / 2]}});
  for (std::size_t b = 1; b <= 3; ++b) table.sums[3 - b][b] = arithmetic().dot(squares[b - 1], rows[1], n);
  for (std::size_t b = 1; b <= 4; ++b)
    table.sums[4 - b][b] = arithmetic().dot(squares[b / 2], squares[(b + 1) / 2], n);
  table.store(*this, output, false);
  return std::nullopt;
}

void SampleMoments::close_replicate() {
  replicates = 1;
  between.assign(products.size(), 0);
}

void SampleMoments::add(const SampleMoments& other) {
  if (paths == 0 || other.paths == 0) {
    if (paths == 0) *this = other;
    return;
  }
  const std::size_t levels = this->levels();
  const double total = paths + other.paths;
  const double share = other.paths / total;
  const double weight = paths * share;
  for (std::size_t q = 0, at = 0; q < outputs; ++q) {
    const auto gap = [&](std::size_t l) { return other.means[(q * levels) + l] - means[(q * levels) + l]; };
    for (const bool others : {false, true}) {
      PowerTable table(others ? other : *this, q);
      const double way = others ? 1 - share : -share;  // from the joint mean to this one
      table.shift(way * gap(0), controlled ? way * gap(1) : 0);
      table.store(*this, q, others);
    }
    for (std::size_t i = 0; i < levels; ++i) {
      for (std::size_t j = 0; j < levels; ++j, ++at) {
        products[at] += other.products[at] + (weight * gap(i) * gap(j));
        if (replicates > 0) between[at] += other.between[at] + (weight * gap(i) * gap(j));
      }
    }
    for (std::size_t l = 0; l < levels; ++l) means[(q * levels) + l] += share * gap(l);
  }
  paths = total;
  replicates += other.replicates;
}

SampleMoments SampleMoments::with_controls() const {
  constexpr double kRounding =
      1e-12;  // of a level's variance: a control that varies less could only fit that
  // What is left by a nearly perfect control may be heavy-tailed, but decides nothing.
  constexpr double kLeftOfLevel = 1e-6;
  constexpr double kLeftOfControl = 1e-8;
  const std::size_t count = levels() / 2;
  SampleMoments result(outputs, count);
  result.paths = paths;
  result.replicates = replicates;
  result.between.resize(replicates > 0 ? result.products.size() : 0);
  std::vector<double> slopes(count);
  for (std::size_t q = 0; q < outputs; ++q) {
    for (std::size_t i = 0; i < count; ++i) {
      const double spread = covariance(q, (2 * i) + 1, (2 * i) + 1);
      const bool varies = spread > kRounding * covariance(q, 2 * i, 2 * i) && std::isnormal(spread);
      slopes[i] = varies ? std::clamp(-covariance(q, 2 * i, (2 * i) + 1) / spread, -1.0, 1.0) : 0;
      result.means[(q * count) + i] = mean(q, 2 * i) + (slopes[i] * mean(q, (2 * i) + 1));
      for (std::size_t j = 0; j <= i; ++j) {
        const auto combine_pair = [&](const std::vector<double>& from, std::vector<double>& to) {
          const auto with = [&](std::size_t row) {
            const double* sums = &from[((q * levels()) + row) * levels()];
            return sums[2 * j] + (slopes[j] * sums[(2 * j) + 1]);
          };
          to[(((q * count) + i) * count) + j] = to[(((q * count) + j) * count) + i] =
              with(2 * i) + (slopes[i] * with((2 * i) + 1));
        };
        combine_pair(products, result.products);
        if (replicates > 0) combine_pair(between, result.between);
      }
    }
    const double square = product(q, 0, 0) + (paths * mean(q, 0) * mean(q, 0));
    if (!(result.product(q, 0, 0) > std::max(kLeftOfLevel * square, kLeftOfControl * product(q, 1, 1))))
      continue;
    const PowerTable table(*this, q);
    result.thirds[q] = table.power(3, slopes[0]);
    result.fourths[q] = table.power(4, slopes[0]);
  }
  return result;
}

std::vector<SampleMoments> in_groups(const std::vector<SampleMoments>& parts, std::size_t count,
                                     bool replicates) {
  std::vector<SampleMoments> groups(ceil_div(parts.size(), count));
  for (std::size_t i = 0; i < parts.size(); ++i) groups[i / count].add(parts[i]);
  if (replicates) std::ranges::for_each(groups, &SampleMoments::close_replicate);
  return groups;
}

double sample_variance(const double* row, std::size_t n) {
  std::array<double, kDegree> sums{};
  kernels<ForwardKernels>().power_sums(row, row[0], sums.data(), n);
  const auto count = static_cast<double>(n);
  return std::max(sums[1] - (sums[0] * sums[0] / count), 0.0) / count;
}

}  // namespace levyfbsde::detail
