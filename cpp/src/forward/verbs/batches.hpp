// Sums over batches of paths, from which derivatives and their errors are formed.
#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <vector>

#include "kernels/row_math.hpp"
#include "noise/tiling.hpp"
#include "runtime/limits.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

/// The paths from `first`, which begins a strip and a batch, up to `last`.
struct Batches {
  std::size_t first;
  std::size_t last;
  std::size_t size;  // a power of 2
};

/// Of some quantities, each over each batch. They do not depend on the threads.
class BatchSums {
 public:
  BatchSums(std::size_t quantities, Batches batches, Tiling tiling) : batches_(batches), tiling_(tiling) {
    require(batches.first < batches.last && std::has_single_bit(batches.size) &&
                batches.first % std::max(batches.size, tiling.strip) == 0,
            "the paths from ", batches.first, " to ", batches.last, " are no batches of ", batches.size);
    tiling_.tile = std::bit_floor(tiling.limited_to(batches.last - batches.first).tile);
    count_ = ceil_div(batches.last - batches.first, batches.size);
    require_memory(sizeof(double) * static_cast<double>(quantities * count_), "the paths' values",
                   "ask for fewer values at once");
    values.resize(quantities * count_);
  }

  [[nodiscard]] const Tiling& tiling() const { return tiling_; }

  /// Calls work(tile, worker) for every tile. Those of one batch come in their order, on one thread.
  template <class Work>
  void run(const Control& control, const Work& work) {
    const std::size_t group = std::max(batches_.size, tiling_.tile);
    parallel_for(control, ceil_div(batches_.last - batches_.first, group), [&](std::size_t g, int worker) {
      const std::size_t first = batches_.first + (g * group);
      const std::size_t last = std::min(first + group, batches_.last);
      for (std::size_t i = 0; i < tiling_.count(last - first); ++i) work(tiling_.at(i, first, last), worker);
    });
  }

  /// That of the batch which holds a path.
  double& at(std::size_t quantity, std::size_t path) {
    return values[(quantity * count_) + ((path - batches_.first) / batches_.size)];
  }

  /// `row` has a value for each path of the tile.
  void add(std::size_t quantity, Tile tile, const double* row) {
    double* sum = &at(quantity, tile.first);
    for (std::size_t p = 0; p < tile.n; p += batches_.size, ++sum) {
      const std::size_t n = std::min(batches_.size, tile.n - p);
      if (batches_.size >= kPad) *sum += arithmetic().sum(row + p, n);
      for (std::size_t i = 0; batches_.size < kPad && i < n; ++i) *sum += row[p + i];
    }
  }

  std::vector<double> values;  // by quantity and batch

 private:
  Batches batches_;
  Tiling tiling_;
  std::size_t count_ = 0;
};

}  // namespace levyfbsde::detail
