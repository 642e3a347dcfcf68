// The driver and its tangent, on a tile of paths.
#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <optional>
#include <vector>

#include "hedges/hedges.hpp"

namespace levyfbsde::detail {

/// The rows at which the driver is read.
struct DriverArguments {
  std::size_t n;
  const double* t;
  const double* const* x;
  const double* y;
  const double* const* z;
  const double* const* gamma;
  /// Where |f_z|² passes this, a driver that grows faster than z is read at a smaller Z and continued along
  /// its tangent. For a convex or concave one that is the same control problem with bounded controls.
  double drift_bound = std::numeric_limits<double>::infinity();
  const double* const* others = nullptr;  // for the problem's couplings; null stands for zeros
  const double* const* held = nullptr;    // the inputs that feedback adds; the same
};

/// The driver's value and slopes. They last until the next call of the Driver that found them.
struct Tangent {
  DriverArguments at;
  const double* value;
  const double* slope_in_y;
  const double* const* slopes;  // in the entries of Z, then of Γ for each measure, then in the couplings
};

enum class Slopes : std::uint8_t { in_y, all };

/// A problem without a driver has the tangent 0.
class Driver {
 public:
  Driver(const Problem& problem, std::size_t width);

  Tangent linearise(const DriverArguments& at, Slopes slopes);
  /// With the exact value, but with the slopes of a table, or if that is null the last ones. It finds new
  /// ones if it has none, or if the driver has outgrown those: a wrong slope in y can cost the whole of the
  /// step, as when a path enters a region with a penalty.
  Tangent linearise_roughly(const DriverArguments& at, const SlopeTable* table);
  /// At points that no path may reach. Gives nothing unless the driver is defined at them all.
  std::optional<Tangent> attempt(const DriverArguments& at);
  /// Sets `out` to the driver's mean change when Z moves either way by `size`, along a diagonal that varies
  /// with the path.
  void second_difference_in_z(const DriverArguments& at, const double* size, double* out);

 private:
  const double* const* list(const DriverArguments& at, const double* const* z);
  [[nodiscard]] Tangent tangent(const DriverArguments& at) const;
  void bound_drift(const DriverArguments& at);

  const Problem& problem_;
  std::size_t width_;
  std::size_t brownians_;
  double known_peak_ = -1;  // the driver's largest size where the slopes were found
  Rows slopes_;
  Rows own_;  // zeros, and a spare row
  Rows moved_z_;
  std::vector<const double*> arguments_;
  std::vector<Term> terms_;
};

/// Throws a NumericalError that shows the driver's arguments, unless the values are all finite.
void require_finite(const Problem& problem, const DriverArguments& at, const double* values);

}  // namespace levyfbsde::detail
