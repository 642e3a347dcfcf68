#include "measures/series/inverse_series.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "measures/variates/terms.hpp"

namespace levyfbsde::detail {
namespace {

class SmoothInverse final : public InverseSeries {
 public:
  SmoothInverse(double index, std::function<double(double)> log_tempering, double flat_below)
      : index_(index), log_tempering_(std::move(log_tempering)), flat_below_(flat_below) {}

  [[nodiscard]] Traits traits() const override { return {.index = index_}; }
  [[nodiscard]] double log_tempering(double t) const override { return log_tempering_(t); }
  [[nodiscard]] const std::vector<double>& edges() const override { return edges_; }

 protected:
  [[nodiscard]] const DensityTable& table() const override {
    return table_.get([&] {
      constexpr double kLargest = 600;
      std::vector<double> edges{std::log(kLargest)};
      while (edges.back() > flat_below_)
        edges.push_back(edges.back() - std::min(4 * std::exp(-edges.back()), 1.0));
      std::ranges::reverse(edges);
      const auto g = [&](std::vector<double> t) {
        for (double& value : t) value = std::exp(log_tempering_(value) - (index_ * value));
        return t;
      };
      return DensityTable(g, edges, {.below = index_, .above = kLargest});
    });
  }

 private:
  double index_;
  std::function<double(double)> log_tempering_;
  double flat_below_;
  std::vector<double> edges_ = doubling_edges(0, 7);
  Lazy<DensityTable> table_;
};

}  // namespace

Pieces InverseSeries::tabulate() const {
  const double length = traits().length;
  const bool finite = length < kUnbounded;
  const auto exact = [&](double x) { return cut(finite ? length * (x / (1 + x)) : x); };
  const auto accepts = [&](double fitted, double x) {
    const double t = exact(x);
    return std::abs(fitted - t) < 3e-11 || std::max(fitted, t) < -750;
  };
  // A piece that holds a kink is left blank, and its terms are solved for one by one. Pieces are made
  // narrower until such terms are rare.
  for (int bits = 3;; bits += bits == 3 ? 1 : 3) {
    Pieces pieces(exact, -24, finite ? 16 : 40, bits);
    double share = 0;
    pieces.verify(accepts, [&](double lo, double hi) {
      share += (hi - lo) / hi / (finite ? (1 + hi) * (1 + (1 / hi)) : 1);
    });
    if (share < 0.005 || bits == 7) return pieces;
  }
}

void InverseSeries::draw(Stream& stream, double n, double scale, std::size_t count, double* u,
                         double* sizes) const {
  stream.uniform(u, count);
  invert(n, scale, count, u, sizes);
}

void InverseSeries::invert(double n, double scale, std::size_t count, const double* u, double* sizes) const {
  const Pieces& pieces = pieces_.get([&] { return tabulate(); });
  if (!kernels<TermKernels>().tabulated(pieces.view(), n, traits().length, scale, u, sizes, count)) return;
  for (std::size_t i = 0; i < count; ++i) {
    if (std::isnan(sizes[i])) sizes[i] = scale * std::exp(cut(n * u[i]));
  }
}

RepresentationPtr inverse_series(double index, std::function<double(double)> log_tempering,
                                 double flat_below) {
  return std::make_shared<SmoothInverse>(index, std::move(log_tempering), flat_below);
}

}  // namespace levyfbsde::detail
