#include "hedges/increments.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

void add_round(double* row, double factor, const double* increment, const Round& round) {
  if (factor == 0) return;
  if (round.path == nullptr) {
    combine(row, round.n, {{1, row}, {factor, increment}});
  } else {
    for (std::size_t i = 0; i < round.n; ++i) row[round.path[i]] += factor * increment[i];
  }
}

}  // namespace

Increments::Increments(const Hedges& hedges, Ensemble& ensemble, std::size_t level, Increments* finest,
                       std::size_t width, bool weights, bool squares)
    : hedges_(hedges),
      layout_(hedges.layout),
      problem_(*hedges.model->problem),
      stepper_(&ensemble.stepper(level)),
      width_(width),
      weights_(weights ? layout_.gammas : 0),
      rows_(layout_.mean(), width),
      exposures_(problem_.equation.forward.intensity ? layout_.measures : 0, width),
      squares_(squares ? 2 * layout_.measures : 0, width),
      sizes_(layout_.measures, width),
      extras_(problem_.equation.forward.has_general_jumps() || hedges.model->plan.commutators
                  ? layout_.measures
                  : 0,
              width),
      paths_(layout_.measures + 2, width),
      waiting_(layout_.measures) {
  const Level& noise = (finest != nullptr ? finest->hedges_ : hedges).model->level;
  std::size_t spare = 2;
  for (std::size_t j = 0; j < layout_.measures; ++j) {
    thins_ = thins_ || hedges.model->level.measures[j].truncation < noise.measures[j].truncation;
    spare = std::max(spare, hedges.rules[j].vectors.size());
    if (weights_ == 0 || !problem_.has_vector_sizes) continue;
    listed_.emplace_back();
    stand_ins_.emplace_back(hedges.model->level.measures[j].stand_ins(), width);
  }
  spare_ = Rows(spare, width);
  follower_.owner = this;
  if (hedges.model->plan.commutators)
    (problem_.stepped().follows_jumps(hedges.model->level.adapted) ? by_substeps_ : by_halves_) = true;
  // A study compares the paper's schemes with the default one.
  if (finest != nullptr && !thins_ && exposures_.size() == 0 &&
      finest->hedges_.model->plan.record() == hedges.model->plan.record()) {
    finest->coarser_.push_back(this);
  } else {
    ensemble.listen(*this);
  }
  if (exposures_.size() > 0) ensemble.stepper(level).followers.push_back(&follower_);
}

template <class Visit>
void Increments::for_means(std::size_t measure, const Visit& visit) const {
  if (problem_.jump[measure].empty()) return;  // no noise is drawn for it
  const JumpRule& rule = hedges_.rules[measure];
  for (std::size_t row = layout_.first_power(measure), l = 0; row < layout_.first_power(measure + 1); ++row)
    visit(rows_[row], rule.means[l++]);
  if (measure < weights_) visit(rows_[layout_.first_gamma() + measure], rule.rho_mean);
}

// The stepper's own sums run from the start of the paths.
void Increments::begin(double step, std::size_t n) {
  open_ = true;
  step_ = step;
  n_ = n;
  large_.clear();
  large_times_.clear();
  for (std::size_t row = 0; row < squares_.size(); ++row) fill(squares_[row], n, 0);
  for (std::size_t j = 0; j < listed_.size(); ++j) {
    listed_[j].clear();
    for (std::size_t column = 0; column < stand_ins_[j].size(); ++column) fill(stand_ins_[j][column], n, 0);
  }
  fresh_.assign(problem_.stepped().blocks.size(), true);
  const double known = exposures_.size() > 0 ? 0 : step;
  for (std::size_t j = 0; j < layout_.measures; ++j)
    for_means(j, [&](double* row, double mean) { fill(row, n, -known * mean); });
  for (int j = 0; std::cmp_less(j, exposures_.size()); ++j) {
    if (const double* clock = stepper_->integrated_intensity(j)) combine(exposures_[j], n, {{-1, clock}});
  }
  for (int i = 0; std::cmp_less(i, layout_.shocks); ++i)
    combine(rows_[layout_.first_shock() + i], n, {{-1, stepper_->shocks(i)}});
}

void Increments::on_jumps(std::size_t channel, const Jumps& jumps) {
  if (exposures_.size() == 0) take(channel, jumps, thins_);
}

void Increments::take(std::size_t channel, const Jumps& jumps, bool thins) {
  if (!open_ || (layout_.powers == 0 && weights_ == 0)) return;
  const std::vector<int>& measures = problem_.stepped().blocks[channel].measures;
  const auto moment = [&](std::size_t i) {
    return by_substeps_ ? rows_[0][jumps.path[i]] : (jumps.time != nullptr ? jumps.time[i] : 0);
  };
  if (measures.size() == 1 && !thins && jumps.count <= width_ && jumps.mark == nullptr) {
    const int j = measures[0];
    if (waiting_[j] + jumps.count > width_) add_waiting(j);
    std::copy_n(jumps.size, jumps.count, sizes_[j] + waiting_[j]);
    for (std::size_t i = 0; (by_halves_ || by_substeps_) && i < jumps.count; ++i)
      extras_[j][waiting_[j] + i] = moment(i);
    std::copy_n(jumps.path, jumps.count, paths_[j] + waiting_[j]);
    waiting_[j] += jumps.count;
    return;
  }
  const double* clock =
      exposures_.size() > 0 && !hedges_.size_grid.sizes.empty() ? stepper_->integrated_intensity(0) : nullptr;
  for (std::size_t i = 0; i < jumps.count; ++i) {
    const int j = measures[jumps.source[i]];
    const int p = jumps.path[i];
    if (thins && jumps.level[i] > hedges_.model->level.measures[j].truncation) continue;
    if (waiting_[j] == width_) add_waiting(j);
    if (jumps.mark != nullptr)
      extras_[j][waiting_[j]] = clock != nullptr ? exposures_[0][p] + clock[p] : jumps.mark[i];
    if (by_halves_ || by_substeps_) extras_[j][waiting_[j]] = moment(i);
    sizes_[j][waiting_[j]] = jumps.size[i];
    paths_[j][waiting_[j]++] = p;
  }
}

void Increments::add_stand_ins(int measure, const double* const*& increment, const Round& round) {
  const TruncatedMeasure& cut = hedges_.model->level.measures[measure];
  const JumpRule& rule = hedges_.rules[measure];
  const bool hedged = layout_.powers > 0 && layout_.shocks == 0;  // the shocks hold them too
  double* const* rows = rows_.from(layout_.first_power(measure));
  for (int column = 0; column < cut.stand_ins(); ++column, ++increment) {
    for (std::size_t c = 0; hedged && c < rule.vectors.size(); ++c)
      add_round(rows[c], cut.root[column][c], *increment, round);
    if (!stand_ins_.empty()) add_round(stand_ins_[measure][column], 1, *increment, round);
    if (column > 0) continue;  // the others are independent of the sum of scalar sizes
    if (hedged) add_round(rows[0], rule.small, *increment, round);
    if (!hedged && squares_.size() > 0)
      add_round(squares_[layout_.measures + measure], rule.small, *increment, round);
    if (weights_ > 0) add_round(rows_[layout_.first_gamma() + measure], rule.small_rho, *increment, round);
  }
}

void Increments::on_round(std::size_t channel, const Round& round) {
  if (!open_) return;
  const Block& block = problem_.stepped().blocks[channel];
  const double* const* increment = round.increments + 1;
  for (const int i : block.brownians) {
    if (fresh_[channel]) {
      std::copy_n(*increment++, round.n, rows_[i]);
    } else {
      add_round(rows_[i], 1, *increment++, round);
    }
  }
  fresh_[channel] = false;
  for (const int j : block.measures) add_stand_ins(j, increment, round);
  if (round.jumps.count > 0) on_jumps(channel, round.jumps);
}

void Increments::add_waiting(std::size_t measure) {
  const std::size_t count = std::exchange(waiting_[measure], 0);
  const double* sizes = sizes_[measure];
  const int* paths = paths_[measure];
  for (std::size_t i = 0; !listed_.empty() && i < count; ++i) {
    if (sizes[i] != 0) listed_[measure].push_back({paths[i], sizes[i], extras_[measure][i]});
  }
  if (!hedges_.rules[measure].vectors.empty()) return add_vectors(measure, count);
  if (weights_ > 0) {
    double* values = spare_[0];
    double* row = rows_[layout_.first_gamma() + measure];
    evaluate_rho(*problem_.weights[measure], sizes, values, count);
    for (std::size_t i = 0; i < count; ++i) row[paths[i]] += values[i];
  }
  if (layout_.powers == 0) return;
  if (!hedges_.size_grid.sizes.empty()) return sort_by_size(count);
  const double inverse = 1 / hedges_.rules[measure].scale;
  double* const* rows = rows_.from(layout_.first_power(measure));
  // A row that is not wanted goes to a spare one, which keeps this loop free of branches.
  double* first = rows[0];
  double* second = layout_.powers > 1 ? rows[1] : spare_[0];
  double* third = layout_.powers > 2 ? rows[2] : spare_[1];
  double* squares = squares_.size() > 0 ? squares_[measure] : spare_[0];
  for (std::size_t i = 0; i < count; ++i) {
    const int p = paths[i];
    const double s = sizes[i] * inverse;
    const double v = s / (1 + std::abs(s));
    first[p] += s;
    second[p] += s * v;
    third[p] += s * v * v;
    squares[p] += s * s;
  }
}

void Increments::add_vectors(std::size_t measure, std::size_t count) {
  if (layout_.powers == 0) return;
  const Function& sampler = *problem_.terms[measure].sampler;
  const std::array<const double*, 2> inputs{sizes_[measure], extras_[measure]};
  sampler.evaluate(inputs.data(), spare_.from(), count);
  for (int c = 0; c < sampler.outputs(); ++c) {
    double* row = rows_[layout_.first_power(measure) + c];
    for (std::size_t i = 0; i < count; ++i) row[paths_[measure][i]] += spare_[c][i];
  }
}

/// Sums the small jumps, and lists the large ones.
void Increments::sort_by_size(std::size_t count) {
  const SizeGrid& grid = hedges_.size_grid;
  const double threshold = grid.threshold;
  const double inverse = 1 / hedges_.rules[0].scale;
  const double* sizes = sizes_[0];
  const int* paths = paths_[0];
  double* sums = rows_[layout_.first_power(0)];
  int* places = paths_[1];
  double* large_sizes = spare_[0];
  std::size_t large = 0;
  for (std::size_t i = 0; i < count; ++i) {
    const auto small = static_cast<int>(std::abs(sizes[i]) < threshold);
    sums[paths[i]] += sizes[i] * inverse * small;
    places[large] = static_cast<int>(i);
    large_sizes[large] = sizes[i];
    large += 1 - small;
  }
  int* nodes = paths_[2];
  grid.place(large_sizes, large, nodes, spare_[1]);
  const std::size_t first = large_.size();
  large_.resize(first + large);
  for (std::size_t j = 0; j < large; ++j) {
    const int i = places[j];
    large_[first + j] = {paths[i],
                         exposures_.size() > 0 || by_substeps_ ? static_cast<float>(extras_[0][i]) : 0,
                         {nodes[j], static_cast<float>(spare_[1][j])}};
    if (by_halves_) large_times_.push_back(extras_[0][i]);
  }
}

/// The jumps of the second half come after all of the step's Brownian noise, and the others before it.
void Increments::order_large_jumps() {
  const double middle = (stepper_->step_start + stepper_->step_end) / 2;
  for (std::size_t i = 0; i < large_times_.size(); ++i)
    large_[i].before =
        static_cast<float>(rows_[0][large_[i].path]) * static_cast<float>(large_times_[i] >= middle);
}

void Increments::absorb(const Increments& finer) {
  const double kept = fresh_[0] ? 0 : 1;  // what `begin` put there is in the finer rows too
  fresh_[0] = false;
  for (LargeJump jump : finer.large_) {
    if (by_substeps_ && kept > 0) jump.before += static_cast<float>(rows_[0][jump.path]);
    large_.push_back(jump);
  }
  large_times_.insert(large_times_.end(), finer.large_times_.begin(), finer.large_times_.end());
  for (std::size_t row = 0; row < squares_.size(); ++row)
    combine(squares_[row], n_, {{1, squares_[row]}, {1, finer.squares_[row]}});
  const auto add = [&](std::size_t row) {
    combine(rows_[row], n_, {{kept, rows_[row]}, {1, finer.rows_[row]}});
  };
  for (std::size_t row = 0; row < layout_.first_shock(); ++row) add(row);
  for (std::size_t j = 0; j < weights_; ++j) add(layout_.first_gamma() + j);
  for (std::size_t j = 0; j < listed_.size(); ++j) {
    listed_[j].insert(listed_[j].end(), finer.listed_[j].begin(), finer.listed_[j].end());
    for (std::size_t column = 0; column < stand_ins_[j].size(); ++column)
      combine(stand_ins_[j][column], n_, {{1, stand_ins_[j][column]}, {1, finer.stand_ins_[j][column]}});
  }
}

void Increments::finish() {
  open_ = false;
  for (std::size_t j = 0; j < layout_.measures; ++j) {
    if (waiting_[j] > 0) add_waiting(j);
  }
  for (int j = 0; std::cmp_less(j, exposures_.size()); ++j) {
    double* exposure = exposures_[j];
    if (const double* clock = stepper_->integrated_intensity(j))
      combine(exposure, n_, {{1, exposure}, {1, clock}});
    for_means(j, [&](double* row, double mean) { combine(row, n_, {{1, row}, {-mean, exposure}}); });
  }
  for (int i = 0; std::cmp_less(i, layout_.shocks); ++i) {
    double* row = rows_[layout_.first_shock() + i];
    combine(row, n_, {{1, row}, {1, stepper_->shocks(i)}});
  }
  order_large_jumps();
  for (Increments* coarser : coarser_) coarser->absorb(*this);
}

}  // namespace levyfbsde::detail
