#include "results/reach.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "backward/policy_paths.hpp"
#include "fit/training_points.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

constexpr Interval kNowhere{HUGE_VAL, -HUGE_VAL};

Interval joined(Interval a, Interval b) { return {std::min(a.lower, b.lower), std::max(a.upper, b.upper)}; }

Interval saved_range(const Slice& slice) {
  const Scale& scale = slice.state;
  const double unit = scale.inverse > 0 ? 1 / scale.inverse : 0;
  return {scale.centre + (scale.low * unit), scale.centre + (scale.high * unit)};
}

}  // namespace

std::vector<Interval> Reach::measure(const Control& control) const {
  constexpr std::size_t kMostPaths = 2048;  // whose normal draws reach 3.5 deviations, against 4.3 for 10^5
  constexpr std::size_t kUnsteered = 4;     // as in a fit, one path in so many takes no drift
  const Model& model = *model_;
  const std::size_t d = model.problem->dimension();
  std::vector<Interval> ranges(model.slices.size() * d, kNowhere);
  if (d == 1) return std::ranges::transform(model.slices, ranges.begin(), saved_range), ranges;
  const HedgesPtr policy =
      model.plan.record().steered || model.problem->feedback ? Hedges::complete(model_) : nullptr;
  const Tiling& tiling = model.problem->tiling;
  const std::size_t count = std::min(model.paths, kMostPaths);
  // One task, since each tile widens the same ranges.
  parallel_for(control, 1, [&](std::size_t /*index*/, int /*worker*/) {
    PolicyPaths paths(model, policy.get(), kUnsteered, {0, Purpose::fitting}, tiling.limited_to(count));
    for (std::size_t index = 0; index < tiling.count(count); ++index) {
      const Tile tile = tiling.at(index, 0, count);
      paths.start(tile);
      for (std::size_t k = 0; k < TrainingPoints::burn_in(model); ++k) paths.advance(k, false);
      // A fit's paths run for any part of that time, and these for all of it or none.
      for (std::size_t p = 0; p < tile.n / 4; ++p) paths.put_back(p);
      for (std::size_t k = 0; k <= model.steps(); ++k) {
        for (std::size_t i = 0; i < d; ++i) {
          const auto [least, greatest] = extremes(paths.x()[i], tile.n);
          ranges[(k * d) + i] = joined(ranges[(k * d) + i], {least, greatest});
        }
        if (k < model.steps()) paths.advance(k, true);
      }
    }
  });
  return ranges;
}

std::optional<std::string> Reach::doubt(bool exact_end, std::span<const double> t, const double* x,
                                        const Control& control) const {
  // Of the range's width, on each side. A scalar state's points already reach further than its paths.
  constexpr std::pair kMargins{1.0 / 8, 1.0 / 4};
  constexpr double kBeforeDate = 1.0 / 2;
  constexpr double kRounding = 1e-9;
  constexpr double kStrays = 0.01;  // of the points: so many of any new paths may be there under heavy tails
  const Model& model = *model_;
  const std::size_t count = t.size();
  const std::size_t d = model.problem->dimension();
  if (count == 0) return std::nullopt;
  const std::vector<Interval>& ranges = ranges_.get([&] { return measure(control); });
  const Surface surface(model_, {}, Quantity::y);
  const double margin = d == 1 ? kMargins.first : kMargins.second;
  const std::size_t width = std::min(count, model.problem->tiling.tile);
  Outside outside(*model.problem, width);
  const Rows waiting(1 + d, width);  // far points at which the domain may settle the value
  std::vector<std::size_t> waiting_places;
  std::size_t far = 0;
  std::size_t example = count;

  const auto range_at = [&](std::size_t k, bool between, std::size_t i) {
    return joined(ranges[(k * d) + i], ranges[((k + (between ? 1 : 0)) * d) + i]);
  };
  const auto far_component = [&](std::size_t k, bool between, std::size_t p) {
    // No range is known just before events or a look at the domain, and they have acted on that of time 0.
    const bool unseen = between && !model.due(k + 1).empty();
    for (std::size_t i = 0; i < d && !(unseen && k == 0); ++i) {
      const auto [low, high] = range_at(k, between, i);
      const double room = ((unseen ? kBeforeDate : margin) * (high - low)) + (kRounding * std::abs(high));
      if (!Interval{low - room, high + room}.holds(x[(i * count) + p])) return i;
    }
    return d;
  };
  const auto count_inside = [&] {
    if (waiting_places.empty()) return;
    for (const int p : outside.find(waiting.from(), waiting_places.size())) waiting_places[p] = count;
    far += waiting_places.size() - std::ranges::count(waiting_places, count);
    example = std::min(example, std::ranges::min(waiting_places));
    waiting_places.clear();
  };
  std::size_t k = 0;
  bool between = false;
  for (std::size_t p = 0; p < count; ++p) {
    if (p == 0 || t[p] != t[p - 1]) k = surface.step_of(t[p]), between = surface.share_of(k, t[p]) > 0;
    if ((exact_end && k == model.steps()) || far_component(k, between, p) == d) continue;
    if (!model.problem->dynamics.watched() && (between || !model.monitored(k))) {
      ++far, example = std::min(example, p);
      continue;
    }
    waiting[0][waiting_places.size()] = t[p];
    for (std::size_t i = 0; i < d; ++i) waiting[1 + i][waiting_places.size()] = x[(i * count) + p];
    waiting_places.push_back(p);
    if (waiting_places.size() == width) count_inside();
  }
  count_inside();
  if (static_cast<double>(far) <= kStrays * static_cast<double>(count)) return std::nullopt;

  k = surface.step_of(t[example]);
  between = surface.share_of(k, t[example]) > 0;
  const std::size_t i = far_component(k, between, example);
  const auto [low, high] = range_at(k, between, i);
  return text(d > 1 ? text("x[", i, "]") : "x", " = ", x[(i * count) + example], " at t = ", t[example],
              far > 1 ? text(", like ", far - 1, " more of the ", count, " points,") : "",
              " is far beyond the fit's paths, which then lie within about [", low, ", ", high,
              "], so the value there is an extrapolation and may be far off; solve again with x0 near it");
}

}  // namespace levyfbsde::detail
