// Y at time 0 as each fresh path sees it, for differences between problems.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "forward/verbs/sample_moments.hpp"
#include "hedges/hedges.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

/// A row of samples of Y_0 if the path goes on, and then a row of the hedges that were taken off them, whose
/// mean is 0. Problems that differ only in their parameters draw the same random numbers from one seed.
std::vector<double> path_values(const Hedges& hedges, std::uint64_t seed, std::size_t paths,
                                const Control& control);

/// Linear combinations of such problems, whose weights add up to 0. Each problem has the same models, of
/// which the first has the finest grid and the highest truncations.
struct Differences {
  std::vector<std::vector<const Hedges*>> problems;
  std::vector<std::size_t> places;  // for each level, the model that it reads
  std::vector<double> weights;      // by quantity, level and problem
  /// By problem and model: what every path is worth, if it stops at once.
  std::vector<std::optional<double>> stopped;
  std::size_t points = 0;  // as in a StreamKey

  struct Sample {
    SampleMoments moments;       // each level comes twice: with its samples, and with its hedges
    std::vector<double> values;  // the means of Y_0 if the path goes on, by problem and model
  };
  [[nodiscard]] Sample sample(std::uint64_t seed, std::size_t paths, const Control& control) const;
};

}  // namespace levyfbsde::detail
