#include "measures/families/compound_poisson.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "levyfbsde/coefficient.hpp"
#include "measures/mixture.hpp"
#include "measures/rule_compression.hpp"
#include "numerics/quadrature.hpp"
#include "numerics/special_functions.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde {
namespace detail {
namespace {

using LawPtr = std::shared_ptr<const QuantileTable>;

/// One jump per unit time. A law that has no mean is not compensated.
class TabulatedJumps final : public Representation {
 public:
  explicit TabulatedJumps(LawPtr law) : law_(std::move(law)) {
    for (double start = 0; const auto& [end, first, middle, last] : law_->pieces()) {
      const double mass = end - std::exchange(start, end);
      if (first == 0 && last == 0) zeros_ += mass;
    }
  }

  [[nodiscard]] Traits traits() const override {
    return {.length = 1,
            .whole = true,
            .index = -1,
            .rises = law_->pieces().back().last > 0,
            .falls = law_->pieces().front().first < 0,
            .zeros = zeros_};
  }
  [[nodiscard]] const QuantileTable* quantiles() const override { return law_.get(); }
  [[nodiscard]] double log_gain(double /*r*/) const override { return 0; }

  [[nodiscard]] double moment(double p, Part part, double /*n*/) const override {
    return part == Part::kept ? law_->moment(p) : 0;
  }
  [[nodiscard]] double signed_moment(double p, Part part, double /*n*/) const override {
    const double value = part == Part::kept ? law_->moment(p, true) : 0;
    return std::isfinite(value) ? value : 0;
  }

  void draw(Stream& stream, double /*n*/, double scale, std::size_t count, double* u,
            double* sizes) const override {
    stream.uniform(u, count);
    for (std::size_t i = 0; i < count; ++i) sizes[i] = scale * law_->at(u[i]);
  }

  [[nodiscard]] Quadrature quadrature(Part part, double /*n*/, double scale,
                                      const Function* rho) const override {
    constexpr std::size_t kFewNodes = 256;  // so few atoms are kept as they are
    if (part == Part::discarded) return {};
    const SizeRule rule = law_->rule_between(rho != nullptr ? breaks(scale, *rho) : std::vector<double>());
    Quadrature whole;
    for (std::size_t i = 0; i < rule.masses.size(); ++i) {
      checkpoint_at(i);
      if (const double e = scale * rule.sizes[0][i]; e * e > 0) {
        whole.sizes.push_back(e);
        whole.weights.push_back(rule.masses[i] * e * e);
      }
    }
    if (whole.sizes.size() <= kFewNodes) return whole;
    RuleCompressor compressor(rho, 1e-10);
    for (std::size_t i = 0; i < whole.sizes.size(); ++i) {
      checkpoint_at(i);
      compressor.add(whole.sizes[i], whole.weights[i]);
    }
    Quadrature fewer = compressor.finish(0);
    for (const double sign : {1, -1}) restore_least_sizes(fewer, rule, scale, sign);
    return fewer;
  }

 private:
  /// The probabilities that close in on the steps and kinks of rho.
  [[nodiscard]] std::vector<double> breaks(double scale, const Function& rho) const {
    std::vector<double> known = breaks_of(&rho);
    for (double& size : known) size = law_->probability(size / scale);
    std::ranges::sort(known);
    std::vector<Panel> panels;
    for (double start = 0; const QuantileTable::Piece& piece : law_->pieces()) {
      double from = std::exchange(start, piece.end);
      if (!(piece.first < piece.middle && piece.middle < piece.last)) continue;
      for (auto cut = std::ranges::upper_bound(known, from); cut != known.end() && *cut < piece.end; ++cut) {
        if (*cut > from) panels.push_back({.lo = std::exchange(from, *cut), .hi = *cut});
      }
      panels.push_back({.lo = from, .hi = piece.end});
    }
    const auto f = [&](std::span<const double> u, std::span<Values> out) {
      std::vector<double> sizes(u.size());
      std::ranges::transform(u, sizes.begin(), [&](double at) { return scale * law_->at(at); });
      for (std::size_t i = 0; const double value : rho_at(&rho, sizes)) out[i++] = {value};
    };
    std::vector<double> edges;
    for (const Panel& panel : refine(panels, f, {.relative = 1e-10, .most_panels = panels.size() + 4000}))
      edges.push_back(panel.hi);
    return edges;
  }

  /// A compressed rule lacks the sizes that add nothing to the mean. A map may count them all the same.
  static void restore_least_sizes(Quadrature& fewer, const SizeRule& whole, double scale, double sign) {
    constexpr double kNegligible = 1e-8;  // of the mass: the compression's own error
    double missing = 0;
    for (std::size_t i = 0; i < whole.masses.size(); ++i)
      missing += sign * scale * whole.sizes[0][i] > 0 ? whole.masses[i] : 0;
    double least = kUnbounded;
    for (std::size_t i = 0; i < fewer.sizes.size(); ++i) {
      if (sign * fewer.sizes[i] < 0) continue;
      missing -= fewer.weights[i] / fewer.sizes[i] / fewer.sizes[i];
      least = std::min(least, sign * fewer.sizes[i]);
    }
    if (missing < kNegligible || least == kUnbounded) return;
    fewer.sizes.push_back(sign * least / 2);
    fewer.weights.push_back(missing * least * least / 4);
  }

  LawPtr law_;
  double zeros_ = 0;
};

Complex tabulated_exponent(const QuantileTable& law, Complex u) {
  constexpr double kRare = 1e-13;
  constexpr double kMaterial = 1e-4;
  const SizeRule& rule = law.rule();
  Complex sum = 0;
  double rare = 0;
  for (std::size_t i = 0; i < rule.masses.size(); ++i) {
    const Complex term = rule.masses[i] * exp_remainder(Complex(0, rule.sizes[0][i]) * u);
    sum += term;
    if (rule.masses[i] < kRare && u.imag() * rule.sizes[0][i] < 0) rare += std::abs(term);
  }
  require(rare <= kMaterial * std::abs(sum), "the exponent does not converge at u = ", u,
          ", since the tail of sizes is too heavy: use a smaller imaginary part");
  return sum;
}

LawPtr tabulate_quantile(const std::function<double(double)>& quantile) {
  require(static_cast<bool>(quantile), "each of vector_quantiles must be a function, got an empty one");
  const Bound bound = Coefficient<double>(quantile).bind({"quantile", {0, 1}, {0.5}});
  return std::make_shared<QuantileTable>(QuantileTable::of_function(*bound.function));
}

Measure compound_poisson_measure(const CompoundPoisson::Parameters& p) {
  const int given = static_cast<int>(!p.sizes.empty()) + static_cast<int>(static_cast<bool>(p.quantile)) +
                    static_cast<int>(!p.vector_sizes.empty()) + static_cast<int>(!p.vector_quantiles.empty());
  require(given == 1, "give exactly one of sizes, quantile, vector_sizes and vector_quantiles, got ", given);
  if (p.quantile) return compound_poisson(p.intensity, tabulate_quantile(p.quantile));
  if (!p.sizes.empty())
    return compound_poisson(p.intensity, std::make_shared<QuantileTable>(QuantileTable::of_atoms(p.sizes)));
  if (!p.vector_sizes.empty()) return compound_poisson(p.intensity, observed_sizes(p.vector_sizes));
  std::vector<LawPtr> laws(p.vector_quantiles.size());
  std::ranges::transform(p.vector_quantiles, laws.begin(), tabulate_quantile);
  return compound_poisson(p.intensity, independent_sizes(std::move(laws)));
}

}  // namespace

Measure compound_poisson(double intensity, const std::shared_ptr<const QuantileTable>& law) {
  require_finite("intensity", intensity);
  require(intensity >= 0, "intensity cannot be negative, got ", intensity);
  if (intensity == 0) return make_measure({}, {}, 0);
  const auto source = std::make_shared<TabulatedJumps>(law);
  return make_measure({{.source = source, .intensity = intensity}},
                      {{.exponent = [=](Complex u) { return intensity * tabulated_exponent(*law, u); }}},
                      intensity * source->signed_moment(1, Part::kept, 0));
}

Measure compound_poisson(double intensity, VectorSizesPtr sizes) {
  const auto ones = std::make_shared<QuantileTable>(QuantileTable::of_atoms(std::vector{1.0}));
  return with_vector_sizes(compound_poisson(intensity, ones), std::move(sizes));
}

}  // namespace detail

CompoundPoisson::CompoundPoisson(const Parameters& parameters)
    : Measure(detail::compound_poisson_measure(parameters)) {}

}  // namespace levyfbsde
