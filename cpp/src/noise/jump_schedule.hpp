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
  /// Takes the next jump of a path of that strip. Also gives its portion, or -1 for a leading term.
  std::pair<TimedJump, int> take(std::size_t strip, Stream& stream, std::size_t path) {
    std::pair taken(pending_[path], pending_[path].source);
    if (times_[0][path] < taken.first.time) {
      taken = {leading_->take(path), -1};
    } else {
      taken.first.source = portions_[taken.second].source;
      draw(strips_[strip], stream, path);
    }
    set_time(path);
    return taken;
  }

 private:
  struct Strip {
    JumpPool pool;
    Rows uniforms;
    std::size_t left = 0;  // of those
  };

  void draw(Strip& strip, Stream& stream, std::size_t path);
  void set_time(std::size_t path) {
    times_[0][path] =
        leading_ != nullptr ? std::min(pending_[path].time, leading_->time(path)) : pending_[path].time;
  }

  const std::vector<SourcePortion>& portions_;
  LeadingTerms* leading_;
  const double* const* chances_ = nullptr;
  std::size_t width_;  // of a strip
  double horizon_;
  std::vector<Strip> strips_;
  std::vector<TimedJump> pending_;  // the next pseudo-random one, whose source is its portion
  Rows times_;
};

}  // namespace levyfbsde::detail
