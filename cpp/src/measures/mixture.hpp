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

/// Of the changes that the jumps discarded at n make, in the units of a size: ∫ |c|^p, or the size of the
/// same with the sign of c.
using ChangeMoments = std::function<double(double p, double n, bool with_sign)>;

/// What a Measure is: a superposition of scaled series.
class Mixture {
 public:
  Mixture(std::vector<Component> components, std::vector<Law> laws, double mean,
          std::shared_ptr<const VectorSizes> sizes = nullptr, ChangeMoments changes = nullptr);

  [[nodiscard]] const std::vector<Component>& components() const { return components_; }
  [[nodiscard]] const std::vector<Law>& laws() const { return laws_; }
  [[nodiscard]] double mean() const { return mean_; }
  [[nodiscard]] const Allocation& allocation() const;
  /// Null if the terms are the sizes. Otherwise all but `moment` speaks of the scalar terms.
  [[nodiscard]] const std::shared_ptr<const VectorSizes>& sizes() const { return sizes_; }

  /// If set, no discarded moment from the second on is less than these.
  [[nodiscard]] const ChangeMoments& changes() const { return changes_; }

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
  ChangeMoments changes_;
  Lazy<Allocation> allocation_;
};

Measure make_measure(std::vector<Component> components, std::vector<Law> laws, double mean);
/// The measure with a jump of those sizes for each jump of `terms`.
Measure with_vector_sizes(const Measure& terms, std::shared_ptr<const VectorSizes> sizes);
/// The same measure, for choosing a truncation under a jump map.
Measure with_changes(const Measure& measure, ChangeMoments changes);

/// As `truncate`, which leaves out the jumps of size 0, but with `kZeroSize` for each.
std::shared_ptr<const Truncated> truncate_with_zeros(const Measure& measure, double n);
bool has_zero_sizes(const Measure& measure);
/// The small jumps of that sign have the moments above this p. It is negative if they are finitely many.
double small_jump_index(const Measure& measure, int sign);

/// The least n in [0, most] at which `error`, which falls with n, is at most `allowed`; or else `most`.
double least_truncation(const std::function<double(double)>& error, double allowed, double most,
                        double precision);

levyfbsde::Jumps sample(const Measure& measure, double horizon, double truncation, std::size_t paths,
                        std::uint64_t seed, const Control& control);

void require_positive(const char* name, double value);
void require_finite(const char* name, double value);
void require_truncation(const char* name, double n);

}  // namespace levyfbsde::detail
