#include "backward/policy_paths.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

void restart(Ensemble& ensemble, StreamKey key, std::uint64_t turn, Tile tile, const double* const* x,
             int d) {
  constexpr std::uint64_t kApart = 0xd1342543de82ef95ULL;  // keeps clear of the seeds that users choose
  ensemble.start({key.seed + ((turn + 1) * kApart), key.purpose}, tile);
  for (int i = 0; i < d; ++i) std::copy_n(x[i], tile.n, ensemble.x()[i]);
}

PolicyPaths::PolicyPaths(const Model& model, const Hedges* fitted, std::size_t period, StreamKey key,
                         const Tiling& tiling)
    : problem_(*model.problem),
      key_(key),
      strip_(tiling.strip),
      ensemble_(problem_.dynamics, {&model.level}, tiling),
      drift_(problem_.brownians() + 1, tiling.tile),
      first_(problem_.dimension(), tiling.tile),
      running_(problem_.equation.forward.domain ? problem_.dimension() : 0, tiling.tile) {
  if (fitted != nullptr &&
      reader_.emplace(*fitted, fitted->model->plan.valuation, tiling.tile).policy->drift() == nullptr)
    reader_.reset();
  for (std::size_t p = 0; p < tiling.tile; ++p)
    drift_[problem_.brownians()][p] = period > 0 && p % period == 1 ? 0 : 1;
}

void PolicyPaths::start(Tile tile) {
  tile_ = tile;
  turns_ = ~std::uint64_t{0};
  ensemble_.start(key_, tile);
  for (std::size_t i = 0; i < first_.size(); ++i) std::copy_n(x()[i], tile.n, first_[i]);
  for (std::size_t i = 0; i < running_.size(); ++i) std::copy_n(x()[i], tile.n, running_[i]);
}

void PolicyPaths::put_back(std::size_t p) const {
  for (std::size_t i = 0; i < first_.size(); ++i) x()[i][p] = first_[i][p];
}

void PolicyPaths::advance(std::size_t k, bool with_policy) {
  if (reader_) ensemble_.shift(0, with_policy ? drift_.from() : nullptr);
  if (reader_ && with_policy) {
    Policy& policy = *reader_->policy;
    policy.choose(reader_->driver.linearise(reader_->visit(k, x(), tile_.n, Detail::hedges).at, Slopes::all));
    for (int i = 0; i < problem_.brownians(); ++i)
      combine(drift_[i], tile_.n, {{1, policy.drift()[i], drift_[problem_.brownians()]}});
  }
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
