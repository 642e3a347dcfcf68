// Each path's next jump, where the paths' jumps are not all alike.
#pragma once

#include <cstddef>
#include <vector>

#include "noise/jump_pool.hpp"
#include "noise/leading_terms.hpp"
#include "noise/tiling.hpp"

namespace levyfbsde::detail {

/// Merges a path's leading terms, if it has any, with pseudo-random ones, which it may thin at its own rates.
class JumpSchedule {
 public:
  /// The portions, and the leading terms unless they are null, must outlive it.
  JumpSchedule(const std::vector<SourcePortion>& portions, LeadingTerms* leading, const Tiling& tiling,
               double horizon, bool with_levels);

  /// After the leading terms have started. Unless `chances` is null, it has for each path of the tile the
  /// chance with which a term of each portion is kept.
  void start(std::size_t strip, Stream& stream, std::size_t n, const double* const* chances);

  /// For each path of the tile.
  [[nodiscard]] const double* times() const { return times_[0]; }

  /// Rows with an entry for each jump.
  struct Taken {
    double* time;
    double* size;
    double* level;
    double* wait;  // for the next one
    int* source;
    int* portion;  // -1 for a leading term
  };
  /// Takes the next jump of the `paths` from `first` up to `last`, which are of that strip.
  void take(std::size_t strip, Stream& stream, const int* paths, std::size_t first, std::size_t last,
            const Taken& out);

 private:
  /// Moves the first so many of `drawing_` on to their next pseudo-random jump.
  void draw(JumpPool& pool, Stream& stream, std::size_t count);

  const std::vector<SourcePortion>& portions_;
  LeadingTerms* leading_;
  const double* const* chances_ = nullptr;
  std::size_t width_;  // of a strip
  double horizon_;
  std::vector<JumpPool> pools_;     // by strip
  std::vector<TimedJump> pending_;  // the next pseudo-random one, whose source is its portion
  std::vector<int> drawing_;        // paths
  std::vector<int> places_;         // of the leading terms in a list, and then of the others
  Rows times_;                      // of the next jump, and of the next leading term
  Rows uniforms_;
};

}  // namespace levyfbsde::detail
