// Lévy measures, each with the shot-noise series that samples it.
#pragma once

#include <complex>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <limits>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "levyfbsde/detail/function.hpp"

namespace levyfbsde {

namespace detail {
class Mixture;
}

enum class Series : std::uint8_t { inverse, rejection, thinning, bondesson, rosinski };

/// The jumps of path i are those from offsets[i] up to offsets[i + 1], in the order of time.
/// Vector sizes come component by component.
struct Jumps {
  std::vector<double> times;
  std::vector<double> sizes;
  std::vector<std::int64_t> offsets;
};

/// A Lévy measure ν with a series for it. It is immutable and cheap to copy, and any thread may use it.
/// A truncation n keeps ν^n, which has n terms per unit time; finite measures are kept whole on top of that.
class Measure {
 public:
  explicit Measure(std::shared_ptr<const detail::Mixture> mixture) : mixture_(std::move(mixture)) {}

  /// ∫ |e|^p ν, which may be infinite.
  [[nodiscard]] double moment(double p) const;
  /// ∫ |e|^p ν^n
  [[nodiscard]] double kept(double n, double p = 1) const;
  /// ∫ |e|^p (ν - ν^n)
  [[nodiscard]] double discarded(double n, double p = 2) const;
  /// ∫ (exp(iue) - 1 - iue) ν. Throws std::invalid_argument where that diverges.
  [[nodiscard]] std::complex<double> exponent(std::complex<double> u) const;
  /// The least n with discarded(n, p)^(1/p) <= tol.
  [[nodiscard]] double truncation_for(double tol, double p = 2) const;
  /// E L_1 of the textbook process.
  [[nodiscard]] double mean() const;
  /// The components of a size, or 0 if it is a number. Vector sizes have no `mean` or `exponent`.
  [[nodiscard]] int dimension() const;
  /// The kept jumps on [0, T].
  [[nodiscard]] Jumps sample(double T, double truncation, std::size_t paths, std::uint64_t seed) const;

  /// For the library's own use.
  [[nodiscard]] const std::shared_ptr<const detail::Mixture>& mixture() const { return mixture_; }

 private:
  std::shared_ptr<const detail::Mixture> mixture_;
};

/// The jumps of both.
Measure operator+(const Measure& a, const Measure& b);
/// Jumps scaled by c.
Measure operator*(double c, const Measure& measure);
/// Mirrored jumps.
Measure operator-(const Measure& measure);

// The classes below add only a constructor, so they can be stored and passed as a Measure.

/// shape exp(-rate e) / e on e > 0.
struct Gamma : Measure {
  struct Parameters {
    double shape{}, rate{};
    Series series = Series::inverse;
  };
  explicit Gamma(const Parameters& parameters);
};

/// delta exp(-rate e) / e^(1 + alpha) on e > 0, for 0 < alpha < 2.
struct TemperedStable : Measure {
  struct Parameters {
    double alpha{}, delta{}, rate{};
    Series series = Series::inverse;
  };
  explicit TemperedStable(const Parameters& parameters);
};

/// The jumps of theta t + sigma B(t), run on a gamma clock with mean 1 and variance nu per unit time.
struct VarianceGamma : Measure {
  struct Parameters {
    double sigma{}, nu{}, theta{};
    Series series = Series::inverse;
  };
  explicit VarianceGamma(const Parameters& parameters);
};

/// C exp(-G |e|) / |e|^(1 + Y) on e < 0 and C exp(-M e) / e^(1 + Y) on e > 0, for 0 <= Y < 2.
struct CGMY : Measure {
  struct Parameters {
    double C{}, G{}, M{}, Y{};
    Series series = Series::inverse;
  };
  explicit CGMY(const Parameters& parameters);
};

/// delta alpha exp(beta e) K1(alpha |e|) / (π |e|), for |beta| < alpha.
struct NIG : Measure {
  struct Parameters {
    double alpha{}, beta{}, delta{};
  };
  explicit NIG(const Parameters& parameters);
};

/// The subordinator whose value at time 1 is inverse Gaussian.
struct InverseGaussian : Measure {
  struct Parameters {
    double mean{}, shape{};
  };
  explicit InverseGaussian(const Parameters& parameters);
};

/// `intensity` normal jumps per unit time.
struct Merton : Measure {
  struct Parameters {
    double intensity{}, mean{}, std{};
  };
  explicit Merton(const Parameters& parameters);
};

/// `intensity` exponential jumps per unit time, upward with probability p_up.
struct Kou : Measure {
  struct Parameters {
    double intensity{}, p_up{}, rate_up{}, rate_down{};
  };
  explicit Kou(const Parameters& parameters);
};

/// `intensity` jumps per unit time, whose sizes are given in one of four ways.
struct CompoundPoisson : Measure {
  struct Parameters {
    double intensity{};
    std::vector<double> sizes{};                                      ///< equally likely values
    std::function<double(double u)> quantile{};                       ///< tabulated by the constructor
    std::vector<std::vector<double>> vector_sizes{};                  ///< a row of samples for each component
    std::vector<std::function<double(double u)>> vector_quantiles{};  ///< of independent components
  };
  explicit CompoundPoisson(const Parameters& parameters);
};

/// A jump s of the subordinator `clock` gives a normal vector with the mean s `mean` and the covariance s
/// `cov`.
struct Subordinated : Measure {
  struct Parameters {
    Measure clock;
    std::vector<double> mean{};
    std::vector<std::vector<double>> cov{};
  };
  explicit Subordinated(const Parameters& parameters);
};

/// The jumps of the stable process in the parametrisation S1, for 0 < alpha < 2. They have no variance, so
/// `solve` refuses them.
struct Stable : Measure {
  struct Parameters {
    double alpha{}, beta = 0, scale = 1;
  };
  explicit Stable(const Parameters& parameters);
};

/// Any density with a second moment. It is tabulated by the constructor and never called again.
struct LevyDensity : Measure {
  struct Support {
    double lo = -std::numeric_limits<double>::infinity();
    double hi = std::numeric_limits<double>::infinity();
  };
  LevyDensity(const std::function<double(double e)>& density, Support support);
  LevyDensity(const detail::Function& density, Support support);
};

/// The series with terms H(r, u), where u holds `marks` uniform numbers and |H| does not grow with r.
/// Any thread may call H at any time.
struct ShotNoise : Measure {
  ShotNoise(std::function<double(double r, std::span<const double> u)> H, int marks);
  explicit ShotNoise(detail::FunctionPtr H);
};

/// The x with E1(x) = y, for y >= 0. `x` has the length of `y` and may be the same array.
void exp1_inverse(std::span<const double> y, std::span<double> x);
double exp1_inverse(double y);

namespace detail {
/// Equal for copies of one measure.
inline const void* identity(const Measure& measure) { return measure.mixture().get(); }
}  // namespace detail

}  // namespace levyfbsde
