// A Lévy measure as a sum of scaled series, with its moments and its exponent.
#pragma once

#include <complex>
#include <functional>
#include <string>
#include <vector>

#include "measures/allocation.hpp"
#include "measures/representation.hpp"
#include "measures/variates/increments.hpp"
#include "runtime/lazy.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

using Complex = std::complex<double>;

/// A summand of the measure's exponent, which is `exponent(scale u)`.
struct Law {
  std::function<Complex(Complex)> exponent;
  /// The strip of its own argument's imaginary part, and whether the edges belong to it.
  double lowest = -kUnbounded;
  double highest = kUnbounded;
  bool closed = true;
  double scale = 1;
  /// Of the textbook process before it is scaled, if they can be drawn exactly.
  IncrementSampler increments{};
};

/// What a Measure is: a superposition of scaled series.
class Mixture {
 public:
  Mixture(std::vector<Component> components, std::vector<Law> laws, double mean,
          std::shared_ptr<const VectorSizes> sizes = nullptr);

  [[nodiscard]] const std::vector<Component>& components() const { return components_; }
  [[nodiscard]] const std::vector<Law>& laws() const { return laws_; }
  [[nodiscard]] double mean() const { return mean_; }
  [[nodiscard]] const Allocation& allocation() const;
  /// Null if the terms are the sizes. Otherwise all but `moment` speaks of the scalar terms.
  [[nodiscard]] const std::shared_ptr<const VectorSizes>& sizes() const { return sizes_; }

  /// ∫ |e|^p over one part of the measure cut at n, or the same with the sign of e.
  [[nodiscard]] double moment(double p, Part part, double n) const;
  [[nodiscard]] double signed_moment(double p, Part part, double n) const;
  [[nodiscard]] double term_moment(double p, Part part, double n) const;
  /// ∫ |e|^p ν
  [[nodiscard]] double moment(double p) const {
    return moment(p, Part::kept, 0) + moment(p, Part::discarded, 0);
  }

 private:
  std::vector<Component> components_;
  std::vector<Law> laws_;
  double mean_;
  std::shared_ptr<const VectorSizes> sizes_;
  Lazy<Allocation> allocation_;
};

Measure make_measure(std::vector<Component> components, std::vector<Law> laws, double mean);
/// The measure with a jump of those sizes for each jump of `terms`.
Measure with_vector_sizes(const Measure& terms, std::shared_ptr<const VectorSizes> sizes);

/// The least n in [0, most] at which `error`, which falls with n, is at most `allowed`; or else `most`.
double least_truncation(const std::function<double(double)>& error, double allowed, double most,
                        double precision);

levyfbsde::Jumps sample(const Measure& measure, double horizon, double truncation, std::size_t paths,
                        std::uint64_t seed, const Control& control);

void require_positive(const char* name, double value);
void require_finite(const char* name, double value);
void require_truncation(const char* name, double n);

}  // namespace levyfbsde::detail
