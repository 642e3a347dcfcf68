// The fitted functions within the steps over which they are far from linear in time.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "results/surface.hpp"
#include "runtime/lazy.hpp"

namespace levyfbsde::detail {

/// Just before the horizon or a date, a kink or a step of Y has been smoothed over a width like the root of
/// the time that is left, which no line in time follows. So a step that is long beside that time is fitted
/// again, from the slice at its end, on times that crowd toward the date.
///
/// That is done when the step is first read. It uses only what a saved model holds, and fixed random numbers.
class RefinedSteps {
 public:
  explicit RefinedSteps(ModelPtr model);

  /// As `surface.evaluate`, for a surface of the same model. Values at grid times are the surface's own.
  void evaluate(const Surface& surface, std::span<const double> t, const double* x, double* out,
                const Control& control) const;

  /// Fits all such steps, for a file that lacks a function to do so. Before any reading, `read` takes them
  /// in.
  [[nodiscard]] std::vector<double> write(const Control& control) const;
  void read(std::span<const double> record) const;

 private:
  /// The time from `t`, in step k, back to the next one that is fitted.
  [[nodiscard]] double spacing(std::size_t k, double t) const;
  [[nodiscard]] bool splits(std::size_t k, double end) const;
  [[nodiscard]] Times added_times(std::size_t k) const;
  [[nodiscard]] ModelPtr fit(std::size_t k, const Control& control) const;

  ModelPtr model_;
  std::vector<std::size_t> dates_;  // for each step, the first grid time after its start that is one
  double shortest_;                 // of the spacings before a date other than the horizon
  std::vector<Lazy<ModelPtr>> fitted_;
};

}  // namespace levyfbsde::detail
