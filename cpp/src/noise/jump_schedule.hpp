// Each path's next jump, where the paths' jumps are not all alike.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "noise/jump_pool.hpp"
#include "noise/leading_terms.hpp"
#include "noise/tiling.hpp"

namespace levyfbsde::detail {

/// Merges a path's leading terms with pseudo-random ones. If there are none, it thins those at its own rates.
class JumpSchedule {
 public:
  /// The portions, and the leading terms unless they are null, must outlive it.
  JumpSchedule(const std::vector<SourcePortion>& portions, LeadingTerms* leading, const Tiling& tiling,
               double horizon, bool with_levels);

  /// After the leading terms have started. Without them, `chances` has for each path of the tile the
  /// chance with which a term of each portion is kept.
  void start(std::size_t strip, Stream& stream, std::size_t n, const double* const* chances);

  /// For each path of the tile.
  [[nodiscard]] const double* times() const { return times_[kNext]; }

  /// Rows with an entry for each jump.
  struct Taken {
    double* time;
    double* size;
    double* level;
    double* wait;  // for the next one
    int* source;
    int* portion;  // if it is thinned
  };
  /// Takes the next jump of the `paths` from `first` up to `last`, which are of that strip.
  void take(std::size_t strip, Stream& stream, const int* paths, std::size_t first, std::size_t last,
            const Taken& out);

 private:
  enum Time : std::uint8_t { kNext, kRandom, kLeading, kTimes };  // of the next jump, and of each kind

  /// Moves the first so many of `drawing_` on to their next jump that is kept.
  void draw_kept(JumpPool& pool, Stream& stream, std::size_t count);
  void merge(JumpPool& pool, Stream& stream, const int* paths, std::size_t first, std::size_t last,
             const Taken& out);

  const std::vector<SourcePortion>& portions_;
  LeadingTerms* leading_;
  const double* const* chances_ = nullptr;
  std::size_t width_;  // of a strip
  double horizon_;
  std::vector<JumpPool> pools_;     // by strip
  std::vector<TimedJump> pending_;  // the next one that is kept, whose source is its portion
  std::vector<int> drawing_;        // paths
  Rows times_;
  Rows uniforms_;
};

}  // namespace levyfbsde::detail
