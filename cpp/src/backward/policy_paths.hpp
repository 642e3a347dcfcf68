// Paths that only give points: they follow a fitted policy, and none is lost to the domain.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>

#include "backward/slice_reader.hpp"
#include "forward/steps/ensemble.hpp"

namespace levyfbsde::detail {

/// Sets an ensemble's paths going from the d rows x, which are not its own, at any time of its grid. Each
/// `turn` has random numbers of its own.
void restart(Ensemble& ensemble, StreamKey key, std::uint64_t turn, Tile tile, const double* const* x, int d);

/// A path that leaves the domain goes on from another's state, so that no time runs short of points.
class PolicyPaths {
 public:
  /// `fitted` has the policy, unless it is null, and may have another grid. Of every `period` paths one takes
  /// no drift and strays from the feedback; 0 is for none. Without a policy all do.
  PolicyPaths(const Model& model, const Hedges* fitted, std::size_t period, StreamKey key,
              const Tiling& tiling);

  void start(Tile tile);
  void advance(std::size_t k, bool with_policy);
  /// Puts path p back where it started.
  void put_back(std::size_t p) const;
  [[nodiscard]] double* const* x() const { return ensemble_.x(); }

 private:
  static constexpr std::uint64_t kNoPeriod = ~std::uint64_t{0};

  void draw_strays(std::size_t k);
  void stray(std::size_t r, const double* fitted, bool all) const;
  void replace_stopped();

  const Problem& problem_;
  const Plan& plan_;
  const Times& grid_;
  const Hedges* fitted_;
  StreamKey key_;
  std::size_t strip_;
  Ensemble ensemble_;
  std::optional<SliceReader> reader_;
  Rows drift_;   // and last 1 for the paths that take it
  Rows strays_;  // for each entry of the feedback, a number between -1 and 1 that a path keeps
  std::uint64_t period_ = kNoPeriod;  // of time, that those are for
  Rows first_;                        // the states after what happens at time 0
  Rows running_;
  Tile tile_{};
  std::uint64_t turns_ = 0;  // they count down, and those of other restarts up
};

}  // namespace levyfbsde::detail
