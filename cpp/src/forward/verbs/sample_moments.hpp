// The accumulator of every verb: central moments of several outputs on coupled levels, with control variates.
#pragma once

#include <cstddef>
#include <optional>
#include <span>
#include <vector>

namespace levyfbsde::detail {

/// Of some paths. Arrays run over the outputs, and within each over the levels.
struct SampleMoments {
  double paths = 0;
  std::size_t outputs = 0;
  bool controlled = false;  // whether each level is followed by a control variate, whose mean is 0
  std::vector<double> means;
  std::vector<double> products;  // for each pair of levels, the sum of the products of the deviations
  /// Of the first level, the sums of those powers of the deviations. With controls there is one for each
  /// power of its control's in them, from 0 up.
  std::vector<double> thirds;
  std::vector<double> fourths;
  /// If the paths are not independent, or their means were corrected: the groups of them that are, and
  /// `products` as they would be if each path had the means of its group.
  double replicates = 0;
  std::vector<double> between;

  SampleMoments() = default;
  SampleMoments(std::size_t outputs, std::size_t levels, bool controlled = false);

  [[nodiscard]] std::size_t levels() const { return means.size() / outputs; }
  [[nodiscard]] double mean(std::size_t output, std::size_t level) const {
    return means[(output * levels()) + level];
  }
  [[nodiscard]] double product(std::size_t output, std::size_t i, std::size_t j) const {
    return products[(((output * levels()) + i) * levels()) + j];
  }
  /// Of two levels' means.
  [[nodiscard]] double covariance(std::size_t output, std::size_t i, std::size_t j) const {
    const std::size_t place = (((output * levels()) + i) * levels()) + j;
    return replicates > 0 ? between[place] / (paths * (replicates - 1))
                          : products[place] / (paths * (paths - 1));
  }
  /// Of the first level, without controls. It is 0 if that does not vary, or its powers overflow.
  [[nodiscard]] double kurtosis(std::size_t output) const;
  /// On the first level. Replicates may all agree, since a step can fall just between their points, so under
  /// those it also holds what one path can add.
  [[nodiscard]] double standard_error(std::size_t output) const;

  /// Sets what concerns one output on one level alone, from the sums of the first four powers of its distance
  /// to `origin`. An origin among the values keeps those from cancelling.
  void set(std::size_t output, std::size_t level, double origin, const double* sums);
  void set_product(std::size_t output, std::size_t i, std::size_t j, double product);
  /// Sets an output from n values on each level, which it may overwrite. It stops at a level whose squares
  /// are not finite, and returns that. A null row holds zeros.
  std::optional<std::size_t> measure(std::size_t output, std::span<double* const> rows, std::size_t n);
  /// Makes these paths one replicate.
  void close_replicate();
  /// Takes in other paths.
  void add(const SampleMoments& other);
  /// Of each level plus the multiple of its control that leaves the least variance, from -1 to 1. A larger
  /// one would fit a control whose own variance lies in events that the sample has missed, and so lose its
  /// mean of 0.
  [[nodiscard]] SampleMoments with_controls() const;
};

/// The sums of every `count` parts in turn, which may be `replicates`.
std::vector<SampleMoments> in_groups(const std::vector<SampleMoments>& parts, std::size_t count,
                                     bool replicates);

/// Of n values, about their mean.
double sample_variance(const double* row, std::size_t n);

}  // namespace levyfbsde::detail
