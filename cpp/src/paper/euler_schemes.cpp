#include "paper/euler_schemes.hpp"

#include <algorithm>
#include <cmath>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"

namespace levyfbsde::detail {
namespace {

[[noreturn]] void report_stiff(const char* what, const Problem& problem, const Tangent& tangent,
                               std::size_t p, double step) {
  throw NumericalError(text(what, " at t = ", tangent.at.t[p],
                            ", x = ", describe(tangent.at.x, problem.dimension(), p),
                            ", where the driver's slope in y is ", tangent.slope_in_y[p], " and the step is ",
                            step, "; use more steps"));
}

}  // namespace

Flow ImplicitEuler::follow(const Tangent& tangent, double time, const double* from,
                           const double* const* /*drift*/) {
  constexpr int kMostRounds = 50;
  constexpr double kSettled = 1e-12;  // as a share of the equation's terms
  constexpr const char* kFailure = "the implicit scheme's fixed point does not converge";
  DriverArguments at = tangent.at;
  const std::size_t n = at.n;
  double* y = rows_[kY];
  double* growth = rows_[kGrowth];
  double* residual = rows_[kSpare];
  at.y = std::copy_n(from, n, y) - n;
  for (int round = 0;; ++round) {
    const Tangent f = round == 0 && from == tangent.at.y ? tangent : driver_.linearise(at, Slopes::in_y);
    require_finite(problem_, f.at, f.value);
    combine(residual, n, {{1, from}, {time, f.value}, {-1, y}});
    bool settled = true;
    for (std::size_t p = 0; p < n; ++p) {
      const bool open = std::abs(residual[p]) >
                        kSettled * (std::abs(from[p]) + std::abs(y[p]) + std::abs(time * f.value[p]));
      if (std::abs(time * f.slope_in_y[p]) >= 1 || (open && round == kMostRounds))
        report_stiff(kFailure, problem_, f, p, time);
      growth[p] = 1 / (1 - (time * f.slope_in_y[p]));
      // A path that has settled stays put, so that its bits do not depend on the others in its tile.
      y[p] += open ? residual[p] * growth[p] : 0;
      settled = settled && !open;
    }
    if (settled) break;
  }
  combine(rows_[kSpan], n, {{time, growth}});
  return flow();
}

Flow ExplicitEuler::follow(const Tangent& tangent, double time, const double* from,
                           const double* const* /*drift*/) {
  const std::size_t n = tangent.at.n;
  for (std::size_t i = 0; i < states_.size(); ++i)
    std::copy_n(i == 0 ? tangent.at.t : tangent.at.x[i - 1], n, states_[i]);
  const bool finite = combine(rows_[kY], n, {{1, from}, {time, tangent.value}});
  fill(rows_[kSpan], n, time);
  combine(rows_[kGrowth], n, {{time, tangent.slope_in_y}}, 1);
  for (std::size_t p = 0; p < n; ++p) {
    if (rows_[kGrowth][p] < -1) report_stiff("the explicit scheme is unstable", problem_, tangent, p, time);
  }
  if (!finite) report_overflow(tangent);
  return flow();
}

void ExplicitEuler::add_remainder(const Tangent& tangent, double time, const double* later,
                                  double* residual) {
  DriverArguments at = tangent.at;
  at.t = states_[0];
  at.x = states_.from(1);
  at.y = later;
  const double* f = driver_.linearise(at, Slopes::in_y).value;
  require_finite(problem_, at, f);
  combine(residual, at.n,
          {{1, residual},
           {time, f},
           {-time, tangent.value},
           {-time, tangent.slope_in_y, later},
           {time, tangent.slope_in_y, tangent.at.y}});
}

}  // namespace levyfbsde::detail
