// The map Φ, which applies the driver to Y for some time.
#pragma once

#include <cstddef>
#include <vector>

#include "driver/driver.hpp"

namespace levyfbsde::detail {

/// Φ(y), and its derivatives. They last until the next call of the Integrator that found them.
struct Flow {
  const double* y;
  const double* span;    // in the driver's value
  const double* growth;  // in y
};

class Integrator {
 public:
  Integrator(const Problem& problem, std::size_t width);
  Integrator(const Integrator&) = delete;
  Integrator& operator=(const Integrator&) = delete;
  virtual ~Integrator() = default;

  /// Follows the tangent exactly: Φ(y) = y + f (exp(time f_y) - 1) / f_y, from the values `from`. A `drift`
  /// of the Brownian motions takes its product with Z off f.
  virtual Flow follow(const Tangent& tangent, double time, const double* from, const double* const* drift);

  /// Whether the driver reads the later Y, so that Φ at the mean is only a part of the scheme.
  [[nodiscard]] virtual bool reads_later_value() const { return false; }
  /// Adds the rest, given that Y and the tangent that was followed.
  virtual void add_remainder(const Tangent& /*tangent*/, double /*time*/, const double* /*later*/,
                             double* /*residual*/) {}

 protected:
  enum Row : std::uint8_t { kY, kSpan, kGrowth, kSpare, kRows };

  [[nodiscard]] Flow flow() const { return {rows_[kY], rows_[kSpan], rows_[kGrowth]}; }
  [[noreturn]] void report_overflow(const Tangent& tangent) const;

  const Problem& problem_;
  Rows rows_;

 private:
  std::vector<Term> terms_;
};

/// What Integrator::follow gives on one path, where the time may be negative.
double follow_one(const Problem& problem, const Tangent& tangent, std::size_t p, double time, double from,
                  const double* const* drift);

}  // namespace levyfbsde::detail
