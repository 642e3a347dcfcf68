// The largest terms of each path's series, from Sobol's points.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "measures/portion.hpp"
#include "noise/channel.hpp"
#include "noise/sobol.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// One jump of one path.
struct TimedJump {
  double time;
  double size;
  double level;
  int source;
};

/// A stream of terms, and the series of its channel that they belong to.
struct SourcePortion {
  Portion portion;
  int source;
};

/// The terms of a channel up to some r, over the whole horizon. They are drawn in the order of r, each with a
/// uniform time, and then read in the order of time. A finite series has no r, and its count comes first.
class LeadingTerms {
 public:
  /// Each part of a series has about so many `terms` on a path.
  LeadingTerms(const Channel& channel, double horizon, double terms, std::size_t width, bool with_levels);

  /// What is left to pseudo-random numbers.
  [[nodiscard]] const std::vector<SourcePortion>& rest() const { return rest_; }
  /// As for BrownianBridges.
  [[nodiscard]] const std::vector<double>& importance() const { return importance_; }
  void start(const SobolPoints& points, std::span<const std::size_t> coordinates, Stream& stream,
             std::size_t at, std::size_t n);

  /// Of the path's next one, or beyond the horizon.
  [[nodiscard]] double time(std::size_t path) const { return keys_[taken_[path]][path]; }
  TimedJump take(std::size_t path) {
    const double key = keys_[taken_[path]++][path];
    const auto [size, level, source] =
        terms_[((std::bit_cast<std::uint64_t>(key) & kSlotBits) * width_) + path];
    return {key, size, level, source};
  }

 private:
  /// A time carries the number of its slot in these last bits, so that times alone are sorted.
  static constexpr std::uint64_t kSlotBits = 0xfff;
  struct Drawn {
    double size;
    double level;
    int source;
  };
  struct Part {
    TermMap map;
    int source;
    double mean;        // of its count
    double share;       // of the map's terms
    std::size_t terms;  // that have coordinates
  };

  void add_slot();
  /// Draws one part for a strip, and returns the coordinates that it has left.
  std::span<const std::size_t> draw(const Part& part, const SobolPoints& points,
                                    std::span<const std::size_t> coordinates, Stream& stream, std::size_t at,
                                    std::size_t n);
  /// Gives each of so many active paths its drawn term, unless that is 0.
  void keep(int source, std::size_t at, std::size_t count);
  void sort_by_time(std::size_t count, std::size_t at, std::size_t n);

  double horizon_;
  std::size_t width_;
  bool with_levels_;
  std::vector<Part> parts_;
  std::vector<SourcePortion> rest_;
  std::vector<double> importance_;
  std::vector<Rows> slots_;  // which hold the keys
  std::vector<double*> keys_;
  std::vector<Drawn> terms_;  // by slot and path
  std::size_t rounds_ = 0;    // in each of which a strip's paths drew a term, and for which there are slots
  std::vector<int> taken_;    // while a strip is drawn, its paths' counts
  std::vector<int> active_;
  Rows own_;
};

}  // namespace levyfbsde::detail
