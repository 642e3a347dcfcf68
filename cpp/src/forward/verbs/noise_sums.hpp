// The driving noise of one level, summed from time 0.
#pragma once

#include <cstddef>
#include <vector>

#include "forward/analysis/dynamics.hpp"
#include "forward/level.hpp"
#include "noise/channel.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// Each Brownian motion, and then each measure's compensated sum of sizes. They are Lévy processes whatever
/// the equation, so functions of them with known means can serve as control variates. The sum stays 0 where
/// it would be none: for vector sizes, and under an intensity.
class NoiseSums final : public Listener {
 public:
  /// `thins` says whether the noise has terms beyond the level's truncations.
  NoiseSums(const Dynamics& dynamics, const Level& level, bool thins, std::size_t width);

  void start(std::size_t n);
  void on_jumps(std::size_t channel, const Jumps& jumps) override;
  void on_round(std::size_t channel, const Round& round) override;
  [[nodiscard]] std::size_t size() const { return rows_.size(); }
  /// When the noise has reached time t.
  void read(std::size_t source, double t, double* out, std::size_t n) const;

 private:
  const Dynamics& dynamics_;
  const Level& level_;
  bool thins_;
  Rows rows_;
};

}  // namespace levyfbsde::detail
