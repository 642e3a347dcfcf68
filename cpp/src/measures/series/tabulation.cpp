// Finds where a user's density lives, where its formula can be trusted, and the powers that continue it.
#include "measures/series/tabulation.hpp"

#include <algorithm>
#include <cmath>

#include "measures/representation.hpp"
#include "numerics/quadrature.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

// Within these sizes the powers in a usual formula neither overflow nor underflow.
constexpr double kSmallest = 1e-60;
constexpr double kLargest = 1e40;
/// A density below this is about to underflow.
constexpr double kFaint = 1e-250;
/// Points of the first scan in each span of the table.
constexpr std::size_t kPerSpan = 16;

class Tabulation {
 public:
  Tabulation(const Function& density, double sign, double lo, double hi)
      : density_(density), sign_(sign), lo_(lo), hi_(hi) {
    const double from = std::log(lo > 0 ? lo : std::min(kSmallest, hi * 1e-20));
    const double to = std::log(hi < kUnbounded ? hi : std::max(kLargest, lo * 1e20));
    for (double t = from; t < to;) {
      const double step = std::min(std::abs(t) < 16 ? 1.0 / 16 : 0.5, (to - from) / 4);
      const double next = t + (1.5 * step) < to ? t + step : to;
      require(next > t, "support is too narrow to tabulate, from ", sign * lo, " to ", sign * hi);
      for (std::size_t i = 0; i < kPerSpan; ++i)
        t_.push_back(t + ((next - t) * static_cast<double>(i) / kPerSpan));
      t = next;
    }
    t_.push_back(to);
    g_ = raw(t_);
    last_ = t_.size() - 1;
  }

  std::optional<DensityTable> run() {
    const auto add_prior = nearest_to_one();
    if (!add_prior) {
      for (std::size_t i = 0; i < t_.size(); ++i) {
        // Far out, 0 times an overflow is no reason to refuse a side that has no jumps.
        if (g_[i] < 0 || std::abs(t_[i]) < 1) check(t_[i], g_[i]);
      }
      return std::nullopt;
    }
    drop_overflow(*add_prior);
    drop_denormals();
    const bool noisy = lo_ == 0 && drop_noise(*add_prior);
    drop_underflow(*add_prior);
    for (std::size_t i = first_; i <= last_; ++i) check(t_[i], g_[i]);
    const DensityTable::Ends ends{.below = lower_end(noisy), .above = upper_end()};
    require(first_ < last_, "density is too narrow to tabulate near e = ", sign_ * std::exp(t_[first_]),
            ": give a support that fits it");
    std::vector<double> edges{t_[first_]};
    for (std::size_t i = first_ + 1; i <= last_; ++i) {
      if (i % kPerSpan == 0 || i == last_) edges.push_back(t_[i]);
    }
    const auto checked = [&](const std::vector<double>& t) {
      std::vector<double> g = raw(t);
      for (std::size_t i = 0; i < t.size(); ++i) check(t[i], g[i]);
      return g;
    };
    return DensityTable(checked, edges, ends);
  }

 private:
  [[nodiscard]] std::vector<double> raw(const std::vector<double>& t) const {
    std::vector<double> e(t.size());
    const double least = std::nextafter(lo_, hi_);
    const double most = std::max(least, std::nextafter(hi_, lo_));
    for (std::size_t i = 0; i < t.size(); ++i) e[i] = sign_ * std::clamp(std::exp(t[i]), least, most);
    std::vector<double> g = evaluate_at(density_, e);
    for (std::size_t i = 0; i < t.size(); ++i) g[i] *= std::abs(e[i]);
    return g;
  }

  void check(double t, double g) const {
    if (g >= 0 && g < kUnbounded) return;
    const double e = sign_ * std::exp(t);
    require(false, "density is ", g < 0 ? "negative" : "not finite", " at e = ", e, ", where it gives ",
            std::isnan(g) ? std::abs(g) : g / std::abs(e), ": correct it, or leave such e out of support");
  }

  [[nodiscard]] double density_at(std::size_t i) const { return g_[i] * std::exp(-t_[i]); }
  /// The log of the second moment's integrand.
  [[nodiscard]] double height(std::size_t i) const { return std::log(g_[i]) + (2 * t_[i]); }

  [[nodiscard]] std::optional<std::size_t> nearest_to_one() const {
    std::optional<std::size_t> best;
    for (std::size_t i = 0; i < t_.size(); ++i) {
      const bool usable = density_at(i) > kFaint && g_[i] < kUnbounded;
      if (usable && (!best || std::abs(t_[i]) < std::abs(t_[*best]))) best = i;
    }
    return best;
  }

  /// exp(b e) / sinh(a e) is NaN for large e, long after it has ceased to matter.
  void drop_overflow(std::size_t add_prior) {
    double peak = height(add_prior);
    std::size_t end = add_prior;
    for (; end <= last_ && std::isfinite(g_[end]); ++end) peak = std::max(peak, height(end));
    if (end > last_ || height(end - 1) > peak - 40) return;
    for (std::size_t i = end; i <= last_; ++i) {
      if (std::isfinite(g_[i]) && height(i) > peak - 40) return;
    }
    last_ = end - 1;
  }

  /// In K1(a e) exp(b e) one factor loses its digits and then vanishes, while the product is still a normal
  /// number. An exponential does that over the last twentieth of its range.
  void drop_denormals() {
    double peak = -kUnbounded;
    for (std::size_t i = 0; i <= last_; ++i) peak = std::max(peak, height(i));
    std::size_t end = last_;
    while (end > 0 && g_[end] == 0) --end;
    if (end + 1 == t_.size()) return;
    std::size_t sound = end;
    for (; sound > 0 && t_[sound] > t_[end] - 0.1; --sound) {
      if (!(g_[sound] > 0 && height(sound) < peak - 40)) return;
    }
    last_ = sound;
  }

  /// 1 - exp(-e) loses its digits as e falls. Fourth differences of log g show where.
  bool drop_noise(std::size_t add_prior) {
    const double start = std::min(t_[add_prior], -6.0);
    std::vector<double> probes;
    for (int k = 1; start - k > t_.front() + 1; ++k) {
      for (int i = -2; i <= 2; ++i) probes.push_back(start - k + (1e-3 * i));
    }
    const std::vector<double> g = raw(probes);
    int run = 0;
    for (std::size_t i = 0; i < g.size(); i += 5) {
      const auto at = [&](std::size_t k) { return std::log(g[i + k] / g[i + 2]); };
      const double difference = std::abs(at(0) + at(4) - (4 * (at(1) + at(3))));
      run = g[i + 2] > kFaint && difference > 2e-9 && difference < 1e-2 ? run + 1 : 0;
      if (run < 3) continue;
      first_ = static_cast<std::size_t>(std::ranges::lower_bound(t_, probes[i - 8]) - t_.begin());
      return true;
    }
    return false;
  }

  /// exp(-1 / e) / e^6 is 0 / 0 for tiny e.
  void drop_underflow(std::size_t add_prior) {
    std::size_t start = add_prior;
    while (start > first_ && std::isfinite(g_[start - 1])) --start;
    if (start > first_ && t_[start] < -30 && start + (8 * kPerSpan) < add_prior)
      first_ = start + (4 * kPerSpan);
  }

  /// -d log g / dt between two points of the scan.
  [[nodiscard]] double power(std::size_t a, std::size_t b) const {
    return -std::log(g_[b] / g_[a]) / (t_[b] - t_[a]);
  }

  /// What the continuation adds to the second moment is uncertain by as much as its power still drifts.
  void require_settled(std::size_t end, double power, double other, const char* where) const {
    double peak = -kUnbounded;
    for (std::size_t i = first_; i <= last_; ++i) peak = std::max(peak, height(i));
    const double warning = std::exp(height(end) - peak) * std::abs(power - other) / std::pow(power - 2, 2);
    require(!(warning > 1e-6), "the second moment of density converges too slowly ", where,
            " to be computed, if it converges at all: narrow the support");
  }

  std::optional<double> lower_end(bool noisy) {
    const std::size_t start = first_;
    while (density_at(first_) <= kFaint) ++first_;
    if (first_ > start || lo_ > 0) {
      if (first_ > start) --first_;
      return std::nullopt;
    }
    const std::size_t step = std::min(kPerSpan * 16, (last_ - first_) / 2);
    const double measured = power(first_, first_ + step);
    // The index decides whether a moment is finite, so rounding must not move it off 0, 1 or 2.
    const double round = std::round(measured * 100) / 100;
    const double index = std::abs(measured - round) < (noisy ? 1e-4 : 1e-13) ? round : measured;
    require(index < 2, "density is no Lévy measure: near 0 it grows like 1 / |e|^", 1 + index,
            ", so e² has no finite integral there. The power must be below 3");
    if (!noisy) require_settled(first_, index, power(first_ + step, first_ + (2 * step)), "near 0");
    return std::max(index, -1e3);
  }

  std::optional<double> upper_end() {
    const std::size_t start = last_;
    while (density_at(last_) <= kFaint) --last_;
    const bool stops = last_ < start && density_at(last_) > 1e-200;
    if (stops || (last_ == t_.size() - 1 && hi_ < kUnbounded) || last_ < first_ + 2) {
      if (last_ < start) ++last_;
      return std::nullopt;
    }
    const std::size_t step = std::min(kPerSpan, (last_ - first_) / 2);
    const double decay = power(last_ - step, last_);
    require(decay > 1e-9,
            "density is no Lévy measure: its large jumps come at an infinite rate, as it falls no "
            "faster than 1 / |e|. Temper it, or bound the support");
    require(decay > 2 + 1e-9,
            "density has no second moment, which the error bounds need: it falls like 1 / |e|^", 1 + decay,
            ", and the power must be above 3. Temper it, or bound the support");
    require_settled(last_, decay, power(last_ - (2 * step), last_ - step), "for large e");
    const double round = std::round(decay * 100) / 100;
    return std::abs(decay - round) < 1e-11 ? round : decay;
  }

  const Function& density_;
  double sign_;
  double lo_;
  double hi_;
  std::vector<double> t_;
  std::vector<double> g_;
  std::size_t first_ = 0;
  std::size_t last_ = 0;
};

}  // namespace

std::optional<DensityTable> tabulate_density(const Function& density, double sign, double lo, double hi) {
  return Tabulation(density, sign, lo, hi).run();
}

}  // namespace levyfbsde::detail
