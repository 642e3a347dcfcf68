#include "forward/steps/splitting_stepper.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "forward/steps/listed_rows.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "runtime/limits.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {

SplittingStepper::SplittingStepper(const Dynamics& dynamics, const Level& level, const Level& noise,
                                   const std::vector<Channel>& channels, std::size_t width)
    : dynamics_(dynamics),
      order_(level.order),
      width_(width),
      times_(2, width),
      listed_(2, width),
      chosen_(width),
      of_source_(width) {
  const Discretisation& discretisation = discretise(dynamics, level);
  const ForwardEquation& equation = dynamics.equation;
  passage_ = discretisation.passage ? &*discretisation.passage : nullptr;
  sides_ = passage_ != nullptr && passage_->noisy ? passage_->sides : 0;
  if (equation.domain) {
    stopping_ = std::make_unique<Stopping>(dynamics, passage_, width);
    stopping_->on_stop = [this](std::size_t path) { on_stop(path); };
  }
  if (equation.intensity) clocks_.assign(equation.measures(), -1);
  if (level.shocks) shocks_.resize(equation.dimension());
  int rows = equation.dimension();
  std::size_t states = 0;
  std::size_t brownians = 0;
  double queued = 0;
  for (std::size_t c = 0; c < channels.size(); ++c) {
    const Block& block = dynamics.blocks[c];
    const BlockScheme& scheme = discretisation.blocks[c];
    BlockState& own = plans_.emplace_back();
    own.channel = c;
    own.block = &block;
    own.scheme = &scheme;
    own.rows = block.components;
    while (std::ssize(own.rows) < scheme.states) own.rows.push_back(rows++);
    own.adapted = channels[c].adapted && dynamics.follows_jumps(level.adapted);
    for (int i = 0; level.shocks && i < block.dimension(); ++i)
      shocks_[block.components[i]] = own.rows[scheme.first_shock + i];
    for (int clock = scheme.first_clock; const int j : block.measures) {
      own.cuts.push_back(level.measures[j].truncation);
      own.thins = own.thins || level.measures[j].truncation < noise.measures[j].truncation;
      if (!own.adapted && !scheme.additive) queued += level.measures[j].series->rate();
      if (scheme.intensities) clocks_[j] = own.rows[clock++];
    }
    own.merges = level.steps() < noise.steps() || scheme.intensities ||
                 (channels[c].adapted && (own.thins || !own.adapted));
    if (own.merges) own.pending = Rows(1 + scheme.brownians + (2 * sides_), width);
    if (scheme.intensities) own.shortfall = Rows(block.measures.size(), width);
    if (!own.adapted && scheme.additive && !block.measures.empty())
      own.late = Rows(block.components.size(), width);
    states = std::max<std::size_t>(states, scheme.states);
    brownians = std::max<std::size_t>(brownians, scheme.brownians);
    by_source_.resize(std::max(by_source_.size(), block.measures.size()));
  }
  if (const double bytes = JumpQueue::kBytes * queued * level.longest_step() * static_cast<double>(width);
      bytes > 1e8)
    require_memory(bytes, "the jumps of one step", "use more steps or a lower truncation");
  states_ = Rows(rows + states, width);
  x_.assign(states_.from(), states_.from(rows));
  next_.assign(states_.from(rows), states_.from(states_.size()));
  gathered_ = Rows(1 + states, width);
  noise_ = Rows(2 + brownians + (2 * sides_), width);
  results_ = Rows(2 * std::max(sides_, clocks_.empty() ? 0 : by_source_.size()), width);
  minima_ = Rows(2 * sides_, width);
  before_ = Rows(equation.events.empty() ? 0 : equation.dimension(), width);
}

void SplittingStepper::start(std::size_t n) {
  n_ = n;
  const std::vector<double>& x0 = dynamics_.equation.x0;
  for (std::size_t i = 0; i < x0.size(); ++i) fill(x_[i], n, x0[i]);
}

std::vector<double*> SplittingStepper::carried() const {
  std::vector<double*> rows(x_.begin() + dynamics_.equation.dimension(), x_.end());
  for (const BlockState& own : plans_)
    rows.insert(rows.end(), own.shortfall.from(), own.shortfall.from(own.shortfall.size()));
  return rows;
}

void SplittingStepper::begin() {
  for (double* row : carried()) fill(row, n_, 0);
  if (stopping_) stopping_->start(n_);
  fill(times_[0], n_, 0);
  if (passage_ != nullptr) stopping_->look(n_, nullptr, times_[0], x_.data());
  arrive(-1, 0);
}

void SplittingStepper::on_round(std::size_t channel, const Round& round) {
  BlockState& own = plans_[channel];
  if (own.merges) return merge(own, round);
  if (round.path == nullptr) {
    fill(times_[0], round.n, round.start);
  } else {
    combine(times_[0], round.n, {{-1, round.left}}, round.end);
  }
  const Substep substep = running(own, whole(round));
  if (!own.adapted) return split_step(own, substep);
  flow(own, substep);
  commit(own, substep.n, substep.paths);
  land(own, kept(own, round.jumps, &round));
}

Substep SplittingStepper::whole(const Round& round) {
  if (sides_ > 0) exponentials_.assign(sides_, round.exponentials[0]);
  return {round.n, round.path, times_[0], round.increments, exponentials_.data()};
}

Substep SplittingStepper::running(const BlockState& own, const Substep& substep) {
  if (!stopping_ || stopping_->all_run(substep.n, substep.paths)) return substep;
  int* paths = listed_[1];
  int* places = substep.paths != nullptr ? listed_[0] : paths;
  const std::size_t count = stopping_->list_running(substep.n, substep.paths, places);
  if (substep.paths != nullptr)
    std::transform(places, places + count, paths, [&](int p) { return substep.paths[p]; });
  const std::size_t increments = 1 + own.scheme->brownians;
  gather_row(noise_[0], substep.time, places, count);
  for (std::size_t c = 0; c < increments + sides_; ++c)
    gather_row(noise_[1 + c], c < increments ? substep.increments[c] : substep.exponentials[c - increments],
               places, count);
  return {count, paths, noise_[0], noise_.from(1), noise_.from(1 + increments)};
}

Substep SplittingStepper::merged(const BlockState& own, std::size_t n, const int* paths, const double* ends) {
  const std::size_t increments = 1 + own.scheme->brownians;
  for (std::size_t c = 0; c < own.pending.size(); ++c) {
    if (paths != nullptr) gather_row(noise_[1 + c], own.pending[c], paths, n);
    if (paths == nullptr) std::copy_n(own.pending[c], n, noise_[1 + c]);
  }
  const double* lengths = noise_[1];
  const double rounding = kTimeResolution * dynamics_.equation.horizon;
  for (std::size_t p = 0; p < n; ++p)
    noise_[0][p] = ends[p] - lengths[p] > rounding ? ends[p] - lengths[p] : 0;
  for (std::size_t side = 0; side < sides_; ++side) {
    double* sums = noise_[1 + increments + side];
    const double* least = noise_[1 + increments + sides_ + side];
    for (std::size_t p = 0; p < n; ++p) sums[p] = 2 * least[p] * (least[p] - sums[p]) / (lengths[p] + 1e-300);
  }
  return {n, paths, noise_[0], noise_.from(1), noise_.from(1 + increments)};
}

void SplittingStepper::follow_minima(BlockState& own, const Round& round) {
  const std::size_t first = 1 + own.scheme->brownians;
  fill(times_[0], round.n, step_start);
  // A trace may as well follow the stopped paths too, which is cheaper than to leave them out.
  const Substep all = whole(round);
  const Substep substep = sides_ == 1 && passage_->minima->graph() != nullptr ? all : running(own, all);
  if (substep.n == 0) return;
  stopping_->record(substep);
  const std::size_t d = own.block->components.size();
  const double* const* x = states(own, substep.n, substep.paths, d);
  inputs_.assign({substep.time, substep.increments[0]});
  inputs_.insert(inputs_.end(), x, x + d);
  inputs_.insert(inputs_.end(), substep.increments + 1, substep.increments + 1 + passage_->brownians);
  inputs_.insert(inputs_.end(), substep.exponentials, substep.exponentials + sides_);
  for (std::size_t c = 0; c < 2 * sides_; ++c) {
    const double* row = own.pending[first + c];
    inputs_.push_back(substep.paths != nullptr ? gather_row(minima_[c], row, substep.paths, substep.n) : row);
  }
  passage_->minima->evaluate(inputs_.data(), results_.from(), substep.n);
  for (std::size_t c = 0; c < 2 * sides_; ++c) {
    if (substep.paths != nullptr) scatter_row(own.pending[first + c], results_[c], substep.paths, substep.n);
    if (substep.paths == nullptr) std::copy_n(results_[c], substep.n, own.pending[first + c]);
  }
}

void SplittingStepper::merge(BlockState& own, const Round& round) {
  if (sides_ > 0) follow_minima(own, round);
  for (int c = 0; c <= own.scheme->brownians; ++c) {
    double* pending = own.pending[c];
    const double* increment = round.increments[c];
    if (round.path == nullptr) {
      combine(pending, round.n, {{1, pending}, {1, increment}});
    } else {
      for (std::size_t i = 0; i < round.n; ++i) pending[round.path[i]] += increment[i];
    }
  }
  if (round.jumps.count == 0) return;
  Jumps jumps = kept(own, round.jumps, &round);
  if (!own.adapted) return queue(own, jumps);
  flow(own, merged(own, jumps.count, jumps.path, jumps.time));
  if (own.scheme->intensities) jumps = accepted(own, jumps);
  commit(own, jumps.count, jumps.path);
  for (std::size_t c = 0; c < own.pending.size(); ++c) {
    for (std::size_t j = 0; j < jumps.count; ++j) own.pending[c][jumps.path[j]] = 0;
  }
  if (stopping_) stopping_->forget(jumps.count, jumps.path);
  land(own, of_running(jumps));
}

void SplittingStepper::finish_step(std::size_t block) {
  BlockState& own = plans_[block];
  if (own.merges) {
    fill(times_[1], n_, step_end);
    const Substep substep = running(own, merged(own, n_, nullptr, times_[1]));
    if (own.adapted) {
      flow(own, substep);
      commit(own, substep.n, substep.paths);
    } else {
      split_step(own, substep);
    }
    for (std::size_t c = 0; c < own.pending.size(); ++c) fill(own.pending[c], n_, 0);
    if (stopping_) stopping_->forget(n_, nullptr);
  }
  arrive(step_start, step_end);
}

void SplittingStepper::split_step(BlockState& own, const Substep& substep) {
  const auto land_queued = [&](JumpQueue& half) {
    for (const Jumps& jumps : half.by_rank(width_)) {
      checkpoint();
      land(own, jumps);
    }
  };
  land_queued(own.halves[0]);
  flow(own, substep);
  commit(own, substep.n, substep.paths);
  for (std::size_t p = 0; observer && !own.block->measures.empty() && p < substep.n; ++p)
    observer(substep.path(p), step_end, x_.data(), substep.path(p));
  land_queued(own.halves[1]);
  for (std::size_t i = 0; i < own.late.size(); ++i) {
    combine(x_[own.rows[i]], n_, {{1, x_[own.rows[i]]}, {1, own.late[i]}});
    fill(own.late[i], n_, 0);
  }
}

const double* const* SplittingStepper::states(const BlockState& own, std::size_t n, const int* paths,
                                              std::size_t count) {
  views_.resize(count);
  for (std::size_t i = 0; i < count; ++i)
    views_[i] = paths != nullptr ? gather_row(gathered_[1 + i], x_[own.rows[i]], paths, n) : x_[own.rows[i]];
  return views_.data();
}

void SplittingStepper::flow(const BlockState& own, const Substep& substep) {
  const std::size_t n = substep.n;
  if (n == 0) return;
  const double* const* from = states(own, n, substep.paths, own.rows.size());
  inputs_.assign({substep.time, substep.increments[0]});
  inputs_.insert(inputs_.end(), from, from + own.rows.size());
  inputs_.insert(inputs_.end(), substep.increments + 1, substep.increments + 1 + own.scheme->brownians);
  inputs_.resize(own.scheme->flow->inputs(), substep.time);
  own.scheme->flow->evaluate(inputs_.data(), next_.data(), n);
  for (int i = 0; i < own.block->dimension(); ++i) {
    if (const std::size_t p = first_not_finite(next_[i], n); p < n)
      report(dynamics_, *own.block, substep.time[p], from, p, substep.path(p));
    if (order_ == 1 && own.block->keeps_sign(i)) arithmetic().keep_sign(next_[i], from[i], n);
  }
  if (passage_ != nullptr) stopping_->cross(substep, from, next_.data(), own.scheme->first_shock);
}

void SplittingStepper::commit(const BlockState& own, std::size_t n, const int* paths) {
  for (std::size_t i = 0; i < own.rows.size(); ++i) {
    if (paths == nullptr) {
      std::swap(x_[own.rows[i]], next_[i]);
    } else {
      scatter_row(x_[own.rows[i]], next_[i], paths, n);
    }
  }
}

}  // namespace levyfbsde::detail
