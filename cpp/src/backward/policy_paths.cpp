#include "backward/policy_paths.hpp"

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kGroup = 4;  // paths, which stray in the same way

}  // namespace

void restart(Ensemble& ensemble, StreamKey key, std::uint64_t turn, Tile tile, const double* const* x,
             int d) {
  constexpr std::uint64_t kApart = 0xd1342543de82ef95ULL;  // keeps clear of the seeds that users choose
  ensemble.start({key.seed + ((turn + 1) * kApart), key.purpose}, tile);
  for (int i = 0; i < d; ++i) std::copy_n(x[i], tile.n, ensemble.x()[i]);
}

PolicyPaths::PolicyPaths(const Model& model, const Hedges* fitted, std::size_t period, StreamKey key,
                         const Tiling& tiling)
    : problem_(*model.problem),
      plan_(model.plan),
      grid_(model.level.grid),
      fitted_(fitted),
      key_(key),
      strip_(tiling.strip),
      ensemble_(problem_.stepped(), {&model.level}, tiling),
      drift_(problem_.brownians() + 1, tiling.tile),
      strays_(problem_.feedback ? problem_.feedback->size() : 0, tiling.tile),
      first_(problem_.dimension(), tiling.tile),
      running_(problem_.equation.forward.domain ? problem_.dimension() : 0, tiling.tile) {
  if (fitted != nullptr &&
      reader_.emplace(fitted->of(0), fitted->model->plan.valuation, tiling.tile).policy->drift() == nullptr &&
      !problem_.feedback)
    reader_.reset();
  for (std::size_t p = 0; p < tiling.tile; ++p)
    drift_[problem_.brownians()][p] = period > 0 && p % period == 1 ? 0 : 1;
}

void PolicyPaths::start(Tile tile) {
  tile_ = tile;
  turns_ = ~std::uint64_t{0};
  ensemble_.start(key_, tile);
  period_ = kNoPeriod;
  for (std::size_t i = 0; i < first_.size(); ++i) std::copy_n(x()[i], tile.n, first_[i]);
  for (std::size_t i = 0; i < running_.size(); ++i) std::copy_n(x()[i], tile.n, running_[i]);
}

void PolicyPaths::put_back(std::size_t p) const {
  for (std::size_t i = 0; i < first_.size(); ++i) x()[i][p] = first_[i][p];
}

/// Half of the paths keep a constant control, and go far. The others draw new ones a few times, without which
/// a control alone would spread them over no more dimensions than it has.
void PolicyPaths::draw_strays(std::size_t k) {
  constexpr double kPeriods = 6;
  const auto period = static_cast<std::uint64_t>(kPeriods * grid_[k] / grid_.back());
  if (std::exchange(period_, period) == period) return;
  for (std::size_t r = 0; r < strays_.size(); ++r) {
    for (std::size_t p = 0; p < tile_.n; ++p) {
      const std::uint64_t own = Stream::mix(Stream::mix(key_.seed + r) + tile_.first + p);
      strays_[r][p] = std::ldexp(static_cast<double>(Stream::mix(own + (p / kGroup % 2 * period))), -63) - 1;
    }
  }
}

/// Sets entry r of the feedback. Paths that stray keep in view where another control would lead, and give the
/// points a spread where the noise gives none. An entry of the solution that is not explored strays toward
/// its reference.
void PolicyPaths::stray(std::size_t r, const double* fitted, bool all) const {
  const Feedback& feedback = *problem_.feedback;
  const double* follows = drift_[problem_.brownians()];
  const double reference = feedback.reference[r];
  const bool coupled = r < feedback.coupled();
  const auto [lower, upper] = plan_.explored(r);
  const bool whole = coupled || feedback.range(r - feedback.coupled()) == Interval{lower, upper};
  double* held = x()[problem_.dimension() + r];
  for (std::size_t p = 0; p < tile_.n; ++p) {
    const double share = (1 + strays_[r][p]) / 2;
    if (fitted != nullptr && !all && follows[p] != 0) {
      held[p] = fitted[p];
    } else if (coupled && lower == upper) {
      held[p] = fitted != nullptr ? std::lerp(reference, fitted[p], share) : reference;
    } else {
      held[p] = fitted == nullptr || whole || p / kGroup % 2 == 0
                    ? std::lerp(lower, upper, share)
                    : fitted[p] + (strays_[r][p] * (upper - lower) / 2);
    }
  }
}

void PolicyPaths::advance(std::size_t k, bool with_policy) {
  const bool drifts = reader_ && reader_->policy->drift() != nullptr && with_policy;
  if (reader_) ensemble_.shift(0, drifts ? drift_.from() : nullptr);
  const double* const* fitted = nullptr;
  if (drifts || (reader_ && problem_.feedback)) {
    const std::size_t own =
        std::min(nearest(fitted_->model->level.grid, grid_[k]), fitted_->model->steps() - 1);
    const SliceValues values = reader_->visit(own, x(), tile_.n, Detail::hedges);
    fitted = values.functions + fitted_->layout.first_held();
    if (drifts) reader_->policy->choose(reader_->driver.linearise(values.at, Slopes::all));
  }
  for (int i = 0; drifts && i < problem_.brownians(); ++i)
    combine(drift_[i], tile_.n, {{1, reader_->policy->drift()[i], drift_[problem_.brownians()]}});
  draw_strays(k);
  for (std::size_t r = 0; r < strays_.size(); ++r)
    stray(r, fitted != nullptr ? fitted[r] : nullptr, !with_policy);
  if (const FeedbackPtr& feedback = problem_.feedback)
    feedback->admit(x() + problem_.dimension() + feedback->coupled(), {}, tile_.n);
  ensemble_.advance(k);
  if (running_.size() > 0) replace_stopped();
}

/// By one of the same strip. If all of those have left, they stay where they were.
void PolicyPaths::replace_stopped() {
  constexpr std::size_t kStride = 7;  // spreads the copies over the running paths
  const double* exits = ensemble_.stepper(0).exit_times();
  std::vector<std::size_t> running;
  for (std::size_t first = 0; first < tile_.n; first += strip_) {
    const std::size_t last = std::min(first + strip_, tile_.n);
    running.clear();
    for (std::size_t p = first; p < last; ++p) {
      if (std::isinf(exits[p])) running.push_back(p);
    }
    for (std::size_t p = first; p < last && !running.empty(); ++p) {
      const std::size_t source = std::isinf(exits[p]) ? p : running[(kStride * p) % running.size()];
      for (std::size_t i = 0; i < running_.size(); ++i) running_[i][p] = x()[i][source];
    }
  }
  restart(ensemble_, key_, --turns_, tile_, running_.from(), problem_.dimension());
}

}  // namespace levyfbsde::detail
