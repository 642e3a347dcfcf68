#include "driver/driver.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <utility>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

Driver::Driver(const Problem& problem, std::size_t width)
    : problem_(problem),
      width_(width),
      brownians_(problem.brownians()),
      slopes_(problem.driver_slopes ? problem.driver_slopes->outputs() : 2, width),
      own_(2, width),
      moved_z_(problem.superlinear ? brownians_ : 0, width) {}

const double* const* Driver::list(const DriverArguments& at, const double* const* z) {
  arguments_.assign(1, at.t);
  arguments_.insert(arguments_.end(), at.x, at.x + problem_.dimension());
  arguments_.push_back(at.y);
  arguments_.insert(arguments_.end(), z, z + brownians_);
  arguments_.insert(arguments_.end(), at.gamma, at.gamma + problem_.gammas());
  arguments_.resize(problem_.equation.driver->inputs(), own_[0]);
  const auto held = arguments_.end() - problem_.equation.held;
  if (const auto count = std::ssize(problem_.couplings); at.others != nullptr)
    std::copy_n(at.others, count, held - count);
  if (at.held != nullptr) std::copy_n(at.held, problem_.equation.held, held);
  return arguments_.data();
}

Tangent Driver::tangent(const DriverArguments& at) const {
  return {at, slopes_[0], slopes_[1], slopes_.from(2)};
}

Tangent Driver::linearise(const DriverArguments& at, Slopes slopes) {
  if (!problem_.driver_slopes) return tangent(at);
  const bool all = slopes == Slopes::all || problem_.superlinear;
  const Function& function = all ? *problem_.driver_slopes : *problem_.driver_slope_in_y;
  function.evaluate(list(at, at.z), slopes_.from(), at.n);
  if (problem_.superlinear) bound_drift(at);
  if (all && function.wants_wide_tiles()) known_peak_ = arithmetic().largest_size(slopes_[0], at.n);
  return tangent(at);
}

void Driver::bound_drift(const DriverArguments& at) {
  const double* const* slopes = slopes_.from(2);
  double* factor = own_[1];
  terms_.clear();
  for (std::size_t i = 0; i < brownians_; ++i) terms_.push_back({1 / at.drift_bound, slopes[i], slopes[i]});
  combine(factor, at.n, terms_);
  if (arithmetic().largest_size(factor, at.n) <= 1) return;
  for (std::size_t p = 0; p < at.n; ++p) factor[p] = factor[p] > 1 ? 1 / std::sqrt(factor[p]) : 1;
  for (std::size_t i = 0; i < brownians_; ++i) combine(moved_z_[i], at.n, {{1, at.z[i], factor}});
  problem_.driver_slopes->evaluate(list(at, moved_z_.from()), slopes_.from(), at.n);
  terms_.assign(1, {1, slopes_[0]});
  for (std::size_t i = 0; i < brownians_; ++i)
    terms_.insert(terms_.end(), {{1, slopes[i], at.z[i]}, {-1, slopes[i], moved_z_[i]}});
  combine(slopes_[0], at.n, terms_);
}

Tangent Driver::linearise_roughly(const DriverArguments& at, const SlopeTable* table) {
  constexpr double kOutgrown = 2;  // times the peak
  if (table != nullptr) {
    table->slopes.look_up(at.x[0], slopes_.from(1), at.n);
    known_peak_ = table->peak;
  }
  if (known_peak_ < 0 || problem_.superlinear) return linearise(at, Slopes::all);
  problem_.equation.driver->evaluate(list(at, at.z), slopes_.from(), at.n);
  require_finite(problem_, at, slopes_[0]);
  const bool outgrown = arithmetic().largest_size(slopes_[0], at.n) > kOutgrown * known_peak_;
  return outgrown ? linearise(at, Slopes::all) : tangent(at);
}

std::optional<Tangent> Driver::attempt(const DriverArguments& at) {
  const bool defined = problem_.driver_slopes->attempt(list(at, at.z), slopes_.from(), at.n) &&
                       arithmetic().all_finite(slopes_[0], at.n);
  return defined ? std::optional(tangent(at)) : std::nullopt;
}

void Driver::second_difference_in_z(const DriverArguments& at, const double* size, double* out) {
  if (moved_z_.size() == 0) moved_z_ = Rows(brownians_, width_);
  double* value = own_[1];
  fill(out, at.n, 0);
  for (const auto& [move, weight] : {std::pair(0.0, -1.0), {1.0, 0.5}, {-1.0, 0.5}}) {
    const double step = move / std::sqrt(static_cast<double>(brownians_));
    for (std::size_t i = 0; i < brownians_; ++i) {
      for (std::size_t p = 0; p < at.n; ++p)
        moved_z_[i][p] = at.z[i][p] + ((std::popcount(i & p) % 2 == 0 ? step : -step) * size[p]);
    }
    problem_.equation.driver->evaluate(list(at, moved_z_.from()), &value, at.n);
    combine(out, at.n, {{1, out}, {weight, value}});
  }
  // The move may have left the driver's domain.
  for (std::size_t p = 0; p < at.n; ++p) out[p] = std::isfinite(out[p]) ? out[p] : 0;
}

void require_finite(const Problem& problem, const DriverArguments& at, const double* values) {
  const std::size_t p = first_not_finite(values, at.n);
  if (p == at.n) return;
  std::string more = text(", y = ", at.y[p], ", z = ", describe(at.z, problem.brownians(), p));
  if (problem.gammas() > 0) more += ", gamma = " + describe(at.gamma, problem.gammas(), p);
  report_not_finite("driver", values[p], at.t[p], at.x, problem.dimension(), p, more);
}

}  // namespace levyfbsde::detail
