#include "hedges/increments.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

void add_round(double* row, double factor, const double* increment, const Round& round) {
  if (round.path == nullptr) {
    combine(row, round.n, {{1, row}, {factor, increment}});
  } else {
    for (std::size_t i = 0; i < round.n; ++i) row[round.path[i]] += factor * increment[i];
  }
}

}  // namespace

Increments::Increments(const Hedges& hedges, const Level& noise, std::size_t width, bool weights)
    : hedges_(hedges),
      layout_(hedges.layout),
      problem_(*hedges.model->problem),
      width_(width),
      weights_(weights ? layout_.gammas : 0),
      rows_(layout_.mean(), width),
      sizes_(layout_.measures + 2, width),
      paths_(layout_.measures, width),
      waiting_(layout_.measures) {
  for (std::size_t j = 0; j < layout_.measures; ++j) {
    thins_ = thins_ || hedges.model->level.measures[j].truncation < noise.measures[j].truncation;
  }
}

void Increments::begin(double step, std::size_t n) {
  open_ = true;
  step_ = step;
  n_ = n;
  large_.clear();
  fresh_.assign(problem_.dynamics.blocks.size(), true);
  for (std::size_t j = 0; j < layout_.measures; ++j) {
    if (problem_.jump[j].empty()) continue;  // no noise is drawn for it
    const JumpRule& rule = hedges_.rules[j];
    for (std::size_t l = 0; l < layout_.powers; ++l)
      fill(rows_[layout_.first_power(j) + l], n, -step * rule.means[l]);
    if (j < weights_) fill(rows_[layout_.first_gamma() + j], n, -step * rule.rho_mean);
  }
}

void Increments::on_jumps(std::size_t channel, const Jumps& jumps) {
  if (!open_ || (layout_.powers == 0 && weights_ == 0)) return;
  const std::vector<int>& measures = problem_.dynamics.blocks[channel].measures;
  if (measures.size() == 1 && !thins_ && jumps.count <= width_) {
    const int j = measures[0];
    if (waiting_[j] + jumps.count > width_) add_waiting(j);
    std::copy_n(jumps.size, jumps.count, sizes_[j] + waiting_[j]);
    std::copy_n(jumps.path, jumps.count, paths_[j] + waiting_[j]);
    waiting_[j] += jumps.count;
    return;
  }
  for (std::size_t i = 0; i < jumps.count; ++i) {
    const int j = measures[jumps.source[i]];
    if (thins_ && jumps.level[i] > hedges_.model->level.measures[j].truncation) continue;
    if (waiting_[j] == width_) add_waiting(j);
    sizes_[j][waiting_[j]] = jumps.size[i];
    paths_[j][waiting_[j]++] = jumps.path[i];
  }
}

void Increments::on_round(std::size_t channel, const Round& round) {
  if (!open_) return;
  const Block& block = problem_.dynamics.blocks[channel];
  const double* const* increment = round.increments + 1;
  for (const int i : block.brownians) {
    if (fresh_[channel]) {
      std::copy_n(*increment++, round.n, rows_[i]);
    } else {
      add_round(rows_[i], 1, *increment++, round);
    }
  }
  fresh_[channel] = false;
  for (const int j : block.measures) {
    if (!hedges_.model->level.measures[j].gaussian) continue;
    const JumpRule& rule = hedges_.rules[j];
    if (layout_.powers > 0) add_round(rows_[layout_.first_power(j)], rule.small, *increment, round);
    if (weights_ > 0) add_round(rows_[layout_.first_gamma() + j], rule.small_rho, *increment, round);
    ++increment;
  }
  if (round.jumps.count > 0) on_jumps(channel, round.jumps);
}

void Increments::add_waiting(std::size_t measure) {
  const std::size_t count = std::exchange(waiting_[measure], 0);
  const double* sizes = sizes_[measure];
  const int* paths = paths_[measure];
  double* values = sizes_[layout_.measures];
  const auto scatter = [&](double* row) {
    for (std::size_t i = 0; i < count; ++i) row[paths[i]] += values[i];
  };
  if (weights_ > 0) {
    evaluate_rho(*problem_.equation.rho[measure], sizes, values, count);
    scatter(rows_[layout_.first_gamma() + measure]);
  }
  if (layout_.powers == 0) return;
  if (hedges_.model->scalar()) return sort_by_size(count);
  const double inverse = 1 / hedges_.rules[measure].scale;
  double* const* rows = rows_.from(layout_.first_power(measure));
  // A row that is not wanted goes to a spare one, which keeps this loop free of branches.
  double* second = layout_.powers > 1 ? rows[1] : sizes_[layout_.measures];
  double* third = layout_.powers > 2 ? rows[2] : sizes_[layout_.measures + 1];
  for (std::size_t i = 0; i < count; ++i) {
    const int p = paths[i];
    const double s = sizes[i] * inverse;
    const double v = s / (1 + std::abs(s));
    rows[0][p] += s;
    second[p] += s * v;
    third[p] += s * v * v;
  }
}

/// Sums the small jumps, and lists the large ones.
void Increments::sort_by_size(std::size_t count) {
  const SizeGrid& grid = hedges_.size_grid;
  const double threshold = grid.threshold;
  const double inverse = 1 / hedges_.rules[0].scale;
  double* sizes = sizes_[0];
  int* paths = paths_[0];
  double* sums = rows_[layout_.first_power(0)];
  std::size_t large = 0;
  for (std::size_t i = 0; i < count; ++i) {
    const double size = sizes[large] = sizes[i];
    const int p = paths[large] = paths[i];
    const auto small = static_cast<int>(std::abs(size) < threshold);
    sums[p] += size * inverse * small;
    large += 1 - small;
  }
  for (std::size_t i = 0; i < large; ++i)
    large_.push_back({paths[i], static_cast<float>(sizes[i]), grid.place(sizes[i])});
}

void Increments::absorb(const Increments& finer) {
  const double kept = fresh_[0] ? 0 : 1;  // what `begin` put there is in the finer rows too
  fresh_[0] = false;
  const auto add = [&](std::size_t row) {
    combine(rows_[row], n_, {{kept, rows_[row]}, {1, finer.rows_[row]}});
  };
  for (std::size_t row = 0; row < layout_.first_gamma(); ++row) add(row);
  for (std::size_t j = 0; j < weights_; ++j) add(layout_.first_gamma() + j);
  large_.insert(large_.end(), finer.large_.begin(), finer.large_.end());
}

void Increments::finish() {
  open_ = false;
  for (std::size_t j = 0; j < layout_.measures; ++j) {
    if (waiting_[j] > 0) add_waiting(j);
  }
}

}  // namespace levyfbsde::detail
