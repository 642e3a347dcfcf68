// The central moments of a sample of several outputs, on coupled levels.
#pragma once

#include <cstddef>
#include <optional>
#include <span>
#include <vector>

namespace levyfbsde::detail {

/// Of some paths. Arrays run over the outputs, and within each over the levels.
struct SampleMoments {
  double paths = 0;
  std::vector<double> means;
  std::vector<double> products;  // for each pair of levels, the sum of the products of the deviations
  std::vector<double> thirds;    // of the first level, the sums of those powers of the deviations
  std::vector<double> fourths;

  SampleMoments() = default;
  SampleMoments(std::size_t outputs, std::size_t levels);

  [[nodiscard]] std::size_t levels() const { return means.size() / thirds.size(); }
  /// Sets what concerns one output on one level alone, from the sums of the first four powers of its distance
  /// to `origin`. An origin among the values keeps those from cancelling.
  void set(std::size_t output, std::size_t level, double origin, const double* sums);
  void set_product(std::size_t output, std::size_t i, std::size_t j, double product);
  /// Sets an output from n values on each level, which it may overwrite. It stops at a level whose squares
  /// are not finite, and returns that.
  std::optional<std::size_t> measure(std::size_t output, std::span<double* const> rows, std::size_t n);
  /// Gives an output the spread that it has on other paths.
  void take_spread(std::size_t output, const SampleMoments& other);
  /// Takes in other paths (Pébay 2008).
  void add(const SampleMoments& other);
};

}  // namespace levyfbsde::detail
