// What happens at fixed times: events, and looks at a domain that is not watched all the time.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "functions/interval.hpp"
#include "levyfbsde/detail/equations.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

class Schedule {
 public:
  Schedule() = default;
  explicit Schedule(const ForwardEquation& equation);

  struct Occurrence {
    double time;
    FunctionPtr event;  // of (t, x), or null for a look
  };

  /// Those at the end of a step from `start`, in their order. A negative `start` takes in time 0.
  [[nodiscard]] std::span<const Occurrence> due(double start, double end) const;
  [[nodiscard]] const std::vector<Occurrence>& all() const { return occurrences_; }

 private:
  std::vector<Occurrence> occurrences_;
  double rounding_ = 0;
};

/// Applies the events among `due` to n points. `point` has rows for t and x, and `spare` as many for x.
/// Throws NumericalError for a state that is not finite or not within `bounds`. Returns whether there was
/// one.
bool apply_events(std::span<const Schedule::Occurrence> due, const std::vector<Interval>& bounds,
                  double* const* point, double* const* spare, std::size_t n);

}  // namespace levyfbsde::detail
