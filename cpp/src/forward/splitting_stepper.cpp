#include "forward/splitting_stepper.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/limits.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

enum ValueRow : std::uint8_t { kFlowTime, kKeptTime, kKeptSize, kSourceTime, kSourceSize, kValueRows };
enum PlaceRow : std::uint8_t { kKeptPath, kKeptSource, kSourcePath, kCounts, kPlaceRows };

void gather_row(double* out, const double* all, const int* paths, std::size_t n) {
#pragma GCC unroll 4
  for (std::size_t p = 0; p < n; ++p) out[p] = all[paths[p]];
}

void scatter_row(double* all, const double* values, const int* paths, std::size_t n) {
#pragma GCC unroll 4
  for (std::size_t p = 0; p < n; ++p) all[paths[p]] = values[p];
}

}  // namespace

SplittingStepper::SplittingStepper(const Dynamics& dynamics, const Level& level, const Level& noise,
                                   const std::vector<Channel>& channels, std::size_t width)
    : dynamics_(dynamics),
      order_(level.order),
      width_(width),
      values_(kValueRows, width),
      places_(kPlaceRows, width) {
  const Discretisation& discretisation = discretise(dynamics, level);
  int rows = dynamics.equation.dimension();
  std::size_t states = 0;
  std::size_t brownians = 0;
  std::size_t inputs = 0;
  double queued = 0;
  for (std::size_t c = 0; c < channels.size(); ++c) {
    const Block& block = dynamics.blocks[c];
    const BlockScheme& scheme = discretisation.blocks[c];
    Plan& plan = plans_.emplace_back();
    plan.block = &block;
    plan.scheme = &scheme;
    plan.rows = block.components;
    while (std::ssize(plan.rows) < scheme.states) plan.rows.push_back(rows++);
    plan.adapted = channels[c].adapted && level.adapted;
    for (const int j : block.measures) {
      plan.cuts.push_back(level.measures[j].truncation);
      plan.thins = plan.thins || level.measures[j].truncation < noise.measures[j].truncation;
      if (!plan.adapted && !scheme.additive) queued += level.measures[j].series->rate();
    }
    plan.merges = level.steps() < noise.steps() || (channels[c].adapted && (plan.thins || !level.adapted));
    if (plan.merges) plan.pending = Rows(1 + scheme.brownians, width);
    if (!plan.adapted && scheme.additive && !block.measures.empty())
      plan.late = Rows(block.components.size(), width);
    states = std::max<std::size_t>(states, scheme.states);
    brownians = std::max<std::size_t>(brownians, scheme.brownians);
    inputs = std::max<std::size_t>(inputs, scheme.flow->inputs());
    by_source_.resize(std::max(by_source_.size(), block.measures.size()));
  }
  if (const double bytes = 4 * sizeof(Queued) * queued * level.longest_step() * static_cast<double>(width);
      bytes > 1e8)
    require_memory(bytes, "the jumps of one step",
                   "use more steps, a lower truncation or the jump-adapted grid");
  states_ = Rows(rows + states, width);
  x_.assign(states_.from(), states_.from(rows));
  next_.assign(states_.from(rows), states_.from(states_.size()));
  gathered_ = Rows(states + 1 + brownians, width);
  inputs_.assign(inputs, values_[kFlowTime]);
  increments_.resize(1 + brownians);
}

void SplittingStepper::start(std::size_t n) {
  n_ = n;
  const std::vector<double>& x0 = dynamics_.equation.x0;
  for (std::size_t i = 0; i < x_.size(); ++i) fill(x_[i], n, i < x0.size() ? x0[i] : 0);
  if (observer && observed_.size() == 0) observed_ = Rows(2 * x0.size(), width_);
}

Jumps SplittingStepper::kept(const Plan& plan, const Jumps& jumps, const Round* round) {
  Jumps result = jumps;
  if (round != nullptr) {
    combine(values_[kKeptTime], jumps.count, {{-1, round->left_after}}, round->end);
    result.time = values_[kKeptTime];
  }
  if (!plan.thins) return result;
  std::size_t count = 0;
  for (std::size_t j = 0; j < jumps.count; ++j) {
    values_[kKeptTime][count] = result.time[j];
    values_[kKeptSize][count] = jumps.size[j];
    places_[kKeptPath][count] = jumps.path[j];
    places_[kKeptSource][count] = jumps.source[j];
    count += static_cast<std::size_t>(jumps.level[j] <= plan.cuts[jumps.source[j]]);
  }
  return {count, places_[kKeptPath], values_[kKeptSize], nullptr, places_[kKeptSource], values_[kKeptTime]};
}

void SplittingStepper::on_jumps(std::size_t channel, const Jumps& jumps) {
  queue(plans_[channel], kept(plans_[channel], jumps, nullptr));
}

void SplittingStepper::queue(Plan& plan, const Jumps& jumps) {
  if (!plan.scheme->additive) {
    for (std::size_t j = 0; j < jumps.count; ++j) {
      plan.halves[jumps.time[j] < middle ? 0 : 1].push_back(
          {jumps.path[j], jumps.source[j], jumps.size[j], jumps.time[j]});
    }
    return;
  }
  for (std::size_t j = 0; j < jumps.count; ++j) {
    const JumpMap& map = plan.scheme->jumps[jumps.source[j]];
    for (std::size_t m = 0; m < map.moved.size(); ++m) {
      const std::array rows{x_[plan.rows[map.moved[m]]], plan.late[map.moved[m]]};
      rows[jumps.time[j] < middle ? 0 : 1][jumps.path[j]] += map.loadings[m] * jumps.size[j];
    }
  }
}

void SplittingStepper::on_round(std::size_t channel, const Round& round) {
  Plan& plan = plans_[channel];
  if (plan.merges) return merge(plan, round);
  if (!plan.adapted) return split_step(plan, round.start, round.increments, &round);
  if (round.path == nullptr) {
    fill(values_[kFlowTime], round.n, round.start);
  } else if (plan.block->reads_time) {
    combine(values_[kFlowTime], round.n, {{-1, round.left}}, round.end);
  }
  flow(plan, round.n, round.path, round.increments);
  if (observer) copy_states(plan, round.n, round.path, 0);
  land(plan, kept(plan, round.jumps, &round));
  if (!observer) return;
  copy_states(plan, round.n, round.path, plan.block->components.size());
  observer(round, observed_.from(), observed_.from(plan.block->components.size()));
}

void SplittingStepper::merge(Plan& plan, const Round& round) {
  for (std::size_t c = 0; c < plan.pending.size(); ++c) {
    double* pending = plan.pending[c];
    const double* increment = round.increments[c];
    if (round.path == nullptr) {
      combine(pending, round.n, {{1, pending}, {1, increment}});
    } else {
      for (std::size_t i = 0; i < round.n; ++i) pending[round.path[i]] += increment[i];
    }
  }
  if (round.jumps.count == 0) return;
  const Jumps jumps = kept(plan, round.jumps, &round);
  if (!plan.adapted) return queue(plan, jumps);
  if (jumps.count == 0) return;
  for (std::size_t c = 0; c < plan.pending.size(); ++c) {
    double* column = gathered_[next_.size() + c];
    for (std::size_t j = 0; j < jumps.count; ++j)
      column[j] = std::exchange(plan.pending[c][jumps.path[j]], 0);
    increments_[c] = column;
  }
  for (std::size_t j = 0; j < jumps.count; ++j)
    values_[kFlowTime][j] = std::max(0.0, jumps.time[j] - increments_[0][j]);
  flow(plan, jumps.count, jumps.path, increments_.data());
  land(plan, jumps);
}

void SplittingStepper::finish_step(double t) {
  for (Plan& plan : plans_) {
    if (!plan.merges) continue;
    if (plan.adapted) {
      for (std::size_t p = 0; p < n_; ++p) values_[kFlowTime][p] = std::max(0.0, t - plan.pending[0][p]);
      flow(plan, n_, nullptr, plan.pending.from());
    } else {
      split_step(plan, std::max(0.0, (2 * middle) - t), plan.pending.from(), nullptr);
    }
    for (std::size_t c = 0; c < plan.pending.size(); ++c) fill(plan.pending[c], n_, 0);
  }
}

void SplittingStepper::split_step(Plan& plan, double t, const double* const* increments, const Round* round) {
  const std::size_t d = plan.block->components.size();
  land_queued(plan, plan.halves[0]);
  if (plan.block->reads_time) fill(values_[kFlowTime], n_, t);
  flow(plan, n_, nullptr, increments);
  if (observer) copy_states(plan, n_, nullptr, 0);
  land_queued(plan, plan.halves[1]);
  for (std::size_t i = 0; i < plan.late.size(); ++i) {
    combine(x_[plan.rows[i]], n_, {{1, x_[plan.rows[i]]}, {1, plan.late[i]}});
    fill(plan.late[i], n_, 0);
  }
  if (!observer || round == nullptr) return;
  copy_states(plan, n_, nullptr, d);
  observer(*round, observed_.from(), observed_.from(d));
}

void SplittingStepper::flow(const Plan& plan, std::size_t n, const int* paths,
                            const double* const* increments) {
  const std::size_t states = plan.rows.size();
  inputs_[0] = values_[kFlowTime];
  inputs_[1] = increments[0];
  for (std::size_t i = 0; i < states; ++i) {
    if (paths != nullptr) gather_row(gathered_[i], x_[plan.rows[i]], paths, n);
    inputs_[2 + i] = paths != nullptr ? gathered_[i] : x_[plan.rows[i]];
  }
  std::copy_n(increments + 1, plan.scheme->brownians, inputs_.data() + 2 + states);
  plan.scheme->flow->evaluate(inputs_.data(), next_.data(), n);
  for (int i = 0; i < plan.block->dimension(); ++i) {
    if (const std::size_t p = first_not_finite(next_[i], n); p < n)
      report(dynamics_, *plan.block, values_[kFlowTime][p], inputs_.data() + 2, p,
             paths != nullptr ? paths[p] : p);
    if (order_ == 1 && plan.block->keeps_sign(i)) arithmetic().keep_sign(next_[i], inputs_[2 + i], n);
  }
  for (std::size_t i = 0; i < states; ++i) {
    if (paths == nullptr) {
      std::swap(x_[plan.rows[i]], next_[i]);
    } else {
      scatter_row(x_[plan.rows[i]], next_[i], paths, n);
    }
  }
}

/// No two of the jumps are on one path.
void SplittingStepper::land(const Plan& plan, const Jumps& jumps) {
  const std::vector<JumpMap>& maps = plan.scheme->jumps;
  if (plan.scheme->additive) {
    for (std::size_t j = 0; j < jumps.count; ++j) {
      const JumpMap& map = maps[jumps.source[j]];
      for (std::size_t m = 0; m < map.moved.size(); ++m)
        x_[plan.rows[map.moved[m]]][jumps.path[j]] += map.loadings[m] * jumps.size[j];
    }
    return;
  }
  if (maps.size() == 1) return land_source(plan, maps[0], jumps);
  for (int j = 0; std::cmp_less(j, jumps.count); ++j) by_source_[jumps.source[j]].push_back(j);
  for (std::size_t source = 0; source < maps.size(); ++source) {
    std::size_t count = 0;
    for (const int j : by_source_[source]) {
      values_[kSourceTime][count] = jumps.time[j];
      values_[kSourceSize][count] = jumps.size[j];
      places_[kSourcePath][count++] = jumps.path[j];
    }
    by_source_[source].clear();
    land_source(plan, maps[source],
                {count, places_[kSourcePath], values_[kSourceSize], nullptr, nullptr, values_[kSourceTime]});
  }
}

void SplittingStepper::land_source(const Plan& plan, const JumpMap& map, const Jumps& jumps) {
  const std::size_t n = jumps.count;
  const int d = plan.block->dimension();
  if (n == 0) return;
  inputs_[0] = jumps.time;
  for (int i = 0; i < d; ++i) {
    if (map.landing->reads(1 + i)) gather_row(gathered_[i], x_[plan.rows[i]], jumps.path, n);
    inputs_[1 + i] = gathered_[i];
  }
  inputs_[1 + d] = jumps.size;
  map.landing->evaluate(inputs_.data(), next_.data(), n);
  for (std::size_t m = 0; m < map.moved.size(); ++m) {
    const int i = map.moved[m];
    const Interval bounds = plan.block->supports[i].bounds;
    double* landed = next_[m];
    if (const std::size_t p = first_not_finite(landed, n); p < n) {
      for (int k = 0; k < d; ++k) gathered_[k][p] = x_[plan.rows[k]][jumps.path[p]];
      report(dynamics_, *plan.block, jumps.time[p], gathered_.from(), p, jumps.path[p]);
    }
    for (std::size_t p = 0; bounds.bounded() && p < n; ++p) {
      const double inside = bounds.clamp(landed[p]);
      if (std::abs(landed[p] - inside) > 1e-12 * std::abs(gathered_[i][p])) {
        throw NumericalError(
            text("a jump of size ", jumps.size[p], " at t = ", jumps.time[p], " takes ",
                 dynamics_.equation.dimension() > 1 ? text("x[", plan.rows[i], "]") : "x", " from ",
                 gathered_[i][p], " to ", landed[p], ", outside bounds = (", bounds.lower, ", ", bounds.upper,
                 "); change jump or levy so that the process stays inside, or widen bounds"));
      }
      landed[p] = inside;
    }
    scatter_row(x_[plan.rows[i]], landed, jumps.path, n);
  }
}

/// Lands every path's first jump, then every second one, and so on.
void SplittingStepper::land_queued(const Plan& plan, std::vector<Queued>& queued) {
  const std::size_t count = queued.size();
  if (count == 0) return;
  int* counts = places_[kCounts];
  ranks_.assign(1, 0);
  for (const Queued& jump : queued) {
    const std::size_t rank = ++counts[jump.path];
    if (rank == ranks_.size()) ranks_.push_back(0);
    ++ranks_[rank];
  }
  // Now ranks_[r] becomes the end of the jumps that are r-th on their path, and then their start.
  for (std::size_t r = 1; r < ranks_.size(); ++r) ranks_[r] += ranks_[r - 1];
  const std::size_t stride = count + kPad;
  sorted_places_.resize(std::max(sorted_places_.size(), 2 * stride));
  sorted_values_.resize(sorted_places_.size());
  int* paths = sorted_places_.data();
  double* sizes = sorted_values_.data();
  for (auto jump = queued.rbegin(); jump != queued.rend(); ++jump) {
    const std::size_t at = --ranks_[counts[jump->path]--];
    paths[at] = jump->path;
    paths[stride + at] = jump->source;
    sizes[at] = jump->size;
    sizes[stride + at] = jump->time;
  }
  queued.clear();
  ranks_.push_back(count);
  for (std::size_t r = 1; r + 1 < ranks_.size(); ++r) {
    checkpoint();
    const std::size_t at = ranks_[r];
    land(plan,
         {ranks_[r + 1] - at, paths + at, sizes + at, nullptr, paths + stride + at, sizes + stride + at});
  }
}

void SplittingStepper::copy_states(const Plan& plan, std::size_t n, const int* paths,
                                   std::size_t first) const {
  for (int i = 0; i < plan.block->dimension(); ++i) {
    const double* x = x_[plan.rows[i]];
    for (std::size_t p = 0; p < n; ++p) observed_[first + i][p] = x[paths != nullptr ? paths[p] : p];
  }
}

}  // namespace levyfbsde::detail
