// Importance sampling: a change of the noise's law, and its likelihood ratio.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "noise/channel.hpp"
#include "noise/leading_terms.hpp"
#include "noise/tiling.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// A mixture of laws of the noise. Each gives the Brownian motions a drift, and multiplies the rate of the
/// jumps by a weight that depends on their size. It holds for any grid and truncation.
struct Tilt {
  /// The classes of sizes of one sign, whose edges grow by √2 from a series' scale.
  static constexpr std::size_t kClassesOfSign = 28;
  static constexpr std::size_t kClasses = 2 * kClassesOfSign;

  struct Member {
    double share = 1;
    double spread = 0;              // the deviation of a further drift, which each path draws for itself
    std::vector<double> drift{};    // by motion and period; what it lacks is 0
    std::vector<double> weights{};  // by series and class; what it lacks is 1
  };

  [[nodiscard]] std::vector<double> write() const;
  /// Throws std::invalid_argument unless it is what `write` gave.
  static Tilt read(std::span<const double> record);

  std::size_t periods = 1;     // equal ones, and a power of 2
  std::vector<double> scales;  // of the first series in the channels' order; no others change
  std::vector<Member> members;
};

/// The state of a tilt on a tile of paths. The logarithm of a member's density is linear in a path's
/// statistics: the count of its jumps in each class, and the time and Brownian increments in each period.
class TiltedPaths {
 public:
  TiltedPaths(Tilt tilt, const std::vector<Channel>& channels, double horizon, std::size_t width);

  /// The candidates for a channel's jumps, of which each path keeps its own share. None if they are as usual.
  [[nodiscard]] const std::vector<SourcePortion>& portions(std::size_t channel) const {
    return channels_[channel].portions;
  }
  [[nodiscard]] const double* const* chances(std::size_t channel) const {
    return channels_[channel].of_path.data();
  }

  /// Draws the members of a strip's paths.
  void start(Stream& stream, std::size_t at, std::size_t n);
  /// Adds the drifts to the round's increments, which are `rows`.
  void shift(std::size_t channel, const Round& round, double* const* rows);
  void count(std::size_t channel, std::size_t path, int portion) {
    statistics_[channels_[channel].classes[portion]][path] += running_[path];
  }
  /// The path's ratio stays as it is after the current round.
  void stop(std::size_t path) { running_[path] = 0; }

  /// Sets the logarithm of the true law's density over the mixture's, up to now.
  void log_ratios(double* out, std::size_t n);

  // For fitting a tilt.
  struct SizeClass {
    std::size_t place;  // among a member's weights
    double rate;
    double size;  // the mean
  };
  [[nodiscard]] const std::vector<SizeClass>& classes() const { return classes_; }
  [[nodiscard]] std::size_t motions() const { return motions_; }
  /// The classes come first. The periods of all lengths are numbered as in a heap, from 1 for the horizon.
  [[nodiscard]] const Rows& statistics() const { return statistics_; }
  [[nodiscard]] std::size_t time_row(std::size_t period) const {
    return classes_.size() + ((period - 1) * (1 + motions_));
  }
  /// Of the statistics, in the logarithm of a member's density, but for its `spread`.
  [[nodiscard]] std::vector<double> coefficients(const Tilt::Member& member) const;

 private:
  struct ChannelTilt {
    std::vector<int> driving;
    std::size_t first_motion = 0;
    std::vector<SourcePortion> portions;
    std::vector<std::size_t> classes;          // by portion
    std::vector<std::vector<double>> chances;  // by member and portion
    std::vector<const double*> of_path;
  };

  void divide(const Truncated& series, std::size_t number, int source, ChannelTilt& channel);
  void add_spread(double spread, double* density, std::size_t n);

  Tilt tilt_;
  double horizon_;
  std::size_t motions_ = 0;
  std::vector<SizeClass> classes_;
  std::vector<ChannelTilt> channels_;
  std::vector<std::vector<double>> coefficients_;  // by member
  std::vector<bool> used_;                         // of the statistics
  Rows statistics_;
  Rows own_drifts_;
  Rows densities_;  // by member, and two spare rows
  std::vector<std::size_t> members_;
  std::vector<double> running_;
};

}  // namespace levyfbsde::detail
