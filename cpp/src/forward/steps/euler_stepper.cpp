#include "forward/steps/euler_stepper.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

constexpr std::size_t kStart = 0;
constexpr std::size_t kEnd = 1;

/// a + b. A drift that is meant to cancel the compensator must not leave rounding that makes a subordinator
/// fall.
double cancel(double a, double b) { return std::abs(a + b) < 1e-13 * std::abs(b) ? 0 : a + b; }

}  // namespace

EulerStepper::BlockStep EulerStepper::make_step(const Block& block, const Level& level) {
  BlockStep step;
  step.block = &block;
  step.rows.resize(block.components.size());
  step.first_jump = 1 + static_cast<int>(block.brownians.size());
  std::vector<int> small_columns;
  for (const int j : block.measures) {
    small_columns.push_back(level.measures[j].gaussian ? step.first_jump++ : -1);
    step.cuts.push_back(level.measures[j].truncation);
  }
  const auto add = [&](const Entry& entry, int column, double scale) {
    const Contribution term{scale * entry.value, scale * entry.offset, column, entry.source};
    auto& row = step.rows[entry.row];
    const auto same = column > 0 ? row.end() : std::ranges::find(row, entry.source, &Contribution::source);
    if (same == row.end()) return row.push_back(term);
    same->factor = cancel(same->factor, term.factor);
    same->offset = cancel(same->offset, term.offset);
  };
  const auto measure = [&](const Entry& entry) -> const TruncatedMeasure& {
    return level.measures[block.measures[entry.column]];
  };
  for (const Entry& entry : block.drift) add(entry, 0, 1);
  for (const Entry& entry : block.jump) add(entry, 0, measure(entry).drift);
  for (const Entry& entry : block.diffusion) add(entry, 1 + entry.column, 1);
  for (const Entry& entry : block.jump) {
    if (measure(entry).gaussian) add(entry, small_columns[entry.column], measure(entry).root[0][0]);
  }
  step.loadings.resize(block.components.size() * block.measures.size());
  for (const Entry& entry : block.jump) {
    add(entry, step.first_jump + entry.column, 1);
    step.loadings[(entry.row * block.measures.size()) + entry.column] = step.rows[entry.row].back();
  }
  return step;
}

EulerStepper::EulerStepper(const Dynamics& dynamics, const Level& level, const Level& noise,
                           const std::vector<Channel>& channels, std::size_t width)
    : dynamics_(dynamics), times_(2, width), chosen_(1, width) {
  std::size_t components = 0;
  std::size_t sources = 0;
  std::size_t columns = 0;
  std::size_t longest = 0;
  for (std::size_t c = 0; c < channels.size(); ++c) {
    const Block& block = dynamics.factored[c];
    BlockStep& step = blocks_.emplace_back(make_step(block, level));
    step.thins = std::ranges::any_of(
        block.measures, [&](int j) { return level.measures[j].truncation < noise.measures[j].truncation; });
    step.rises.assign(block.components.size(), true);
    for (const Entry& entry : block.jump) {
      step.rises[entry.row] = step.rises[entry.row] && block.keeps_sign(entry.row) && entry.value > 0 &&
                              block.functions.size() == 1 &&
                              block.functions[0]->graph()->outputs[entry.source] == 1 + entry.row &&
                              is_subordinator(dynamics.equation.levy[block.measures[entry.column]]);
    }
    step.adapted = channels[c].adapted && level.adapted;
    step.merges = level.steps() < noise.steps() || (channels[c].adapted && (step.thins || !level.adapted));
    if (step.merges) step.pending = Rows(step.first_jump + block.measures.size(), width);
    components = std::max(components, block.components.size());
    for (const auto& row : step.rows) longest = std::max(longest, row.size());
    sources = std::max(sources, block.names.size());
    columns = std::max(columns, step.first_jump + block.measures.size());
  }
  const std::size_t d = dynamics.equation.dimension();
  states_ = Rows(d + components, width);
  x_.assign(states_.from(), states_.from(d));
  next_.assign(states_.from(d), states_.from(states_.size()));
  gathered_ = Rows(components, width);
  sources_ = Rows(sources, width);
  own_columns_ = Rows(2 * columns, width);  // first the sums of jumps, which are zero between rounds
  columns_.resize(columns);
  inputs_.resize(1 + components);
  terms_.resize(1 + longest);
}

void EulerStepper::start(std::size_t n) {
  n_ = n;
  for (std::size_t i = 0; i < x_.size(); ++i) fill(x_[i], n, dynamics_.equation.x0[i]);
}

void EulerStepper::on_jumps(std::size_t channel, const Jumps& jumps) {
  const BlockStep& step = blocks_[channel];
  double* const* sums = step.merges ? step.pending.from(step.first_jump) : own_columns_.from();
  for (std::size_t j = 0; j < jumps.count; ++j) {
    if (step.thins && jumps.level[j] > step.cuts[jumps.source[j]]) continue;
    sums[jumps.source[j]][jumps.path[j]] += jumps.size[j];
  }
}

void EulerStepper::on_round(std::size_t channel, const Round& round) {
  BlockStep& step = blocks_[channel];
  if (step.merges) return merge(step, round);
  std::copy_n(round.increments, step.first_jump, columns_.begin());
  if (step.adapted) return take_round(step, round);
  const std::size_t measures = step.cuts.size();
  std::copy_n(own_columns_.from(), measures, columns_.begin() + step.first_jump);
  evaluate(step, round.n, nullptr, &round, columns_.size());
  if (observer) observe(step, round);
  commit(step, round.n, nullptr);
  for (std::size_t j = 0; j < measures; ++j) fill(own_columns_[j], round.n, 0);
}

/// A round of the level's own jump-adapted grid. The paths that jump make up the next round, so their new
/// states stay in `gathered_`, and reach `x_` at the end of that round.
void EulerStepper::take_round(const BlockStep& step, const Round& round) {
  evaluate(step, round.n, round.path, &round, step.first_jump);
  land_jumps(step, round);
  if (observer) observe(step, round);
  commit(step, round.n, round.path);
}

void EulerStepper::observe(const BlockStep& step, const Round& round) {
  for (std::size_t j = 0; j < round.jumps.count; ++j) {
    const double t = round.end - round.left_after[j];
    observer(round.jumps.path[j], t, next_.data(), round.jumping[j]);
    observer(round.jumps.path[j], t, gathered_.from(), j);
  }
  if (step.adapted || step.cuts.empty()) return;
  for (std::size_t i = 0; i < step.rows.size(); ++i) add_up(step, i, step.first_jump, gathered_[i], round.n);
  for (std::size_t p = 0; p < round.n; ++p) observer(p, round.end, gathered_.from(), p);
}

void EulerStepper::land_jumps(const BlockStep& step, const Round& round) {
  const std::size_t measures = step.cuts.size();
  const std::size_t count = round.jumps.count;
  const int* places = round.jumping;
  const double* sizes = round.jumps.size;
  for (std::size_t i = 0; i < step.rows.size(); ++i) {
    const Contribution* loadings = &step.loadings[i * measures];
    const double* before = next_[i];
    double* after = gathered_[i];
    if (measures == 1 && loadings->source >= 0) {
      const auto [factor, offset, column, source] = *loadings;
      const double* values = sources_[source];
#pragma GCC unroll 4
      for (std::size_t j = 0; j < count; ++j) {
        after[j] = before[places[j]] + (((factor * values[places[j]]) + offset) * sizes[j]);
      }
      continue;
    }
    for (std::size_t j = 0; j < count; ++j) {
      const auto& [factor, offset, column, source] = loadings[round.jumps.source[j]];
      const double loading = source < 0 ? factor : (factor * sources_[source][places[j]]) + offset;
      after[j] = before[places[j]] + (loading * sizes[j]);
    }
  }
}

void EulerStepper::merge(BlockStep& step, const Round& round) {
  for (int c = 0; c < step.first_jump; ++c) {
    double* pending = step.pending[c];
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
    if (step.thins && jumps.level[j] > step.cuts[jumps.source[j]]) continue;
    step.pending[step.first_jump + jumps.source[j]][jumps.path[j]] += jumps.size[j];
    times_[kEnd][count] = round.end - round.left_after[j];
    paths[count++] = jumps.path[j];
  }
  if (!step.adapted || count == 0) return;
  for (std::size_t c = 0; c < step.pending.size(); ++c) {
    double* column = own_columns_[columns_.size() + c];
    double* pending = step.pending[c];
    for (std::size_t i = 0; i < count; ++i) column[i] = std::exchange(pending[paths[i]], 0);
    columns_[c] = column;
  }
  for (std::size_t i = 0; i < step.rows.size(); ++i) {
    const double* x = x_[step.block->components[i]];
    for (std::size_t p = 0; p < count; ++p) gathered_[i][p] = x[paths[p]];
  }
  evaluate(step, count, paths, nullptr, columns_.size());
  commit(step, count, paths);
}

void EulerStepper::finish_step(std::size_t block) {
  const BlockStep& step = blocks_[block];
  if (!step.merges) return;
  fill(times_[kEnd], n_, step_end);
  std::copy_n(step.pending.from(), step.pending.size(), columns_.begin());
  evaluate(step, n_, nullptr, nullptr, columns_.size());
  commit(step, n_, nullptr);
  for (std::size_t c = 0; c < step.pending.size(); ++c) fill(step.pending[c], n_, 0);
}

/// The time at which each substep starts. Merged substeps have no round.
double* EulerStepper::time_row(std::size_t n, const Round* round) {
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

bool EulerStepper::add_up(const BlockStep& step, std::size_t row, std::size_t columns, double* out,
                          std::size_t n) {
  Term* term = terms_.data();
  *term++ = {1, inputs_[1 + row]};
  for (const auto& [factor, offset, column, source] : step.rows[row]) {
    if (std::cmp_greater_equal(column, columns)) break;
    *term++ = {factor, columns_[column], source < 0 ? nullptr : sources_[source], offset};
  }
  return arithmetic().combine(out, 0, terms_.data(), term - terms_.data(), n);
}

/// One Euler substep into `next_`, with the first `columns` increments in `columns_`. It starts from `x_`, or
/// from `gathered_` if paths are listed.
void EulerStepper::evaluate(const BlockStep& step, std::size_t n, const int* paths, const Round* round,
                            std::size_t columns) {
  const Block& block = *step.block;
  const std::size_t d = block.components.size();
  inputs_[0] = block.reads_time ? time_row(n, round) : times_[kStart];
  for (std::size_t i = 0; i < d; ++i)
    inputs_[1 + i] = paths != nullptr ? gathered_[i] : x_[block.components[i]];
  block.evaluate(inputs_.data(), sources_.from(), n);
  for (std::size_t i = 0; i < d; ++i) {
    if (!add_up(step, i, columns, next_[i], n)) {
      const std::size_t p = first_not_finite(next_[i], n);
      report(dynamics_, block, time_row(n, round)[p], inputs_.data() + 1, p, paths != nullptr ? paths[p] : p);
    }
    if (block.keeps_sign(static_cast<int>(i)) && (step.rises[i] || std::cmp_equal(columns, step.first_jump)))
      arithmetic().keep_sign(next_[i], inputs_[1 + i], n);
  }
}

void EulerStepper::commit(const BlockStep& step, std::size_t n, const int* paths) {
  for (std::size_t i = 0; i < step.rows.size(); ++i) {
    double*& x = x_[step.block->components[i]];
    if (paths == nullptr) {
      std::swap(x, next_[i]);
      continue;
    }
    double* all = x;
    const double* next = next_[i];
#pragma GCC unroll 4
    for (std::size_t p = 0; p < n; ++p) all[paths[p]] = next[p];
  }
}

}  // namespace levyfbsde::detail
