// Jumps that a stepper has chosen from the noise's, or that it holds back.
#pragma once

#include <cstddef>
#include <vector>

#include "noise/noise.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// Room for a choice among up to `width` jumps.
class JumpList {
 public:
  explicit JumpList(std::size_t width) : values_(4, width), places_(2, width) {}

  /// Those of the jumps for which keep(j) holds, in their order. They may be this list's own.
  template <class Keep>
  Jumps choose(const Jumps& jumps, const Keep& keep) {
    std::size_t count = 0;
    for (std::size_t j = 0; j < jumps.count; ++j) {
      const bool kept = keep(j);
      set(count, jumps, j);
      count += static_cast<std::size_t>(kept);
    }
    return first(count, jumps);
  }

  /// The jumps at those places, which are not this list's own.
  Jumps pick(const Jumps& jumps, const std::vector<int>& places) {
    for (std::size_t i = 0; i < places.size(); ++i) set(i, jumps, places[i]);
    return first(places.size(), jumps);
  }

 private:
  void set(std::size_t i, const Jumps& jumps, std::size_t j) {
    places_[0][i] = jumps.path[j];
    places_[1][i] = jumps.source[j];
    values_[0][i] = jumps.size[j];
    values_[1][i] = jumps.time[j];
    if (jumps.mark != nullptr) values_[2][i] = jumps.mark[j];
    if (jumps.bound != nullptr) values_[3][i] = jumps.bound[j];
  }
  [[nodiscard]] Jumps first(std::size_t count, const Jumps& like) const {
    return {count,
            places_[0],
            values_[0],
            nullptr,
            places_[1],
            values_[1],
            like.mark != nullptr ? values_[2] : nullptr,
            like.bound != nullptr ? values_[3] : nullptr};
  }

  Rows values_;
  BasicRows<int> places_;
};

/// Any number of jumps of a tile's paths, each path's in the order of time.
class JumpQueue {
 public:
  /// What one takes while it is sorted.
  static constexpr double kBytes = 128;

  void push(const Jumps& jumps, std::size_t j) {
    queued_.push_back({jumps.path[j], jumps.source[j], jumps.size[j], jumps.time[j],
                       jumps.mark != nullptr ? jumps.mark[j] : 0});
  }
  /// Empties the queue into every path's first jump, then every second one, and so on. They last until the
  /// next call.
  const std::vector<Jumps>& by_rank(std::size_t width);

 private:
  struct Queued {
    int path;
    int source;
    double size;
    double time;
    double mark;
  };

  std::vector<Queued> queued_;
  std::vector<int> counts_;  // by path
  std::vector<std::size_t> ranks_;
  std::vector<int> places_;
  std::vector<double> values_;
  std::vector<Jumps> sorted_;
};

}  // namespace levyfbsde::detail
