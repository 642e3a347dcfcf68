#include "forward/schedule.hpp"

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <limits>
#include <utility>

#include "forward/grid.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

constexpr double kSingleRounding = 0x1p-22;  // of a time: what a few operations in float32 leave

/// Whether t is a float32 that needs more than `bits` bits. A whole number or a short fraction is exact.
bool looks_rounded(double t, int bits) {
  const auto fits = [&](int count) {
    int exponent = 0;
    const double scaled = std::ldexp(std::frexp(t, &exponent), count);
    return scaled == std::floor(scaled);
  };
  return t != std::floor(t) && fits(std::numeric_limits<float>::digits) && !fits(bits);
}

/// The simple fraction, such as 3 / 10 or 17 / 365, that a float32 stands for, so that it meets the regular
/// grid. Any other time stays as it is.
double unrounded(double t) {
  constexpr int kBitsOfGrids = 16;  // up to so many, t may be a time of a regular grid as it is
  constexpr double kLargestDenominator = 1000;
  if (!looks_rounded(t, kBitsOfGrids)) return t;
  double before = 0;  // the denominators of the continued fraction
  double denominator = 1;
  for (double rest = t; denominator <= kLargestDenominator;) {
    const double fraction = std::round(t * denominator) / denominator;
    if (std::abs(fraction - t) <= kSingleRounding * t) return fraction;
    rest = 1 / (rest - std::floor(rest));
    before = std::exchange(denominator, (std::floor(rest) * denominator) + before);
  }
  return t;
}

}  // namespace

bool same_time(double a, double b, double horizon) {
  // A fraction whose denominator is below 2^12 never rounds to fewer bits, and 0.5 stays apart from 0.5 +
  // 1e-9.
  constexpr int kBitsOfExactDates = 12;
  const double gap = std::abs(a - b);
  return gap <= kTimeResolution * horizon ||
         (gap <= kSingleRounding * a &&
          (looks_rounded(a, kBitsOfExactDates) || looks_rounded(b, kBitsOfExactDates)));
}

Schedule::Schedule(const ForwardEquation& equation, const std::vector<double>& breaks,
                   const std::vector<double>& instants)
    : settled_{{0, 0}, {equation.horizon, equation.horizon}}, horizon_(equation.horizon) {
  for (const double t : breaks) insert({t, t});
  const auto add = [&](const std::vector<double>& dates, const FunctionPtr& event) {
    for (const double date : dates) occurrences_.push_back({enter(date), event, date});
  };
  for (const auto& [dates, function] : equation.events) add(dates, function);
  add(equation.monitor, nullptr);
  add(instants, nullptr);
  if (!std::ranges::is_sorted(occurrences_, {}, &Occurrence::time))
    std::ranges::stable_sort(occurrences_, {}, &Occurrence::time);
}

/// That of the nearest date that is the same time as t.
const Schedule::Node* Schedule::find(double t) const {
  checkpoint();
  const Node* best = nullptr;
  for (const std::vector<Node>* nodes : {&settled_, &recent_}) {
    const auto above = std::ranges::lower_bound(*nodes, t, {}, &Node::date);
    for (const Node& one :
         std::span(above - (above != nodes->begin() ? 1 : 0), above + (above != nodes->end() ? 1 : 0))) {
      if (same_time(t, one.date, horizon_) &&
          (best == nullptr || std::abs(one.date - t) < std::abs(best->date - t)))
        best = &one;
    }
  }
  return best;
}

/// Unless its date is there already.
void Schedule::insert(Node node) {
  constexpr std::ptrdiff_t kMostMoved =
      256;  // by one insertion; more mean that another list of dates has begun
  if (const Node* known = find(node.date); known != nullptr && known->date == node.date) return;
  const auto place = recent_.insert(std::ranges::lower_bound(recent_, node.date, {}, &Node::date), node);
  if (recent_.end() - place <= kMostMoved) return;
  const auto middle = settled_.insert(settled_.end(), recent_.begin(), recent_.end());
  std::ranges::inplace_merge(settled_, middle, {}, &Node::date);
  recent_.clear();
}

double Schedule::node(double t) const {
  const Node* known = find(t);
  return known != nullptr ? known->time : t;
}

double Schedule::enter(double date) {
  const Node* known = find(date);
  const double time = known != nullptr ? known->time : node(std::min(unrounded(date), horizon_));
  insert({date, time});
  if (time != date) insert({time, time});
  return time;
}

std::span<const Schedule::Occurrence> Schedule::due(double start, double end) const {
  constexpr double kReach = 1.001 * kTimeResolution;  // the sum below is itself rounded
  const auto after = [&](double t) {
    return std::ranges::upper_bound(occurrences_, t + (kReach * horizon_), {}, &Occurrence::time);
  };
  return {start < 0 ? occurrences_.begin() : after(start), after(end)};
}

bool apply_events(std::span<const Schedule::Occurrence> due, const std::vector<Interval>& bounds,
                  double* const* point, double* const* spare, std::size_t n) {
  const auto d = static_cast<int>(bounds.size());
  bool any = false;
  for (const auto& [time, event, t] : due) {
    if (!event) continue;
    any = true;
    if (n == 0) break;
    fill(point[0], n, t);
    evaluate_checked(*event, point, spare, n, t, d);
    for (int i = 0; i < d; ++i) {
      for (std::size_t p = 0; bounds[i].bounded() && p < n; ++p) {
        if (bounds[i].holds(spare[i][p])) continue;
        throw NumericalError(text(event->name(), " at t = ", t, " takes x = ", describe(point + 1, d, p),
                                  " to ", describe(spare, d, p), ", outside the bounds (", bounds[i].lower,
                                  ", ", bounds[i].upper,
                                  ") within which the process stays; clip its result to them"));
      }
    }
    for (int i = 0; i < d; ++i) std::copy_n(spare[i], n, point[1 + i]);
  }
  return any;
}

}  // namespace levyfbsde::detail
