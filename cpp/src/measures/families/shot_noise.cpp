#include <algorithm>
#include <array>
#include <cmath>
#include <iterator>
#include <map>
#include <mutex>
#include <tuple>
#include <utility>

#include "levyfbsde/errors.hpp"
#include "measures/mixture.hpp"
#include "measures/rule_compression.hpp"
#include "measures/series/cubature.hpp"
#include "numerics/special_functions.hpp"
#include "runtime/require.hpp"

namespace levyfbsde {
namespace detail {
namespace {

/// Edges in s = log r. Outside them E |H|^p is continued as a power of r.
constexpr std::array<double, 13> kEdges{-28, -16, -8, -3, 0, 2, 4, 6, 9, 14, 20, 28, 36};
constexpr double kFirst = kEdges.front();
constexpr double kLast = kEdges.back();

std::vector<double> edges_between(double lo, double hi) {
  std::vector<double> edges{lo};
  std::ranges::copy_if(kEdges, std::back_inserter(edges), [&](double s) { return s > lo && s < hi; });
  edges.push_back(hi);
  return edges;
}

/// |e|^p, with the sign of e, and again without for the rim.
TermFunction powers(double p) {
  return [p](std::span<const double> terms, std::span<Values> out) {
    for (std::size_t i = 0; i < terms.size(); ++i) {
      const double e = std::abs(terms[i]);
      double value = p == 1 ? e : e * e;
      if (p == 3 || p == 4) {
        value *= p == 3 ? e : value;
      } else if (p != 1 && p != 2 && e != 0) {
        value = std::pow(e, p);
      }
      out[i] = {value, std::copysign(value, terms[i]), value};
    }
  };
}

class UserSeries final : public Representation {
 public:
  explicit UserSeries(FunctionPtr H) : H_(std::move(H)), cubature_(H_) {
    const bool ends = inspect();
    traits_.index = ends ? -1 : estimate_index();
    require(traits_.index < 2,
            "H gives no Lévy measure: it must fall faster than 1 / √r, or the squares of "
            "its terms have no finite sum");
    require(std::isfinite(moment(2, Part::discarded, 0)),
            "H has no second moment, which the error bounds "
            "need: E H² must be integrable at r = 0, and at marks near 0 and 1. Cap its large terms");
  }

  [[nodiscard]] Traits traits() const override { return traits_; }
  [[nodiscard]] double moment(double p, Part part, double n) const override { return moments(p, part, n)[0]; }
  [[nodiscard]] double signed_moment(double p, Part part, double n) const override {
    return moments(p, part, n)[1];
  }

  [[nodiscard]] double log_gain(double r) const override {
    r = std::clamp(r, std::exp(kFirst), std::exp(kLast));
    if (H_->inputs() <= 2) return std::log(cubature_.average(r, powers(2))[0]);
    double sum = 0;
    for (const double term : cubature_.terms(r, 1024)) sum += term * term / 1024;
    return std::log(sum);
  }

  void draw(Stream& stream, double n, double scale, std::size_t count, double* u,
            double* sizes) const override {
    alignas(64) std::array<std::array<double, Truncated::kMostTerms>, Cubature::kMostMarks + 1> rows;
    std::array<const double*, Cubature::kMostMarks + 1> in{};
    stream.uniform(u, count);
    for (std::size_t i = 0; i < count; ++i) rows[0][i] = n * u[i];
    for (int k = 0; k < H_->inputs(); ++k) {
      if (k > 0) stream.uniform(rows[k].data(), count);
      in[k] = rows[k].data();
    }
    H_->evaluate(in.data(), &sizes, count);
    require_finite_terms(*H_, in.data(), sizes, count);
    for (std::size_t i = 0; i < count; ++i) sizes[i] *= scale;
  }

  [[nodiscard]] Quadrature quadrature(Part part, double n, double scale, const Function* rho) const override {
    const auto build = [&] { return build_rule(part, n, scale, rho); };
    return rho == nullptr ? remembered(rules_, {part, n, scale}, build) : build();
  }

  [[nodiscard]] Complex exponent(Complex u) const {
    const Complex w(-u.imag(), u.real());
    const double frequency = std::abs(u);
    const auto f = [&](std::span<const double> terms, std::span<Values> out) {
      for (std::size_t i = 0; i < terms.size(); ++i) {
        const Complex value = exp_remainder(w * terms[i]);
        // The third has the size of the others, without the kinks that their absolute values would have.
        const double size = frequency * std::abs(terms[i]);
        const double growth = w.real() == 0 ? 2 : 1 + std::exp(w.real() * terms[i]);
        out[i] = {value.real(), value.imag(), growth * size * size / (4 + size)};
      }
    };
    const double enough =
        cubature_.tolerance() * std::min(std::norm(u) * moment(2, Part::discarded, 0), std::abs(u));
    const std::vector<Panel> panels = cubature_.integrate(kEdges, f, {enough, enough, enough});
    const Values sum = total(panels);
    const double edge = std::exp(kFirst) * cubature_.average(std::exp(kFirst), f)[2];
    require(u.imag() == 0 || (std::isfinite(sum[2]) && sum[Cubature::kRim] + edge <= 1e-5 * sum[2]),
            "u is outside the strip where the exponent is finite, or too near its edge for quadrature: its "
            "imaginary part must be smaller in size than ",
            std::abs(u.imag()));
    if (const Values error = total(panels, &Panel::error); error[0] + error[1] > 1e-3 * sum[2]) {
      throw NumericalError(text("the exponent of H oscillates too fast to integrate at u = ", u));
    }
    const Values large = beyond(1, kFirst, -1);
    const double small = beyond(2, kLast, 1)[0];
    return Complex(sum[0], sum[1]) + (w * w * small / 2.0) -
           (std::abs(w) * large[0] > 1e-9 ? w * large[1] : 0);
  }

 private:
  using Key = std::array<double, 4>;

  /// A solver asks for the same integrals in every run, and each takes thousands of calls of H.
  template <class Map, class Build>
  typename Map::mapped_type remembered(Map& map, const typename Map::key_type& key,
                                       const Build& build) const {
    {
      const std::scoped_lock lock(mutex_);
      if (const auto found = map.find(key); found != map.end()) return found->second;
    }
    auto value = build();
    const std::scoped_lock lock(mutex_);
    if (map.size() > 1000) map.clear();
    map.emplace(key, value);
    return value;
  }

  /// Checks that |H| does not grow, and notes the signs. Returns whether the terms end.
  bool inspect() {
    std::vector<double> before;
    bool faint = false;
    traits_.rises = false;
    for (int step = 0; step <= 8 * (kLast - kFirst); ++step) {
      const double r = std::exp(kFirst + (step / 8.0));
      const std::vector<double> now = cubature_.terms(r, H_->inputs() == 1 ? 1 : 256);
      for (std::size_t i = 0; i < now.size(); ++i) {
        traits_.rises = traits_.rises || now[i] > 0;
        traits_.falls = traits_.falls || now[i] < 0;
        faint = faint || (now[i] != 0 && std::abs(now[i]) < 1e-100);
        // A term may come alive: rejection turns down the largest proposals.
        if (before.empty() || before[i] == 0) continue;
        require(std::abs(now[i]) <= std::abs(before[i]) * (1 + 1e-9),
                "|H| must not grow with r, but it rises from ", std::abs(before[i]), " to ", std::abs(now[i]),
                " on the way to r = ", r,
                ": the large jumps must come first, or truncation would discard them");
      }
      before.resize(now.size());
      for (std::size_t i = 0; i < now.size(); ++i) before[i] = now[i] == 0 ? before[i] : now[i];
    }
    require(traits_.rises || traits_.falls, "H is zero wherever it was tried: pass levy=None for no jumps");
    return !faint && cubature_.average(1e12, powers(0))[0] == 0;
  }

  /// The slope of log(r E |H|^p) in s, over the two units of s that lie inward of `at`.
  [[nodiscard]] double slope(double p, double at) const {
    const double inner = at - std::copysign(2, at);
    return 1 + (std::log(height(p, at)[0] / height(p, inner)[0]) / (at - inner));
  }

  [[nodiscard]] Values height(double p, double s) const {
    return remembered(integrals_, {p, s, s, 0}, [&] { return cubature_.average(std::exp(s), powers(p)); });
  }

  /// The p at which the slope at large r is zero. Slopes are linear in p, for thinning too.
  [[nodiscard]] double estimate_index() const {
    const double second = slope(2, 20);
    const double third = slope(3, 20);
    if (height(3, 20)[0] < 1e-250) return 0;
    if (second > -1e-6 || third >= second) return 2;
    const double index = 2 - (second / (third - second));
    const double round = std::round(index * 100) / 100;
    return std::max(std::abs(index - round) < 1e-3 && round < 2 ? round : index, 0.0);
  }

  /// The integral from s outward, below the first edge (direction -1) or above the last.
  [[nodiscard]] Values beyond(double p, double s, double direction) const {
    const double edge = direction < 0 ? kFirst : kLast;
    // Thinning keeps a term at large r only for marks that are closer to 0 or 1 than doubles resolve.
    if (direction > 0 && height(p, edge)[Cubature::kRim] >= 1e-3 * height(p, edge)[0] && traits_.index <= 0)
      return {};
    Values value = height(p, edge);
    if (value[0] == 0) return {};
    const double fall = -direction * slope(p, edge);
    if (!(fall > 1e-9)) return {kUnbounded, kUnbounded};
    if (std::isinf(fall)) return {};
    for (double& entry : value) entry *= std::exp(edge - (fall * std::abs(s - edge))) / fall;
    return value;
  }

  /// The integral between edges. The stretches that may hold most go first, and the others get only the
  /// digits that the sum needs.
  [[nodiscard]] Values between(double p, const std::vector<double>& edges) const {
    std::multimap<double, std::array<double, 2>, std::greater<>> stretches;
    for (std::size_t i = 1; i < edges.size(); ++i) {
      const double bound = std::exp(edges[i]) * std::max(height(p, edges[i - 1])[0], height(p, edges[i])[0]);
      stretches.emplace(std::isnan(bound) ? kUnbounded : bound, std::array{edges[i - 1], edges[i]});
    }
    Values sum{};
    for (const auto& stretch : stretches) {
      // A power of 16, so that another sum can use the same integral.
      const double enough = std::exp2(4 * std::floor(std::log2(cubature_.tolerance() * sum[0]) / 4));
      if (stretch.first < enough || !std::isfinite(sum[0])) break;
      const Values part = remembered(integrals_, {p, stretch.second[0], stretch.second[1], enough}, [&] {
        return total(cubature_.integrate(stretch.second, powers(p), {enough, enough, enough}));
      });
      for (std::size_t c = 0; c < sum.size(); ++c) sum[c] += part[c];
    }
    return sum;
  }

  [[nodiscard]] Values moments(double p, Part part, double n) const {
    const bool kept = part == Part::kept;
    if (kept && n == 0) return {};
    if (!kept && p <= traits_.index) return {kUnbounded, kUnbounded};
    const double lo = kept ? -kUnbounded : std::log(n);
    const double hi = kept ? std::log(n) : kUnbounded;
    require(hi == kUnbounded || hi <= kLast, "n must be below ", std::exp(kLast), " for a ShotNoise, got ",
            n);
    Values sum{};
    const auto add = [&](const Values& value, double sign) {
      for (std::size_t c = 0; c < sum.size(); ++c) sum[c] += sign * value[c];
    };
    if (lo < kFirst) add(beyond(p, std::min(hi, kFirst), -1), 1);
    if (lo < kFirst && lo > -kUnbounded && std::isfinite(sum[0])) add(beyond(p, lo, -1), -1);
    if (hi > kFirst && lo < kLast)
      add(between(p, edges_between(std::max(lo, kFirst), std::min(hi, kLast))), 1);
    if (!kept) add(beyond(p, std::max(lo, kLast), 1), 1);
    const bool diverges = lo < kFirst && sum[Cubature::kRim] > 0.05 * sum[0];
    return diverges || !std::isfinite(sum[0]) ? Values{kUnbounded, kUnbounded} : sum;
  }

  [[nodiscard]] Quadrature build_rule(Part part, double n, double scale, const Function* rho) const {
    const bool kept = part == Part::kept;
    const auto f = [&](std::span<const double> terms, std::span<Values> out) {
      std::vector<double> sizes(terms.size());
      for (std::size_t i = 0; i < sizes.size(); ++i) sizes[i] = terms[i] == 0 ? scale : scale * terms[i];
      const std::vector<double> rhos = rho_at(essential_of(rho), sizes);
      for (std::size_t i = 0; i < sizes.size(); ++i) {
        const double e = std::abs(scale * terms[i]);
        const double weight = kept ? e : e * e;
        out[i] = {e * e, std::copysign(weight, terms[i]), weight * rhos[i] / (e + 1e-6)};
      }
    };
    RuleCompressor compressor(rho, cubature_.tolerance());
    const double cut = std::clamp(std::log(n), kFirst, kLast);
    cubature_.visit(kept ? edges_between(kFirst, cut) : edges_between(cut, kLast), f,
                    [&](double term, double weight) {
                      compressor.add(scale * term, weight * std::pow(scale * term, 2));
                    });
    // What lies beyond the edges goes to nodes at the sizes that the terms have there.
    const auto add_rest = [&](double s, double direction) {
      const Values rest = beyond(2, s, direction);
      const double edge = direction < 0 ? kFirst : kLast;
      if (rest[0] == 0) return;
      const double size = scale * height(2, edge)[0] / height(1, edge)[0];
      compressor.add(size, scale * scale * (rest[0] + rest[1]) / 2);
      compressor.add(-size, scale * scale * (rest[0] - rest[1]) / 2);
    };
    if (kept == (n > 0)) add_rest(kept ? std::min(std::log(n), kFirst) : kFirst, -1);
    if (!kept) add_rest(std::max(std::log(n), kLast), 1);
    return compressor.finish(kept ? 0 : 1e-7);
  }

  FunctionPtr H_;
  Cubature cubature_;
  Traits traits_;
  mutable std::mutex mutex_;
  mutable std::map<Key, Values> integrals_;
  mutable std::map<std::tuple<Part, double, double>, Quadrature> rules_;
};

class CallableSeries final : public Function {
 public:
  using Callable = std::function<double(double, std::span<const double>)>;
  CallableSeries(Callable H, int marks) : Function("H", marks + 1, 1), H_(std::move(H)) {}

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    std::array<double, Cubature::kMostMarks> u{};
    for (std::size_t i = 0; i < n; ++i) {
      for (int k = 1; k < inputs(); ++k) u[k - 1] = in[k][i];
      out[0][i] = H_(in[0][i], std::span(u).first(inputs() - 1));
    }
  }

 private:
  Callable H_;
};

Measure build(FunctionPtr H) {
  require(H != nullptr && H->outputs() == 1, "H must give one value");
  const int marks = H->inputs() - 1;
  require(marks >= 0 && marks <= Cubature::kMostMarks, "marks must be between 0 and ", Cubature::kMostMarks,
          ", got ", marks);
  try {
    const auto series = std::make_shared<const UserSeries>(std::move(H));
    const double mean = series->signed_moment(1, Part::discarded, 0);
    return make_measure({{.source = series}},
                        {{.exponent = [series](Complex u) { return series->exponent(u); }}},
                        std::isfinite(mean) ? mean : 0);
  } catch (const NumericalError& error) {
    throw std::invalid_argument(error.what());
  }
}

}  // namespace
}  // namespace detail

ShotNoise::ShotNoise(detail::FunctionPtr H) : Measure(detail::build(std::move(H))) {}

ShotNoise::ShotNoise(std::function<double(double, std::span<const double>)> H, int marks)
    : ShotNoise(std::make_shared<const detail::CallableSeries>(std::move(H), marks)) {}

}  // namespace levyfbsde
