#include "forward/verbs/sample_moments.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "forward/steps/kernels.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

SampleMoments::SampleMoments(std::size_t outputs, std::size_t levels)
    : means(outputs * levels), products(outputs * levels * levels), thirds(outputs), fourths(outputs) {}

void SampleMoments::set(std::size_t output, std::size_t level, double origin, const double* sums) {
  const double shift = sums[0] / paths;
  means[(output * levels()) + level] = origin + shift;
  set_product(output, level, level, std::max(sums[1] - (shift * sums[0]), 0.0));
  if (level > 0) return;
  thirds[output] = sums[2] - (shift * ((3 * sums[1]) - (2 * shift * sums[0])));
  fourths[output] = sums[3] - (shift * ((4 * sums[2]) - (shift * ((6 * sums[1]) - (3 * shift * sums[0])))));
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
    std::array<double, 4> sums{};
    kernels<ForwardKernels>().power_sums(values, values[0], sums.data(), n);
    if (!std::isfinite(sums[1])) return l;
    set(output, l, values[0], sums.data());
    if (rows.size() == 1) break;
    combine(values, n, {{1, values}}, -means[(output * rows.size()) + l]);
    for (std::size_t j = 0; j <= l; ++j) set_product(output, l, j, arithmetic().dot(values, rows[j], n));
  }
  return std::nullopt;
}

void SampleMoments::take_spread(std::size_t output, const SampleMoments& other) {
  const double scale = paths / other.paths;
  const std::size_t pairs = levels() * levels();
  for (std::size_t i = output * pairs; i < (output + 1) * pairs; ++i) products[i] = scale * other.products[i];
  thirds[output] = scale * other.thirds[output];
  fourths[output] = scale * other.fourths[output];
}

void SampleMoments::add(const SampleMoments& other) {
  if (paths == 0 || other.paths == 0) {
    if (paths == 0) *this = other;
    return;
  }
  const std::size_t levels = this->levels();
  const double total = paths + other.paths;
  const double own = paths / total;
  const double share = other.paths / total;
  const double weight = paths * share;
  for (std::size_t q = 0, at = 0; q < thirds.size(); ++q) {
    const auto gap = [&](std::size_t l) { return other.means[(q * levels) + l] - means[(q * levels) + l]; };
    const double g = gap(0);
    fourths[q] += other.fourths[q] + (g * g * g * g * weight * (1 - (3 * own * share))) +
                  (6 * g * g * ((own * own * other.products[at]) + (share * share * products[at]))) +
                  (4 * g * ((own * other.thirds[q]) - (share * thirds[q])));
    thirds[q] += other.thirds[q] + (g * g * g * weight * (own - share)) +
                 (3 * g * ((own * other.products[at]) - (share * products[at])));
    for (std::size_t i = 0; i < levels; ++i) {
      for (std::size_t j = 0; j < levels; ++j, ++at)
        products[at] += other.products[at] + (weight * gap(i) * gap(j));
    }
    for (std::size_t l = 0; l < levels; ++l) means[(q * levels) + l] += share * gap(l);
  }
  paths = total;
}

}  // namespace levyfbsde::detail
