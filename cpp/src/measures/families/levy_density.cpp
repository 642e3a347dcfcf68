#include <algorithm>
#include <cmath>
#include <utility>

#include "measures/mixture.hpp"
#include "measures/series/exponent_quadrature.hpp"
#include "measures/series/inverse_series.hpp"
#include "measures/series/tabulation.hpp"
#include "runtime/require.hpp"

namespace levyfbsde {
namespace detail {
namespace {

/// The table's edges, less all that quadrature can do without, and doubling edges over its continuations.
std::vector<double> few_edges(const DensityTable& table) {
  const auto g = [&](std::span<const double> t, std::span<Values> out) {
    for (std::size_t i = 0; i < t.size(); ++i) out[i][0] = std::exp(table.log_density(t[i], 0));
  };
  std::vector<Panel> panels = panels_between(table.edges());
  assess(panels, g);
  std::vector<double> edges{panels.front().lo};
  if (table.ends().below) edges = doubling_edges(panels.front().lo, 0);
  double sum = panels.front().sum[0];
  for (const Panel& next : std::span(panels).subspan(1)) {
    Panel both{.lo = edges.back(), .hi = next.hi};
    assess({&both, 1}, g);
    sum += next.sum[0];
    if (both.half() <= 1 && std::max(both.error[0], std::abs(both.sum[0] - sum)) <= 1e-11 * sum) continue;
    edges.push_back(next.lo);
    sum = next.sum[0];
  }
  edges.push_back(panels.back().hi);
  for (int k = 0; table.ends().above && k < 48; ++k) edges.push_back(panels.back().hi + std::ldexp(1.0, k));
  return edges;
}

/// One side of a user's density.
class Tabulated final : public InverseSeries {
 public:
  explicit Tabulated(DensityTable table)
      : table_(std::move(table)),
        traits_{.length = table_.mass(), .index = table_.ends().below.value_or(-1)},
        edges_(few_edges(table_)),
        fourier_(table_, edges_) {}

  [[nodiscard]] Traits traits() const override { return traits_; }
  [[nodiscard]] double log_tempering(double t) const override { return table_.log_density(t, traits_.index); }
  [[nodiscard]] const std::vector<double>& edges() const override { return edges_; }
  [[nodiscard]] Complex exponent(Complex u) const { return fourier_(u); }

  [[nodiscard]] double moment(double p, Part part, double n) const override {
    const bool has_largest = (part == Part::kept) == (n > 0);
    if (has_largest && p >= table_.ends().above.value_or(kUnbounded)) return kUnbounded;
    if (p == 0 && part == Part::kept) return std::min(n, traits_.length);
    return OneSided::moment(p, part, n);
  }

 protected:
  [[nodiscard]] const DensityTable& table() const override { return table_; }

 private:
  DensityTable table_;
  Traits traits_;
  std::vector<double> edges_;
  ExponentQuadrature fourier_;
};

class CallableDensity final : public Function {
 public:
  explicit CallableDensity(std::function<double(double)> density)
      : Function("density", 1, 1), density_(std::move(density)) {}

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    std::transform(in[0], in[0] + n, out[0], density_);
  }

 private:
  std::function<double(double)> density_;
};

Measure build(const Function& density, LevyDensity::Support support) {
  require(density.inputs() == 1 && density.outputs() == 1, "density must take one value and give one");
  require(support.lo < support.hi, "support must be (lo, hi) with lo < hi, got (", support.lo, ", ",
          support.hi, ")");
  std::vector<Component> components;
  std::vector<Law> laws;
  double mean = 0;
  for (const double sign : {1.0, -1.0}) {
    const double lo = std::max(0.0, sign > 0 ? support.lo : -support.hi);
    const double hi = sign > 0 ? support.hi : -support.lo;
    if (hi <= lo) continue;
    std::optional<DensityTable> table =
        tabulate_density(density, sign, lo, hi > 1e100 && lo < 1e40 ? kUnbounded : hi);
    if (!table) continue;
    const auto side = std::make_shared<const Tabulated>(std::move(*table));
    components.push_back({.source = side, .scale = sign});
    laws.push_back({.exponent = [side](Complex u) { return side->exponent(u); }, .scale = sign});
    mean += sign * side->moment(1, Part::discarded, 0);
  }
  require(!components.empty(), "density is zero wherever it was tried between ", support.lo, " and ",
          support.hi, ": if it is a narrow peak, give a support that fits it");
  // Jumps of infinite variation have no sum, and their process is the compensated one.
  return make_measure(std::move(components), std::move(laws), std::isfinite(mean) ? mean : 0);
}

}  // namespace
}  // namespace detail

LevyDensity::LevyDensity(const detail::Function& density, Support support)
    : Measure(detail::build(density, support)) {}

LevyDensity::LevyDensity(const std::function<double(double)>& density, Support support)
    : LevyDensity(detail::CallableDensity(density), support) {}

}  // namespace levyfbsde
