#include "forward/verbs/cross_entropy.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <numeric>
#include <utility>

#include "forward/steps/cost.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"

namespace levyfbsde::detail {
namespace {

using Member = Tilt::Member;

constexpr std::size_t kRoundPaths = 4096;
constexpr std::size_t kCheckPaths = 4 * kRoundPaths;  // at a time
constexpr int kMostRounds = 8;
constexpr std::size_t kMostMembers = 4;  // of one fit
constexpr std::size_t kMostWays = 64;    // members in all
constexpr std::size_t kMostPeriods = 8;
constexpr std::size_t kMostDrifts = 32;  // over motions and periods, each of which adds the noise of its fit
constexpr std::size_t kMostSeries = 8;
constexpr double kFinestClass = 1.0 / 64;  // of the jumps' deviation over the horizon

// Effective paths of a round.
constexpr double kForFit = 60;   // weights are flattened until there are so many
constexpr double kTrusted = 30;  // below which a tilt is given up
constexpr double kConverged = 250;

// Shares of a mixture.
constexpr double kExploring = 0.3;
constexpr double kDefensive = 0.1;  // of plain paths, and again of widely spread ones
constexpr double kLeastShare = 0.1;
/// Jumps of each class on a path, however rare it is. One large jump may then do what many were fitted to.
constexpr double kLeastCount = 0.004;
constexpr double kWide = 3;          // deviations at the horizon
constexpr double kLeastDensity = 3;  // of the members over the true law's, where they count as going

double sum_of(const std::vector<double>& row) { return std::reduce(row.begin(), row.end()); }

double effective_paths(const std::vector<double>& weights) {
  const double squares = std::inner_product(weights.begin(), weights.end(), weights.begin(), 0.0);
  return squares > 0 ? sum_of(weights) * sum_of(weights) / squares : 0;
}

/// The paths of a round that were paid.
struct PaidPaths {
  std::vector<std::vector<double>> statistics;  // by path
  std::vector<double> weights;                  // the payoff times the ratio, relative to the largest
  double share = 0;                             // of the payoffs' means, that they make
};

class CrossEntropy {
 public:
  CrossEntropy(const Dynamics& dynamics, Level level, const RarePayoffs& payoffs, std::uint64_t seed,
               const Control& control)
      : dynamics_(dynamics),
        level_(std::move(level)),
        payoffs_(payoffs),
        seed_(seed),
        control_(control),
        horizon_(dynamics.equation.horizon) {}

  std::optional<Tilt> run(double most_paying) {
    if (static_cast<double>(draw(nullptr).weights.size()) > most_paying * kRoundPaths) return std::nullopt;
    prepare();
    constexpr double kNegligible = 1e-3;  // of a payoff's mean
    constexpr double kLeastAdded = 0.02;  // of the mixture
    std::vector<Member> members;
    while (members.size() < kMostWays) {
      const auto [further, share] = further_ways(members);
      if (further.empty() || share < kNegligible) break;
      members = mixed(members, further, members.empty() ? 1 : std::clamp(share, kLeastAdded, 1 - kLeastAdded))
                    .members;
    }
    if (members.empty() || members.size() >= kMostWays || !covers(members)) return std::nullopt;
    return mixed(members, {{}, {.spread = kWide / std::sqrt(horizon_)}}, 2 * kDefensive);
  }

 private:
  /// Members for the paid paths to which the `known` ones do not go, and the share of the means that those
  /// make. Among many motions a widely spread path has hardly any weight, so each way needs rounds of its
  /// own.
  std::pair<std::vector<Member>, double> further_ways(const std::vector<Member>& known) {
    constexpr double kKnown = 0.25;  // of a round's paths, which give the means
    std::vector<Member> fitted;
    std::pair<std::vector<Member>, double> best;
    double most = kTrusted;
    for (int round = 0; round < kMostRounds && most < (known.empty() ? kConverged : kForFit); ++round) {
      const Tilt own =
          mixed(fitted, explorers(fitted.empty() ? 1 + round : 1), fitted.empty() ? 1 : kExploring);
      const Tilt trial = mixed(known, own.members, known.empty() ? 1 : 1 - kKnown);
      const PaidPaths paid = draw(&trial, known);
      if (paid.weights.empty() && (round > 0 || !known.empty())) break;
      if (paid.weights.empty()) continue;
      const bool tried = !fitted.empty();
      fitted = fit(paid);
      if (const double effective = effective_paths(paid.weights); tried && effective > most)
        most = effective, best = {fitted, known.empty() ? 1 : paid.share};
    }
    return best;
  }

  void prepare() {
    const ForwardEquation& equation = dynamics_.equation;
    const std::vector<Channel> channels = make_channels(dynamics_, {&level_}, false);
    std::size_t motions = 1;
    for (std::size_t c = 0; c < channels.size(); ++c) {
      motions += channels[c].driving.size();
      for (const int j : dynamics_.blocks[c].measures) {
        // The terms of vector sizes are 1, or a clock's.
        const double scale = equation.levy[j].dimension() > 0
                                 ? level_.measures[j].series->compensator() * horizon_
                                 : std::sqrt(horizon_ * typical_variance(equation.levy[j], horizon_));
        if (frame_.scales.size() < kMostSeries)
          frame_.scales.push_back(std::isnormal(scale) ? kFinestClass * scale : 1);
      }
    }
    frame_.periods = std::bit_floor(std::clamp<std::size_t>(kMostDrifts / motions, 1, kMostPeriods));
    level_.grid = make_grid(horizon_, frame_.periods, level_.grid);
    layout_.emplace(mixed({}, {{}}, 1), channels, horizon_, 1);
  }

  /// The others get that share, in the proportions of their own.
  [[nodiscard]] Tilt mixed(const std::vector<Member>& fitted, const std::vector<Member>& others,
                           double share) const {
    Tilt tilt = frame_;
    for (const Member& member : fitted) tilt.members.emplace_back(member).share *= 1 - share;
    const double total = sum_of(transformed(others, [](const Member& one) { return one.share; }));
    for (const Member& member : others) tilt.members.emplace_back(member).share *= share / total;
    return tilt;
  }

  /// Whether plain paths are paid only where the members go too. A way of being paid that no member can
  /// follow, such as a move in a short window, would otherwise be left out of a small sample and its error.
  bool covers(const std::vector<Member>& members) {
    constexpr double kTilted = 0.01;       // of these paths
    constexpr double kMostLacking = 0.05;  // of a payoff's mean
    constexpr double kEnoughPaid = 100;
    constexpr double kMostWork = 4e8;  // nanoseconds
    const Tilt trial = mixed(members, {{}}, 1 - kTilted);
    const std::size_t count = payoffs_.floors.size();
    const double most = kMostWork / (forward_cost(dynamics_, level_) + tilt_cost(level_));
    std::vector<double> sums(count);
    std::vector<double> lacking(count);
    std::vector<double> paid(count);
    double paths = 0;
    for (; paths < most && std::ranges::min(paid) < kEnoughPaid; paths += kCheckPaths) {
      const Rows rows = simulate(&trial, kCheckPaths, 0);
      for (std::size_t q = 0; q < count; ++q) {
        for (std::size_t p = 0; p < kCheckPaths; ++p) {
          if (rows[q][p] == 0 || !std::isfinite(rows[q][p])) continue;
          const double ratio = std::exp(rows[count][p]);
          paid[q] += ratio;
          sums[q] += ratio * std::abs(rows[q][p]);
          if (ratio * (1 + (kTilted * (kLeastDensity - 1))) > 1) lacking[q] += ratio * std::abs(rows[q][p]);
        }
      }
    }
    return std::ranges::all_of(iota(static_cast<int>(count)), [&](int q) {
      return lacking[q] <= std::max(kMostLacking * sums[q], paths * payoffs_.floors[q] / 4);
    });
  }

  /// A row for each payoff, the logarithm of the ratio, and so many statistics. Null stands for plain paths.
  Rows simulate(const Tilt* tilt, std::size_t paths, std::size_t statistics) {
    const Tiling tiling =
        Tiling(dynamics_.equation.dimension(), dynamics_.wants_wide_tiles || payoffs_.wants_wide_tiles)
            .shared_out(paths);
    const std::size_t count = payoffs_.floors.size();
    Rows rows(count + 1 + statistics, paths);
    const StreamKey key{seed_ = Stream::mix(seed_), Purpose::fitting};
    PerWorker<Ensemble> ensembles(control_);
    parallel_for(control_, tiling.count(paths), [&](std::size_t index, int worker) {
      Ensemble& ensemble = ensembles.get(worker, dynamics_, std::vector<const Level*>{&level_}, tiling);
      if (tilt != nullptr && ensemble.tilted() == nullptr) ensemble.tilt(*tilt);
      const Tile tile = tiling.at(index, 0, paths);
      const auto out =
          transformed(iota(static_cast<int>(count)), [&](int q) { return rows[q] + tile.first; });
      ensemble.start(key, tile);
      payoffs_.run(ensemble, level_, tile.n, out.data());
      if (tilt == nullptr) return;
      ensemble.tilted()->log_ratios(rows[count] + tile.first, tile.n);
      for (std::size_t i = 0; i < statistics; ++i)
        std::copy_n(ensemble.tilted()->statistics()[i], tile.n, rows[count + 1 + i] + tile.first);
    });
    return rows;
  }

  /// Without the paths to which the `known` members go.
  PaidPaths draw(const Tilt* tilt, const std::vector<Member>& known = {}) {
    const std::size_t count = payoffs_.floors.size();
    const std::size_t statistics = tilt != nullptr ? layout_->statistics().size() : 0;
    const Rows rows = simulate(tilt, kRoundPaths, statistics);
    std::vector<double> weights(kRoundPaths);
    for (std::size_t q = 0; q < count; ++q) {
      for (std::size_t p = 0; p < kRoundPaths; ++p)
        rows[q][p] = std::isfinite(rows[q][p]) ? std::abs(rows[q][p]) * std::exp(rows[count][p]) : 0;
      const double scale = std::max(arithmetic().sum(rows[q], kRoundPaths), kRoundPaths * payoffs_.floors[q]);
      for (std::size_t p = 0; scale > 0 && p < kRoundPaths; ++p) weights[p] += rows[q][p] / scale;
    }
    PaidPaths paid;
    const auto coefficients =
        transformed(known, [&](const Member& one) { return layout_->coefficients(one); });
    for (std::size_t p = 0; p < kRoundPaths; ++p) {
      if (!(weights[p] > 0)) continue;
      auto own =
          transformed(iota(static_cast<int>(statistics)), [&](int i) { return rows[count + 1 + i][p]; });
      double density = 0;
      for (std::size_t m = 0; m < known.size(); ++m)
        density += known[m].share *
                   std::exp(std::inner_product(own.begin(), own.end(), coefficients[m].begin(), 0.0));
      if (density > kLeastDensity) continue;
      paid.weights.push_back(weights[p]);
      paid.statistics.push_back(std::move(own));
    }
    paid.share = sum_of(paid.weights);
    const double largest = paid.weights.empty() ? 1 : std::ranges::max(paid.weights);
    for (double& weight : paid.weights) weight /= largest;
    return paid;
  }

  /// Esscher's weights exp(θ e), for the θ of that sign at which the law is so many nats from the true one.
  /// No class gets more than a few times its jumps, or one more, so that it holds for heavy tails too.
  [[nodiscard]] std::vector<double> esscher(double sign, double nats, bool alternating) const {
    constexpr double kMostFactor = 16;
    constexpr double kLeastWeight = 1e-2;
    constexpr int kBisections = 40;
    std::vector<double> weights(frame_.scales.size() * Tilt::kClasses, 1);
    double theta = 0;
    for (double step = 1, turn = 0; turn < kBisections; ++turn) {
      double divergence = 0;
      for (const auto& [place, rate, size] : layout_->classes()) {
        const std::size_t series = place / Tilt::kClasses;
        const double exponent =
            (alternating && series % 2 == 1 ? -sign : sign) * (theta + step) * size / frame_.scales[series];
        const double count = rate * horizon_;
        const double w = weights[place] =
            std::clamp(std::exp(exponent), kLeastWeight, kMostFactor + (1 / count));
        divergence += count * ((w * std::log(w)) - w + 1);
      }
      if (divergence < nats) theta += step;
      step /= 2;
    }
    return with_all_classes(std::move(weights));
  }

  [[nodiscard]] std::vector<double> with_all_classes(std::vector<double> weights) const {
    for (const auto& [place, rate, size] : layout_->classes()) {
      if (rate * horizon_ < kLeastCount)
        weights[place] = std::max(weights[place], kLeastCount / (rate * horizon_));
    }
    return weights;
  }

  [[nodiscard]] std::vector<Member> explorers(double reach) const {
    const double spread = reach * kWide / std::sqrt(horizon_);
    std::vector<Member> members(layout_->motions() > 0 ? 2 : 1, {.spread = spread});
    for (const double nats : {5 * reach, 15 * reach}) {
      for (std::size_t kind = 0; !layout_->classes().empty() && kind < (frame_.scales.size() > 1 ? 4U : 2U);
           ++kind) {
        const std::vector<double> weights = esscher(kind % 2 == 0 ? 1 : -1, nats, kind > 1);
        members.push_back({.weights = weights});
        if (layout_->motions() > 0) members.push_back({.spread = spread / 2, .weights = weights});
      }
    }
    return members;
  }

  /// The member under which weighted paths are likeliest. One more path that went as usual keeps it finite.
  [[nodiscard]] Member likeliest(const PaidPaths& paid, const std::vector<double>& weights) const {
    constexpr double kPriorPaths = 8;  // that draw a period's drift toward the mean of all
    std::vector<double> sums(layout_->statistics().size());
    const double unit = effective_paths(weights) / sum_of(weights);
    for (std::size_t p = 0; p < weights.size(); ++p) {
      for (std::size_t i = 0; i < sums.size(); ++i) sums[i] += unit * weights[p] * paid.statistics[p][i];
    }
    const std::size_t periods = frame_.periods;
    const auto in_period = [&](std::size_t k, std::size_t row) {
      return sums[layout_->time_row(periods + k) + row];
    };
    const auto whole = [&](std::size_t row) {
      double total = 0;
      for (std::size_t k = 0; k < periods; ++k) total += in_period(k, row);
      return total;
    };
    const double time = std::max(whole(0), kTimeResolution * horizon_);
    const double prior = kPriorPaths * time / effective_paths(weights) / static_cast<double>(periods);
    Member member{sum_of(weights), 0, {}, std::vector<double>(frame_.scales.size() * Tilt::kClasses, 1)};
    for (std::size_t j = 1; j <= layout_->motions(); ++j) {
      for (std::size_t k = 0; k < periods; ++k)
        member.drift.push_back((in_period(k, j) + (prior * whole(j) / time)) / (in_period(k, 0) + prior));
    }
    for (std::size_t c = 0; const auto& [place, rate, size] : layout_->classes()) {
      // A rare class that was seen counts in full, or its weight would stay far too low.
      const double expected = rate * time;
      member.weights[place] = (sums[c++] + std::min(expected, 1.0)) / (expected + std::min(expected, 1.0));
    }
    member.weights = with_all_classes(std::move(member.weights));
    return member;
  }

  /// Each path's ends of the Brownian motions and sums of the series, in deviations.
  [[nodiscard]] std::vector<double> summary(const std::vector<double>& statistics) const {
    std::vector<double> found(frame_.scales.size() + layout_->motions());
    for (std::size_t c = 0; const auto& [place, rate, size] : layout_->classes())
      found[place / Tilt::kClasses] +=
          statistics[c++] * size * kFinestClass / frame_.scales[place / Tilt::kClasses];
    for (std::size_t j = 0; j < layout_->motions(); ++j) {
      for (std::size_t k = frame_.periods; k < 2 * frame_.periods; ++k)
        found[frame_.scales.size() + j] += statistics[layout_->time_row(k) + 1 + j] / std::sqrt(horizon_);
    }
    return found;
  }

  /// Each path's cluster. Centres are added where the weight times the squared distance is greatest, while
  /// that distance is more than the noise of one member.
  [[nodiscard]] std::vector<std::size_t> clusters(const PaidPaths& paid,
                                                  const std::vector<double>& weights) const {
    const auto points = transformed(paid.statistics, [&](const auto& own) { return summary(own); });
    const double apart = 4 * (4 + static_cast<double>(points[0].size()));
    std::vector<std::size_t> nearest(points.size());
    std::vector<double> distances(points.size(), HUGE_VAL);
    auto centre = static_cast<std::size_t>(std::ranges::max_element(weights) - weights.begin());
    for (std::size_t m = 0; m < kMostMembers && distances[centre] > apart; ++m) {
      for (std::size_t p = 0; p < points.size(); ++p) {
        double distance = 0;
        for (std::size_t i = 0; i < points[p].size(); ++i)
          distance += std::pow(points[p][i] - points[centre][i], 2);
        if (distance < distances[p]) distances[p] = distance, nearest[p] = m;
      }
      const auto score = [&](std::size_t p) { return distances[p] > apart ? weights[p] : 0; };
      for (std::size_t p = 0; p < points.size(); ++p) centre = score(p) > score(centre) ? p : centre;
    }
    return nearest;
  }

  /// By expectation and maximisation, from those clusters.
  [[nodiscard]] std::vector<Member> fit(const PaidPaths& paid) const {
    constexpr int kIterations = 3;
    constexpr double kFlatter = 0.8;  // a power
    constexpr double kFewest = 4;     // effective paths of a member
    std::vector<double> weights = paid.weights;
    const double wanted = std::min(kForFit, static_cast<double>(weights.size()) / 2);
    while (effective_paths(weights) < wanted)
      std::ranges::transform(weights, weights.begin(), [](double w) { return std::pow(w, kFlatter); });
    std::vector<std::vector<double>> parts(kMostMembers, std::vector<double>(weights.size()));
    for (std::size_t p = 0; const std::size_t m : clusters(paid, weights)) parts[m][p] = weights[p], ++p;
    std::vector<Member> members;
    for (int iteration = 0; iteration < kIterations; ++iteration) {
      members.clear();
      for (const std::vector<double>& part : parts) {
        if (effective_paths(part) >= kFewest && sum_of(part) > sum_of(weights) / kConverged)
          members.push_back(likeliest(paid, part));
      }
      if (members.size() < 2) members = {likeliest(paid, weights)};
      const auto coefficients =
          transformed(members, [&](const Member& one) { return layout_->coefficients(one); });
      parts.resize(members.size());
      for (std::size_t p = 0; p < weights.size(); ++p) {
        std::vector<double> logs = transformed(coefficients, [&](const std::vector<double>& own) {
          return std::inner_product(own.begin(), own.end(), paid.statistics[p].begin(), 0.0);
        });
        const double most = std::ranges::max(logs);
        for (std::size_t m = 0; m < logs.size(); ++m) logs[m] = members[m].share * std::exp(logs[m] - most);
        for (std::size_t m = 0; m < logs.size(); ++m) parts[m][p] = weights[p] * logs[m] / sum_of(logs);
      }
    }
    double total = 0;
    for (Member& member : members)
      total += member.share = std::max(member.share / sum_of(weights), kLeastShare);
    for (Member& member : members) member.share /= total;
    return members;
  }

  const Dynamics& dynamics_;
  Level level_;
  const RarePayoffs& payoffs_;
  std::uint64_t seed_;
  const Control& control_;
  double horizon_;
  Tilt frame_;  // with no members
  std::optional<TiltedPaths> layout_;
};

}  // namespace

std::optional<Tilt> find_tilt(const Dynamics& dynamics, Level level, const RarePayoffs& payoffs,
                              double most_paying, std::uint64_t seed, const Control& control) {
  try {
    return CrossEntropy(dynamics, std::move(level), payoffs, seed, control).run(most_paying);
  } catch (const NumericalError&) {
    return std::nullopt;  // the equation need not hold so far out
  }
}

}  // namespace levyfbsde::detail
