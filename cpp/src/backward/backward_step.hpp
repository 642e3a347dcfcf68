// One step of the backward scheme: the driver, and then the obstacle.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "hedges/hedges.hpp"

namespace levyfbsde::detail {

/// The backward scheme at one grid time, on a tile of paths: from the fitted mean c, Z and Γ to Y.
///
/// Every scheme has the form Y = c + span f. To first order, a change of c moves Y by `growth` times as much,
/// and one of Z or Γ by `span` times the driver's slope.
class BackwardStep {
 public:
  /// Which of the driver's slopes are computed. Only the multistep scheme can keep those that it has, and
  /// it does so only while the driver is about as large as where they were found.
  enum class Slopes : std::uint8_t { kept, in_y, all };

  BackwardStep(const Hedges& hedges, std::size_t width);

  /// Evaluates the layout's functions of slice k at x, which must stay in place for `apply_driver` and
  /// `stop`.
  void visit(std::size_t k, const double* const* x, std::size_t n, bool exact_mean);
  /// The same with the functions of slice k + 1, which stand in for those that are yet to be fitted.
  void visit_later(std::size_t k, const double* const* x, std::size_t n);
  /// The exact mean, and of the others only what the driver reads.
  void visit_for_driver(std::size_t k, const double* const* x, std::size_t n);
  /// Sets Y, `span` and `growth`, for the whole step from the mean.
  void apply_driver(Slopes slopes);
  /// Sets `driver`, at the mean.
  void linearise(Slopes slopes);
  /// The same for a fit on paths that take no shift. A driver that grows faster than z is followed only as
  /// far as those reach.
  void linearise_unshifted();
  /// Moves the driver's tangent to the end of the step, where the paths are at x with the values y. Z and Γ
  /// stay, so it serves where they or the driver are not continuous in time.
  void linearise_at_end(const double* const* x, const double* y);
  /// Follows that tangent exactly for a time, from the values `from`, and sets Y, `span` and `growth`. A
  /// `shift` of the Brownian motions takes its product with Z off the driver.
  void flow(double time, const double* from, const double* const* shift = nullptr);
  /// What `flow` would give on one path. The time may be negative.
  [[nodiscard]] double flow_one(std::size_t p, double time, double from, const double* const* shift) const;
  /// Sets `driver` at points that no path may reach. Returns false unless it is defined at them all.
  [[nodiscard]] bool try_slopes();
  void look_up_slopes(const SlopeTable& table);
  /// The largest size of the driver on these paths.
  [[nodiscard]] double peak() const;
  /// Applies the obstacle to y, and sets `alive`.
  void stop(double* y);
  /// The driver alone, with `y` in place of the mean.
  void evaluate_driver(const double* const* x, const double* y, double* out);
  /// The driver's mean change when Z moves either way by `size`, along a diagonal that varies with the path.
  /// It spoils Z.
  void bend_in_z(const double* size, double* out);

  const double* operator[](std::size_t row) const { return rows_[row]; }
  [[nodiscard]] const double* mean() const { return rows_[hedges_.layout.mean()]; }
  [[nodiscard]] const double* const* rows() const { return rows_.from(); }
  [[nodiscard]] double* y() const { return own_[kY]; }
  [[nodiscard]] const double* span() const { return own_[kSpan]; }
  [[nodiscard]] const double* growth() const { return own_[kGrowth]; }
  [[nodiscard]] const double* alive() const { return own_[kAlive]; }
  /// The driver, and then its derivatives in y, z and Γ.
  [[nodiscard]] const double* const* driver() const { return slopes_.from(); }

  Evaluator evaluator;

 private:
  enum Own : std::uint8_t { kY, kSpan, kGrowth, kAlive, kReward, kZero, kTime, kBeyond, kOwnRows };

  void set_arguments(const double* const* x, const double* y);
  void differentiate_at(const double* y, Slopes slopes);
  void limit_slope(double most);
  void limit_to_step();
  void require_finite(const double* values) const;
  void solve_fixed_point(double step, Slopes slopes);
  [[noreturn]] void report_overflow() const;
  [[noreturn]] void report_stiff(const char* what, std::size_t p, double step) const;

  const Hedges& hedges_;
  const Problem& problem_;
  std::size_t k_ = 0;
  std::size_t n_ = 0;
  double known_peak_ = 0;  // where the slopes were found, for an untraced driver
  Rows rows_;
  Rows own_;
  Rows slopes_;
  Rows limited_z_;
  bool limited_ = false;  // whether the driver is read at `limited_z_`, and continued along its tangent
  const double* time_ = nullptr;    // at which the driver is read
  const double* origin_ = nullptr;  // the y at which the driver was linearised
  std::vector<Term> terms_;
  std::vector<const double*> arguments_;
};

}  // namespace levyfbsde::detail
