// What a SplittingStepper does at a node: it thins and lands jumps, applies events and looks at the domain.
#include <algorithm>
#include <cmath>
#include <utility>

#include "forward/flows/outlook.hpp"
#include "forward/steps/listed_rows.hpp"
#include "forward/steps/splitting_stepper.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

void require_intensity(double value, double t, const double* const* x, int d, std::size_t p) {
  if (!std::isfinite(value)) report_not_finite("intensity", value, t, x, d, p);
  if (value >= 0) return;
  throw NumericalError(text("intensity gave ", value, " at t = ", t, ", x = ", describe(x, d, p),
                            ", but cannot be negative; take its maximum with 0, or give the SDE "
                            "bounds=(lower, upper) if the exact process never gets there"));
}

}  // namespace

Jumps SplittingStepper::kept(const BlockState& own, const Jumps& jumps, const Round* round) {
  Jumps timed = jumps;
  if (round != nullptr) {
    combine(times_[1], jumps.count, {{-1, round->left_after}}, round->end);
    timed.time = times_[1];
  }
  if (!own.thins && !own.scheme->intensities) return of_running(timed);
  return chosen_.choose(timed, [&](std::size_t j) {
    return (!own.thins || jumps.level[j] <= own.cuts[jumps.source[j]]) && jumps.size[j] != 0 &&
           runs(jumps.path[j]);
  });
}

Jumps SplittingStepper::of_running(const Jumps& jumps) {
  if (!stopping_ || stopping_->all_run(jumps.count, jumps.path)) return jumps;
  return chosen_.choose(jumps, [&](std::size_t j) { return stopping_->runs(jumps.path[j]); });
}

/// From λ at each path's last node, and the most that it can reach by the end of the step.
void SplittingStepper::raise_bounds(std::size_t channel, const Round& round, double* const* bounds) {
  constexpr double kHaste = 16;  // candidates for each jump, while a path has a shortfall
  const BlockState& own = plans_[channel];
  const std::size_t k = own.cuts.size();
  const auto path = [&](std::size_t p) { return round.path != nullptr ? round.path[p] : p; };
  double* lengths = noise_[0];
  double* reaches = noise_[1];
  for (std::size_t p = 0; p < round.n; ++p) {
    lengths[p] = round.left[p] + own.pending[0][path(p)];
    times_[0][p] = std::max(0.0, round.end - lengths[p]);
  }
  const double* const* x = states(own, round.n, round.path, own.scheme->first_clock);
  inputs_.assign({times_[0], lengths});
  inputs_.insert(inputs_.end(), x, x + own.scheme->first_clock);
  inputs_.push_back(reaches);
  for (int c = 1; c <= own.scheme->brownians; ++c)
    inputs_.push_back(round.path != nullptr ? gather_row(noise_[1 + c], own.pending[c], round.path, round.n)
                                            : own.pending[c]);
  for (std::size_t p = 0; own.scheme->brownians > 0 && p < round.n; ++p)
    reaches[p] = kReachInDeviations * std::sqrt(round.left[p]);
  if (!own.scheme->outlook->attempt(inputs_.data(), results_.from(), round.n)) {
    fill(reaches, round.n, 0);  // a callback may refuse states that no path takes
    own.scheme->outlook->evaluate(inputs_.data(), results_.from(), round.n);
  }
  for (std::size_t j = 0; j < k; ++j) {
    for (std::size_t p = 0; p < round.n; ++p) {
      if (!runs(path(p))) continue;
      const double now = results_[j][p];
      if (!(now >= 0 && now < HUGE_VAL)) require_intensity(now, times_[0][p], x, own.block->dimension(), p);
      const double least = own.shortfall[j][path(p)] > 0 ? kHaste * now : now;
      bounds[j][p] = std::max(bounds[j][p], std::max(least, results_[k + j][p]));
    }
  }
}

/// Thins candidates by λ at the states in `next_`, of which it keeps those that jump or have stopped. A
/// rejected candidate is no node, so the law of the level does not depend on the bound.
Jumps SplittingStepper::accepted(BlockState& own, const Jumps& candidates) {
  if (candidates.count == 0) return candidates;
  const int d = own.block->dimension();
  inputs_.assign(1, candidates.time);
  inputs_.insert(inputs_.end(), next_.begin(), next_.begin() + d);
  own.scheme->intensities->evaluate(inputs_.data(), results_.from(), candidates.count);
  int* places = listed_[0];
  std::size_t count = 0;
  const Jumps jumps = chosen_.choose(candidates, [&](std::size_t j) {
    bool keeps = true;
    if (runs(candidates.path[j])) {
      const double rate = results_[candidates.source[j]][j];
      if (!(rate >= 0 && rate < HUGE_VAL)) require_intensity(rate, candidates.time[j], next_.data(), d, j);
      double& shortfall = own.shortfall[candidates.source[j]][candidates.path[j]];
      const double chance = rate > 0 ? (rate / candidates.bound[j]) + shortfall : 0;
      shortfall = std::max(chance - 1, 0.0);
      keeps = candidates.mark[j] < chance;
    }
    places[count] = static_cast<int>(j);
    count += static_cast<std::size_t>(keeps);
    return keeps;
  });
  for (std::size_t i = 0; i < own.rows.size(); ++i) gather_row(next_[i], next_[i], places, count);
  return jumps;
}

void SplittingStepper::on_jumps(std::size_t channel, const Jumps& jumps) {
  queue(plans_[channel], kept(plans_[channel], jumps, nullptr));
}

void SplittingStepper::queue(BlockState& own, const Jumps& jumps) {
  if (!own.scheme->additive) {
    for (std::size_t j = 0; j < jumps.count; ++j) own.halves[jumps.time[j] < middle() ? 0 : 1].push(jumps, j);
    return;
  }
  for (Listener* follower : followers) follower->on_jumps(own.channel, jumps);
  const double halfway = middle();
  for (std::size_t j = 0; j < jumps.count; ++j) {
    const JumpMap& map = own.scheme->jumps[jumps.source[j]];
    const auto half =
        static_cast<std::size_t>(jumps.time[j] >= halfway);  // an index, since a branch is a coin toss
    for (std::size_t m = 0; m < map.moved.size(); ++m) {
      const std::array rows{x_[own.rows[map.moved[m]]], own.late[map.moved[m]]};
      rows[half][jumps.path[j]] += map.loadings[m] * jumps.size[j];
    }
  }
}

/// No two of the jumps are on one path.
void SplittingStepper::land(const BlockState& own, const Jumps& jumps) {
  if (jumps.count == 0) return;
  const std::vector<JumpMap>& maps = own.scheme->jumps;
  const auto observe = [&] {
    for (std::size_t j = 0; observer && own.adapted && j < jumps.count; ++j)
      observer(jumps.path[j], jumps.time[j], x_.data(), jumps.path[j]);
  };
  observe();
  for (Listener* follower : followers) follower->on_jumps(own.channel, jumps);
  if (own.scheme->additive && maps.size() == 1) {
    for (std::size_t m = 0; m < maps[0].moved.size(); ++m) {
      double* x = x_[own.rows[maps[0].moved[m]]];
      const double loading = maps[0].loadings[m];
      for (std::size_t j = 0; j < jumps.count; ++j) x[jumps.path[j]] += loading * jumps.size[j];
    }
  } else if (own.scheme->additive) {
    for (std::size_t j = 0; j < jumps.count; ++j) {
      const JumpMap& map = maps[jumps.source[j]];
      for (std::size_t m = 0; m < map.moved.size(); ++m)
        x_[own.rows[map.moved[m]]][jumps.path[j]] += map.loadings[m] * jumps.size[j];
    }
  } else if (maps.size() == 1) {
    land_source(own, maps[0], jumps);
  } else {
    for (int j = 0; std::cmp_less(j, jumps.count); ++j) by_source_[jumps.source[j]].push_back(j);
    for (std::size_t source = 0; source < maps.size(); ++source) {
      land_source(own, maps[source], of_source_.pick(jumps, by_source_[source]));
      by_source_[source].clear();
    }
  }
  if (own.scheme->additive && passage_ != nullptr)
    stopping_->look(jumps.count, jumps.path, jumps.time,
                    states(own, jumps.count, jumps.path, own.block->components.size()));
  observe();
}

void SplittingStepper::land_source(const BlockState& own, const JumpMap& map, const Jumps& jumps) {
  const std::size_t n = jumps.count;
  const int d = own.block->dimension();
  if (n == 0 || map.moved.empty()) return;
  inputs_.assign(1, jumps.time);
  for (int i = 0; i < d; ++i) {
    if (map.landing->reads(1 + i) || passage_ != nullptr)
      gather_row(gathered_[1 + i], x_[own.rows[i]], jumps.path, n);
    inputs_.push_back(gathered_[1 + i]);
  }
  inputs_.insert(inputs_.end(), {jumps.size, jumps.mark != nullptr ? jumps.mark : jumps.size});
  map.landing->evaluate(inputs_.data(), next_.data(), n);
  for (std::size_t m = 0; m < map.moved.size(); ++m) {
    const std::size_t p = first_not_finite(next_[m], n);
    if (p == n) continue;
    if (!own.block->general.empty())
      report_not_finite("jump", next_[m][p], jumps.time[p], x_.data(), dynamics_.equation.dimension(),
                        jumps.path[p]);
    for (int k = 0; k < d; ++k) gathered_[1 + k][p] = x_[own.rows[k]][jumps.path[p]];
    report(dynamics_, *own.block, jumps.time[p], gathered_.from(1), p, jumps.path[p]);
  }
  if (passage_ != nullptr) {
    for (std::size_t m = 0; m < map.moved.size(); ++m) inputs_[1 + map.moved[m]] = next_[m];
    stopping_->look(n, jumps.path, jumps.time, inputs_.data() + 1);
  }
  keep_within_bounds(own, map, jumps);
  for (std::size_t m = 0; m < map.moved.size(); ++m)
    scatter_row(x_[own.rows[map.moved[m]]], next_[m], jumps.path, n);
}

/// A jump that stops its path may land anywhere.
void SplittingStepper::keep_within_bounds(const BlockState& own, const JumpMap& map, const Jumps& jumps) {
  for (std::size_t m = 0; m < map.moved.size(); ++m) {
    const int i = map.moved[m];
    const Interval bounds = own.block->supports[i].bounds;
    double* landed = next_[m];
    for (std::size_t p = 0; bounds.bounded() && p < jumps.count; ++p) {
      if (bounds.holds(landed[p]) || !runs(jumps.path[p])) continue;
      const double inside = bounds.clamp(landed[p]);
      if (const double from = x_[own.rows[i]][jumps.path[p]];
          std::abs(landed[p] - inside) > 1e-12 * std::abs(from)) {
        throw NumericalError(text(
            "a jump", jumps.mark == nullptr ? text(" of size ", jumps.size[p]) : "", " at t = ",
            jumps.time[p], " takes ", dynamics_.equation.dimension() > 1 ? text("x[", own.rows[i], "]") : "x",
            " from ", from, " to ", landed[p], ", outside bounds = (", bounds.lower, ", ", bounds.upper,
            "); change jump or levy so that the process stays inside, or widen bounds"));
      }
      landed[p] = inside;
    }
  }
}

/// An equation with a schedule is one block.
void SplittingStepper::arrive(double start, double end) {
  before_events_ = nullptr;
  const auto due = dynamics_.schedule.due(start, end);
  if (due.empty()) return;
  const std::size_t d = dynamics_.equation.dimension();
  int* paths = listed_[1];
  std::size_t n = 0;
  for (std::size_t path = 0; path < n_; ++path) {
    paths[n] = static_cast<int>(path);
    n += static_cast<std::size_t>(runs(path));
  }
  const double* const* x = states(plans_[0], n, paths, d);
  const bool moves = apply_events(due, dynamics_.bounds, gathered_.from(), next_.data(), n);
  for (std::size_t i = 0; moves && i < d; ++i) {
    std::copy_n(x_[i], n_, before_[i]);
    scatter_row(x_[i], x[i], paths, n);
    before_events_ = before_.from();
  }
  const auto look = std::ranges::find(due, nullptr, &Schedule::Occurrence::event);
  if (passage_ == nullptr && look == due.end()) return;
  fill(times_[0], n, passage_ == nullptr ? look->time : end);
  stopping_->look(n, paths, times_[0], x);
}

}  // namespace levyfbsde::detail
