// Sets an ensemble's paths going from given states, at any time of its grid.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

#include "forward/steps/ensemble.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// Each `turn` has random numbers of its own. `x` has d rows, which are not the ensemble's.
inline void restart(Ensemble& ensemble, StreamKey key, std::uint64_t turn, Tile tile, const double* const* x,
                    int d) {
  constexpr std::uint64_t kApart = 0xd1342543de82ef95ULL;  // keeps clear of the seeds that users choose
  ensemble.start({key.seed + ((turn + 1) * kApart), key.purpose}, tile);
  for (int i = 0; i < d; ++i) std::copy_n(x[i], tile.n, ensemble.x()[i]);
}

/// Copies the states of the ensemble's first level to `rows`. A path that has left the domain takes that of
/// one in its strip which has not, or if there is none leaves `rows` as they are.
inline void copy_running(Ensemble& ensemble, std::size_t strip, std::size_t n, const Rows& rows) {
  const double* exits = ensemble.stepper(0).exit_times();
  std::vector<std::size_t> running;
  for (std::size_t first = 0; first < n; first += strip) {
    const std::size_t last = std::min(first + strip, n);
    running.clear();
    for (std::size_t p = first; p < last; ++p) {
      if (exits == nullptr || std::isinf(exits[p])) running.push_back(p);
    }
    for (std::size_t p = first; p < last && !running.empty(); ++p) {
      const std::size_t source =
          exits == nullptr || std::isinf(exits[p]) ? p : running[(7 * p) % running.size()];
      for (std::size_t i = 0; i < rows.size(); ++i) rows[i][p] = ensemble.x()[i][source];
    }
  }
}

}  // namespace levyfbsde::detail
