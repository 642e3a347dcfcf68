// The series of gamma and tempered stable measures. TermKernels hold the formula of each term; here is the
// share of the jumps of each size that the terms up to n give.
#include "measures/series/tempered_series.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "measures/series/inverse_series.hpp"
#include "measures/variates/exp1_inverse.hpp"
#include "measures/variates/terms.hpp"
#include "numerics/special_functions.hpp"

namespace levyfbsde::detail {
namespace {

/// log(1 - exp(x)) for x <= 0.
double log_complement(double x) { return x < -0.7 ? std::log1p(-std::exp(x)) : std::log(-std::expm1(x)); }

/// -log(exp(n) - 1)
double gamma_cut(double n) { return -n - log_complement(-n); }

class Tempered : public OneSided {
 public:
  explicit Tempered(double alpha) : alpha_(alpha) {}

  [[nodiscard]] Traits traits() const override { return {.index = alpha_}; }
  [[nodiscard]] double log_tempering(double t) const override { return -std::exp(t); }
  [[nodiscard]] const std::vector<double>& edges() const override {
    static const std::vector<double> edges = doubling_edges(0, 7);
    return edges;
  }

 protected:
  [[nodiscard]] double alpha() const { return alpha_; }
  [[nodiscard]] double full_moment(double p) const override { return std::tgamma(p - alpha_); }
  /// The log of the stable measure's inverse tail.
  [[nodiscard]] double stable_cut(double n) const { return -(std::log(alpha_) + std::log(n)) / alpha_; }

  void draw_marked(TermKernels::Marked kernel, Stream& stream, double n, double scale, std::size_t count,
                   double* u, double* sizes) const {
    stream.uniform(u, count);
    stream.uniform(sizes, count);
    kernel({.n = n, .scale = scale, .alpha = alpha_}, u, sizes, sizes, count);
  }

 private:
  double alpha_;
};

class GammaInverse final : public Tempered {
 public:
  GammaInverse() : Tempered(0) {}
  [[nodiscard]] double cut(double n) const override { return log_exp1_inverse(n); }
  void draw(Stream& stream, double n, double scale, std::size_t count, double* u,
            double* sizes) const override {
    stream.uniform(u, count);
    invert(n, scale, count, u, sizes);
  }
  [[nodiscard]] bool invertible() const override { return true; }
  void invert(double n, double scale, std::size_t count, const double* u, double* sizes) const override {
    exp1_inverse_terms(n, scale, u, sizes, count);
  }
};

class Bondesson final : public Tempered {
 public:
  Bondesson() : Tempered(0) {}
  [[nodiscard]] double cut(double n) const override { return gamma_cut(n); }
  [[nodiscard]] double log_gain(double r) const override { return std::log(2) - (2 * r); }
  void draw(Stream& stream, double n, double scale, std::size_t count, double* u,
            double* sizes) const override {
    draw_marked(kernels<TermKernels>().bondesson, stream, n, scale, count, u, sizes);
  }

 protected:
  /// The terms beyond n are a gamma measure of rate exp(n).
  [[nodiscard]] double log_share(Part part, double t, double cut) const override {
    const double discarded = -std::exp(t - cut);
    return part == Part::discarded ? discarded : log_complement(discarded);
  }
};

class Rejection final : public Tempered {
 public:
  using Tempered::Tempered;
  [[nodiscard]] double cut(double n) const override { return alpha() == 0 ? gamma_cut(n) : stable_cut(n); }
  void draw(Stream& stream, double n, double scale, std::size_t count, double* u,
            double* sizes) const override {
    const TermKernels& kernel = kernels<TermKernels>();
    draw_marked(alpha() == 0 ? kernel.gamma_rejection : kernel.stable_rejection, stream, n, scale, count, u,
                sizes);
  }
};

class Thinning final : public Tempered {
 public:
  using Tempered::Tempered;
  [[nodiscard]] double cut(double n) const override { return -std::log(n) / (1 + alpha()); }
  /// ∫ e² exp(-e) de up to the cut, which is 2 for a high cut and e³ / 3 for a low one.
  [[nodiscard]] double log_gain(double r) const override {
    return -std::log(0.5 + (3 * std::exp(-3 * cut(r))));
  }
  void draw(Stream& stream, double n, double scale, std::size_t count, double* u,
            double* sizes) const override {
    draw_marked(kernels<TermKernels>().thinning, stream, n, scale, count, u, sizes);
  }

 protected:
  /// min(1, n e^(1 + alpha)) is kept.
  [[nodiscard]] double log_share(Part part, double t, double cut) const override {
    const double kept = std::min((1 + alpha()) * (t - cut), 0.0);
    return part == Part::kept ? kept : log_complement(kept);
  }
};

class Rosinski final : public Tempered {
 public:
  using Tempered::Tempered;
  [[nodiscard]] double cut(double n) const override { return stable_cut(n); }
  /// The lesser of the stable jump's square and the cap's mean square.
  [[nodiscard]] double log_gain(double r) const override {
    return std::min(2 * cut(r), std::log(2 * alpha() / (2 + alpha())));
  }
  void draw(Stream& stream, double n, double scale, std::size_t count, double* u,
            double* sizes) const override {
    alignas(64) std::array<double, kTermChunk> w;
    stream.uniform(u, count);
    stream.uniform(sizes, count);
    stream.uniform(w.data(), count);
    kernels<TermKernels>().rosinski({.n = n, .scale = scale, .alpha = alpha()}, u, sizes, w.data(), sizes,
                                    count);
  }

 protected:
  /// Below the cut the kept jumps are n caps, whose density is alpha E_alpha(e).
  [[nodiscard]] double log_share(Part part, double t, double cut) const override {
    const double kept = t > cut ? 0 : std::min((alpha() * (t - cut)) + log_expint_ratio(alpha(), t), 0.0);
    return part == Part::kept ? kept : log_complement(kept);
  }
};

class Exponential final : public Tempered {
 public:
  Exponential() : Tempered(-1) {}
  [[nodiscard]] Traits traits() const override { return {.length = 1, .whole = true, .index = -1}; }
  [[nodiscard]] double cut(double n) const override { return std::log(-std::log(n)); }
  void draw(Stream& stream, double /*n*/, double scale, std::size_t count, double* u,
            double* sizes) const override {
    std::fill_n(u, count, 0.0);
    stream.exponential(sizes, count);
    kernels<TermKernels>().affine(0, scale, sizes, count);
  }
};

}  // namespace

RepresentationPtr tempered_series(double alpha, Series series) {
  if (series == Series::rejection) return std::make_shared<Rejection>(alpha);
  if (series == Series::thinning) return std::make_shared<Thinning>(alpha);
  if (series == Series::inverse) {
    if (alpha == 0) return std::make_shared<GammaInverse>();
    return inverse_series(alpha, [](double t) { return -std::exp(t); }, -38);
  }
  if (alpha == 0) return std::make_shared<Bondesson>();
  return std::make_shared<Rosinski>(alpha);
}

RepresentationPtr exponential_jumps() { return std::make_shared<Exponential>(); }

Complex tempered_exponent(double alpha, Complex u) {
  const Complex w(-u.imag(), u.real());
  if (alpha == -1) return w * (w / (1.0 - w));
  if (std::abs(w) < 0.25) {
    // Σ Γ(k - alpha) w^k / k! from k = 2
    Complex sum = 1;
    for (int k = 30; k > 2; --k) sum = 1.0 + (sum * w * ((k - 1 - alpha) / k));
    return std::tgamma(2 - alpha) / 2 * w * w * sum;
  }
  if (w.real() >= 1 && w.imag() == 0) return std::tgamma(2 - alpha) / alpha;
  // Γ(-alpha) ((1 - w)^alpha - 1 + alpha w), with the nearer pole of Γ cancelled by hand.
  const Complex log = std::log(1.0 - w);
  if (alpha < 0.5) return -std::tgamma(1 - alpha) * (expm1_over(alpha, log) + w);
  return std::tgamma(2 - alpha) / alpha * (((1.0 - w) * expm1_over(alpha - 1, log)) + w);
}

}  // namespace levyfbsde::detail
