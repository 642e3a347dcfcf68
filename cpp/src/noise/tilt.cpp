#include "noise/tilt.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <map>
#include <utility>

#include "kernels/row_math.hpp"
#include "runtime/record.hpp"

namespace levyfbsde::detail {
namespace {

double entry_or(const std::vector<double>& values, std::size_t i, double missing) {
  return i < values.size() ? values[i] : missing;
}

std::size_t class_of(double size, double scale) {
  const double steps =
      std::clamp(1 + (2 * std::log2(std::abs(size) / scale)), 0.0, Tilt::kClassesOfSign - 1.0);
  return static_cast<std::size_t>(steps) + (size < 0 ? Tilt::kClassesOfSign : 0);
}

}  // namespace

std::vector<double> Tilt::write() const {
  Writer writer;
  writer.number(periods);
  writer.list(scales);
  for (const Member& member : members) {
    writer.number(member.share);
    writer.number(member.spread);
    writer.list(member.drift);
    writer.list(member.weights);
  }
  return std::move(writer.record);
}

Tilt Tilt::read(std::span<const double> record) {
  constexpr std::size_t kMostPeriods = 64;
  const auto positive = [](double value) { return value > 0; };
  Reader reader(record);
  Tilt tilt{static_cast<std::size_t>(reader.whole(kMostPeriods)), reader.reals(), {}};
  Reader::expect(std::has_single_bit(tilt.periods) && std::ranges::all_of(tilt.scales, positive));
  while (tilt.members.empty() || !reader.done()) {
    tilt.members.push_back({reader.real(), reader.real(), reader.reals(), reader.reals()});
    Reader::expect(tilt.members.back().share > 0 &&
                   std::ranges::all_of(tilt.members.back().weights, positive));
  }
  return tilt;
}

/// A box belongs to the class of its centre. So the weight is a function of a term's uniform numbers, whose
/// integral is a sum of volumes, and no quadrature enters the ratio.
void TiltedPaths::divide(const Truncated& series, std::size_t number, int source, ChannelTilt& channel) {
  std::map<std::size_t, std::size_t> known;
  for (const TermMap& map : series.maps()) {
    std::map<std::size_t, std::vector<NumberBox>> boxes;
    for (const auto& [box, size] : partition(map)) {
      const std::size_t place = (number * Tilt::kClasses) + class_of(size, tilt_.scales[number]);
      if (known.try_emplace(place, classes_.size()).second) classes_.push_back({place, 0, 0});
      SizeClass& own = classes_[known[place]];
      const double rate = map.rate * box.volume();
      own.rate += rate;
      own.size += (size - own.size) * rate / own.rate;
      boxes[place].push_back(box);
    }
    for (auto& [place, own] : boxes) {
      double most = 0;
      for (const Tilt::Member& member : tilt_.members)
        most = std::max(most, entry_or(member.weights, place, 1));
      channel.portions.push_back({{map, std::move(own), most}, source});
      channel.classes.push_back(known[place]);
      for (std::size_t m = 0; m < tilt_.members.size(); ++m)
        channel.chances[m].push_back(entry_or(tilt_.members[m].weights, place, 1) / most);
    }
  }
}

TiltedPaths::TiltedPaths(Tilt tilt, const std::vector<Channel>& channels, double horizon, std::size_t width)
    : tilt_(std::move(tilt)),
      horizon_(horizon),
      densities_(tilt_.members.size() + 2, width),
      members_(width),
      running_(width) {
  for (std::size_t number = 0; const Channel& channel : channels) {
    ChannelTilt& own = channels_.emplace_back();
    own.driving = channel.driving;
    own.first_motion = std::exchange(motions_, motions_ + channel.driving.size());
    own.chances.resize(tilt_.members.size());
    own.of_path.resize(width);
    const bool tilted = !channel.thinned && number + channel.series.size() <= tilt_.scales.size();
    for (int source = 0; source < std::ssize(channel.series); ++source, ++number) {
      if (tilted) divide(*channel.series[source], number, source, own);
    }
  }
  for (const Tilt::Member& member : tilt_.members) coefficients_.push_back(coefficients(member));
  statistics_ = Rows(time_row(2 * tilt_.periods), width);
  own_drifts_ = Rows(motions_, width);
  used_.assign(classes_.size(), true);
  used_.resize(statistics_.size());
}

std::vector<double> TiltedPaths::coefficients(const Tilt::Member& member) const {
  std::vector<double> found(time_row(2 * tilt_.periods));
  double compensator = 0;
  for (std::size_t c = 0; c < classes_.size(); ++c) {
    const double weight = entry_or(member.weights, classes_[c].place, 1);
    found[c] = std::log(weight);
    compensator += classes_[c].rate * (weight - 1);
  }
  for (std::size_t period = 2 * tilt_.periods; --period > 0;) {
    found[time_row(period)] = -compensator;
    for (std::size_t j = 0; j < motions_; ++j) {
      const double drift =
          period >= tilt_.periods
              ? entry_or(member.drift, (j * tilt_.periods) + period - tilt_.periods, 0)
              : (found[time_row(2 * period) + 1 + j] + found[time_row((2 * period) + 1) + 1 + j]) / 2;
      found[time_row(period) + 1 + j] = drift;
      found[time_row(period)] -= drift * drift / 2;
    }
  }
  return found;
}

void TiltedPaths::start(Stream& stream, std::size_t at, std::size_t n) {
  for (std::size_t row = 0; row < statistics_.size(); ++row) {
    if (used_[row]) fill(statistics_[row] + at, n, 0);
  }
  double* spreads = densities_[0];
  stream.uniform(spreads, n);
  for (std::size_t p = 0; p < n; ++p) {
    std::size_t m = 0;
    for (double rest = spreads[p]; m + 1 < tilt_.members.size() && (rest -= tilt_.members[m].share) > 0;) ++m;
    members_[at + p] = m;
    running_[at + p] = 1;
    spreads[p] = tilt_.members[m].spread;
    for (ChannelTilt& channel : channels_) channel.of_path[at + p] = channel.chances[m].data();
  }
  for (std::size_t j = 0; j < motions_; ++j) {
    stream.normal(own_drifts_[j] + at, n);
    combine(own_drifts_[j] + at, n, {{1, own_drifts_[j] + at, spreads}});
  }
}

/// A step takes the drift of the shortest period around its middle that is about as long as itself.
void TiltedPaths::shift(std::size_t channel, const Round& round, double* const* rows) {
  constexpr double kLonger = 1.4;
  const double fitting = std::clamp(kLonger * horizon_ / (round.end - round.start), 1.0, 1.0 * tilt_.periods);
  const std::size_t count = std::bit_floor(static_cast<std::size_t>(fitting));
  const double middle = (round.start + round.end) / 2 / horizon_;
  const std::size_t time =
      time_row(count + std::min(static_cast<std::size_t>(middle * static_cast<double>(count)), count - 1));
  std::fill_n(used_.begin() + static_cast<std::ptrdiff_t>(time), 1 + motions_, true);
  const double* lengths = round.increments[0];
  const auto path = [&](std::size_t p) { return round.path != nullptr ? round.path[p] : p; };
  for (std::size_t p = 0; channel == 0 && p < round.n; ++p)
    statistics_[time][path(p)] += running_[path(p)] * lengths[p];
  for (std::size_t j = channels_[channel].first_motion; const int i : channels_[channel].driving) {
    for (std::size_t p = 0; p < round.n; ++p) {
      const std::size_t own = path(p);
      rows[i][p] +=
          running_[own] * lengths[p] * (coefficients_[members_[own]][time + 1 + j] + own_drifts_[j][own]);
      statistics_[time + 1 + j][own] += running_[own] * rows[i][p];
    }
    ++j;
  }
}

/// The density of a Brownian motion whose drift is normal, for a member with no other drift.
void TiltedPaths::add_spread(double spread, double* density, std::size_t n) {
  double* sums = densities_[tilt_.members.size()];
  double* squares = densities_[tilt_.members.size() + 1];
  const auto add_up = [&](std::size_t row) {
    fill(sums, n, 0);
    for (; row < statistics_.size(); row += 1 + motions_) {
      if (used_[row]) combine(sums, n, {{1, sums}, {1, statistics_[row]}});
    }
  };
  fill(squares, n, 0);
  for (std::size_t j = 0; j < motions_; ++j) {
    add_up(time_row(1) + 1 + j);
    combine(squares, n, {{1, squares}, {spread * spread, sums, sums}});
  }
  add_up(time_row(1));
  for (std::size_t p = 0; p < n; ++p) {
    const double wider = 1 + (spread * spread * sums[p]);
    density[p] += ((squares[p] / wider) - (static_cast<double>(motions_) * std::log(wider))) / 2;
  }
}

void TiltedPaths::log_ratios(double* out, std::size_t n) {
  constexpr double kNegligible = -40;  // beside 1, in the logarithm
  constexpr double kLeast = -200;      // so that the ratio over one step, back from there, stays finite
  const std::size_t members = tilt_.members.size();
  std::vector<Term> terms;
  for (std::size_t m = 0; m < members; ++m) {
    terms.clear();
    for (std::size_t row = 0; row < statistics_.size(); ++row) {
      if (used_[row] && coefficients_[m][row] != 0)
        terms.push_back({coefficients_[m][row], statistics_[row]});
    }
    combine(densities_[m], n, terms, std::log(tilt_.members[m].share));
    if (tilt_.members[m].spread > 0 && motions_ > 0) add_spread(tilt_.members[m].spread, densities_[m], n);
  }
  for (std::size_t p = 0; p < n; ++p) {
    double most = densities_[0][p];
    for (std::size_t m = 1; m < members; ++m) most = std::max(most, densities_[m][p]);
    double sum = 0;
    for (std::size_t m = 0; m < members; ++m) {
      if (const double gap = densities_[m][p] - most; gap > kNegligible) sum += std::exp(gap);
    }
    out[p] = std::max(-most - std::log(sum), kLeast);
  }
}

}  // namespace levyfbsde::detail
