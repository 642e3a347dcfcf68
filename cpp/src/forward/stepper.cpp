#include "forward/stepper.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "levyfbsde/errors.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kStart = 0;
constexpr std::size_t kEnd = 1;

}  // namespace

Stepper::Plan Stepper::make_plan(const Block& block, const Level& level) {
  Plan plan;
  plan.block = &block;
  plan.rows.resize(block.components.size());
  plan.first_jump = 1 + static_cast<int>(block.brownians.size());
  std::vector<int> small_columns;
  for (const int j : block.drivers) {
    small_columns.push_back(level.drivers[j].gaussian ? plan.first_jump++ : -1);
    plan.cuts.push_back(level.drivers[j].truncation);
  }
  const auto add_drift = [&](const Entry& entry, double factor) {
    auto& row = plan.rows[entry.row];
    const auto same = std::ranges::find(row, entry.source, &Contribution::source);
    if (same == row.end()) return row.push_back({factor, 0, entry.source});
    // A drift that is meant to cancel the compensator must not leave rounding that makes a subordinator fall.
    same->factor = std::abs(same->factor + factor) < 1e-13 * std::abs(factor) ? 0 : same->factor + factor;
  };
  for (const Entry& entry : block.drift) add_drift(entry, entry.value);
  for (const Entry& entry : block.jump) {
    add_drift(entry, -entry.value * level.drivers[block.drivers[entry.column]].series->compensator());
  }
  for (const Entry& entry : block.diffusion)
    plan.rows[entry.row].push_back({entry.value, 1 + entry.column, entry.source});
  for (const Entry& entry : block.jump) {
    if (small_columns[entry.column] < 0) continue;
    const double deviation = std::sqrt(level.drivers[block.drivers[entry.column]].discarded);
    plan.rows[entry.row].push_back({entry.value * deviation, small_columns[entry.column], entry.source});
  }
  for (const Entry& entry : block.jump) {
    plan.rows[entry.row].push_back({entry.value, plan.first_jump + entry.column, entry.source});
  }
  return plan;
}

Stepper::Stepper(const Dynamics& dynamics, const Level& level, const Level& noise,
                 const std::vector<Channel>& channels, std::size_t width)
    : x0_(dynamics.equation.x0), times_(2, width), chosen_(1, width) {
  std::size_t components = 0;
  std::size_t sources = 0;
  std::size_t columns = 0;
  for (std::size_t c = 0; c < channels.size(); ++c) {
    const Block& block = dynamics.blocks[c];
    Plan& plan = plans_.emplace_back(make_plan(block, level));
    plan.thins = std::ranges::any_of(
        block.drivers, [&](int j) { return level.drivers[j].truncation < noise.drivers[j].truncation; });
    plan.adapted = channels[c].adapted && level.adapted;
    plan.merges = level.steps() < noise.steps() || (channels[c].adapted && (plan.thins || !level.adapted));
    if (plan.merges) plan.pending = Rows(plan.first_jump + block.drivers.size(), width);
    components = std::max(components, block.components.size());
    sources = std::max(sources, block.names.size());
    columns = std::max(columns, plan.first_jump + block.drivers.size());
  }
  states_ = Rows(x0_.size() + components, width);
  x_.assign(states_.from(), states_.from(x0_.size()));
  next_.assign(states_.from(x0_.size()), states_.from(states_.size()));
  gathered_ = Rows(2 * components, width);
  sources_ = Rows(sources, width);
  own_columns_ = Rows(2 * columns, width);  // first the sums of jumps, which are zero between rounds
  columns_.resize(columns);
  inputs_.resize(1 + components);
}

void Stepper::start(std::size_t n) {
  n_ = n;
  for (std::size_t i = 0; i < x0_.size(); ++i) fill(x_[i], n, x0_[i]);
}

void Stepper::on_jumps(std::size_t channel, const Jumps& jumps) {
  const Plan& plan = plans_[channel];
  double* const* sums = plan.merges ? plan.pending.from(plan.first_jump) : own_columns_.from();
  for (std::size_t j = 0; j < jumps.count; ++j) {
    if (plan.thins && jumps.level[j] > plan.cuts[jumps.source[j]]) continue;
    sums[jumps.source[j]][jumps.path[j]] += jumps.size[j];
  }
}

void Stepper::on_round(std::size_t channel, const Round& round) {
  Plan& plan = plans_[channel];
  if (plan.merges) return merge(plan, round);
  const std::size_t drivers = plan.cuts.size();
  double* const* sums = own_columns_.from();
  const Jumps& jumps = round.jumps;
  if (drivers == 1) {
    double* sum = sums[0];
    for (std::size_t j = 0; j < jumps.count; ++j) sum[round.jumping[j]] = jumps.size[j];
  } else {
    for (std::size_t j = 0; j < jumps.count; ++j) sums[jumps.source[j]][round.jumping[j]] = jumps.size[j];
  }
  std::copy_n(round.increments, plan.first_jump, columns_.begin());
  std::copy_n(sums, drivers, columns_.begin() + plan.first_jump);
  apply(plan, round.n, round.path, &round);
  for (std::size_t j = 0; j < drivers; ++j) fill(sums[j], round.n, 0);
}

void Stepper::merge(Plan& plan, const Round& round) {
  for (int c = 0; c < plan.first_jump; ++c) {
    double* pending = plan.pending[c];
    const double* increment = round.increments[c];
    if (round.path == nullptr) {
      combine(pending, round.n, {{1, pending}, {1, increment}});
    } else {
      for (std::size_t i = 0; i < round.n; ++i) pending[round.path[i]] += increment[i];
    }
  }
  const Jumps& jumps = round.jumps;
  int* paths = chosen_[0];
  std::size_t count = 0;
  for (std::size_t j = 0; j < jumps.count; ++j) {
    if (plan.thins && jumps.level[j] > plan.cuts[jumps.source[j]]) continue;
    plan.pending[plan.first_jump + jumps.source[j]][jumps.path[j]] += jumps.size[j];
    times_[kEnd][count] = round.end - round.left_after[j];
    paths[count++] = jumps.path[j];
  }
  if (!plan.adapted || count == 0) return;
  for (std::size_t c = 0; c < plan.pending.size(); ++c) {
    double* column = own_columns_[columns_.size() + c];
    double* pending = plan.pending[c];
    for (std::size_t i = 0; i < count; ++i) column[i] = std::exchange(pending[paths[i]], 0);
    columns_[c] = column;
  }
  apply(plan, count, paths, nullptr);
}

void Stepper::finish_step(double t) {
  for (const Plan& plan : plans_) {
    if (!plan.merges) continue;
    fill(times_[kEnd], n_, t);
    std::copy_n(plan.pending.from(), plan.pending.size(), columns_.begin());
    apply(plan, n_, nullptr, nullptr);
    for (std::size_t c = 0; c < plan.pending.size(); ++c) fill(plan.pending[c], n_, 0);
  }
}

/// The time at which each substep starts. Merged substeps have no round.
double* Stepper::time_row(std::size_t n, const Round* round) {
  double* t = times_[kStart];
  if (round == nullptr) {
    for (std::size_t i = 0; i < n; ++i) t[i] = std::max(0.0, times_[kEnd][i] - columns_[0][i]);
  } else if (round->path == nullptr) {
    fill(t, n, round->start);
  } else {
    combine(t, n, {{-1, round->left}}, round->end);
  }
  return t;
}

bool Stepper::add_up(const Plan& plan, std::size_t row, int columns, double* out, std::size_t n) {
  terms_.assign(1, {1, inputs_[1 + row]});
  for (const auto& [factor, column, source] : plan.rows[row]) {
    if (column < columns)
      terms_.push_back({factor, columns_[column], source < 0 ? nullptr : sources_[source]});
  }
  return combine(out, n, terms_);
}

/// One Euler substep with the increments in `columns_`, for the listed paths or for all.
void Stepper::apply(const Plan& plan, std::size_t n, const int* paths, const Round* round) {
  const Block& block = *plan.block;
  const std::size_t d = block.components.size();
  inputs_[0] = block.reads_time ? time_row(n, round) : times_[kStart];
  for (std::size_t i = 0; i < d; ++i) {
    const double* x = x_[block.components[i]];
    double* gathered = gathered_[i];
    for (std::size_t p = 0; paths != nullptr && p < n; ++p) gathered[p] = x[paths[p]];
    inputs_[1 + i] = paths != nullptr ? gathered : x;
  }
  block.evaluate(inputs_.data(), sources_.from(), n);
  for (std::size_t i = 0; i < d; ++i) {
    if (add_up(plan, i, static_cast<int>(columns_.size()), next_[i], n)) continue;
    time_row(n, round);
    report(plan, n, paths, next_[i]);
  }
  if (observer) {
    for (std::size_t i = 0; i < d; ++i) add_up(plan, i, plan.first_jump, gathered_[d + i], n);
    observer(*round, gathered_.from(d), next_.data());
  }
  for (std::size_t i = 0; i < d; ++i) {
    double*& x = x_[block.components[i]];
    if (paths == nullptr) {
      std::swap(x, next_[i]);
    } else {
      double* all = x;
      const double* next = next_[i];
      for (std::size_t p = 0; p < n; ++p) all[paths[p]] = next[p];
    }
  }
}

void Stepper::report(const Plan& plan, std::size_t n, const int* paths, const double* failed) const {
  const std::size_t p = first_not_finite(failed, n);
  const std::size_t path = paths != nullptr ? paths[p] : p;
  const auto d = static_cast<int>(x_.size());
  for (std::size_t s = 0; s < plan.block->names.size(); ++s) {
    if (std::isfinite(sources_[s][p])) continue;
    report_not_finite(plan.block->names[s], sources_[s][p], times_[kStart][p], x_.data(), d, path);
  }
  throw NumericalError(text("the state overflowed in the step from t = ", times_[kStart][p],
                            ", x = ", describe(x_.data(), d, path),
                            "; use more steps, or a drift, diffusion and jump that grow less quickly"));
}

}  // namespace levyfbsde::detail
