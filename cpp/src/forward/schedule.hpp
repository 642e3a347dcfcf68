// A problem's dates: which of them are one time, and the events and looks at the domain that happen then.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "functions/interval.hpp"
#include "levyfbsde/detail/equations.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {

/// Whether two times differ only by the rounding of float64, or of float32 if one of them looks rounded to
/// it.
bool same_time(double a, double b, double horizon);

class Schedule {
 public:
  Schedule() = default;
  /// Dates gather at the `breaks`, which cannot move. The domain is also looked at at the `instants`.
  Schedule(const ForwardEquation& equation, const std::vector<double>& breaks,
           const std::vector<double>& instants);

  struct Occurrence {
    double time;        // on the grid
    FunctionPtr event;  // of (t, x), or null for a look
    double date;        // the time as it was given, at which an event is read
  };

  /// The time on the grid that stands for t: that of a date which is the same time, or else t.
  [[nodiscard]] double node(double t) const;
  /// The same for a further date, which later ones will meet.
  double enter(double date);
  /// Those at the end of a step from `start`, in their order. A negative `start` takes in time 0.
  [[nodiscard]] std::span<const Occurrence> due(double start, double end) const;
  [[nodiscard]] const std::vector<Occurrence>& all() const { return occurrences_; }

 private:
  struct Node {
    double date;
    double time;
  };

  std::vector<Occurrence> occurrences_;
  // Both are sorted by date. Dates mostly rise, so new ones join the end of the second.
  std::vector<Node> settled_;
  std::vector<Node> recent_;
  double horizon_ = 0;

  [[nodiscard]] const Node* find(double t) const;
  void insert(Node node);
};

/// Applies the events among `due` to n points. `point` has rows for t and x, and `spare` as many for x.
/// Throws NumericalError for a state that is not finite or not within `bounds`. Returns whether there was
/// one.
bool apply_events(std::span<const Schedule::Occurrence> due, const std::vector<Interval>& bounds,
                  double* const* point, double* const* spare, std::size_t n);

}  // namespace levyfbsde::detail
