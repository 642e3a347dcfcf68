#include "forward/steps/stopping.hpp"

#include <algorithm>
#include <cmath>
#include <span>

#include "forward/steps/kernels.hpp"
#include "forward/steps/listed_rows.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

Stopping::Stopping(const Dynamics& dynamics, const Passage* passage, std::size_t width)
    : dynamics_(dynamics),
      passage_(passage),
      d_(dynamics.equation.dimension()),
      sides_(passage != nullptr ? passage->sides : 0),
      exit_times_(2, width),
      values_(passage != nullptr ? passage->margin->outputs() : 1, width),
      outside_(1, width) {
  if (passage == nullptr) return;
  if (passage->noisy && sides_ > 1) pieces_.resize(width);
  if (passage->normals) normals_ = Rows(passage->normals->outputs(), width);
  bridge_.emplace(*passage);
  exits_.resize(width);
  settled_.resize(width);
  if (!passage->grazed.empty()) searches_.resize(width);
  if (passage->partial) {
    deviations_.resize(width * passage->brownians);
    partial_ = Rows(passage->partial->inputs(), width);
    reached_ = Rows(passage->partial->outputs(), width);
  }
  point_ = Rows(passage->projection->inputs(), width);
  moved_ = Rows(d_ + 1, width);
}

void Stopping::start(std::size_t n) {
  fill(exit_times_[0], n, kNever);
  stopped_ = 0;
}

bool Stopping::all_run(std::size_t n, const int* paths) const {
  return stopped_ == 0 ||
         (paths != nullptr && std::all_of(paths, paths + n, [&](int path) { return runs(path); }));
}

std::size_t Stopping::list_running(std::size_t n, const int* paths, int* places) const {
  const auto list = [&, times = exit_times()](const auto& path) {
    std::size_t count = 0;
    for (std::size_t p = 0; p < n; ++p) {
      places[count] = static_cast<int>(p);
      count += static_cast<std::size_t>(times[path(p)] >= kNever);
    }
    return count;
  };
  return paths != nullptr ? list([&](std::size_t p) { return paths[p]; }) : list(std::identity());
}

void Stopping::stop(std::size_t path, double t, bool touched) {
  exit_times_[1][path] = touched ? 1 : 0;
  exit_times_[0][path] = t;
  ++stopped_;
  on_stop(path);
}

std::size_t Stopping::find_outside(const double* values, std::size_t n) {
  return kernels<ForwardKernels>().not_positive(values, outside_[0], n);
}

void Stopping::look(std::size_t n, const int* paths, const double* times, const double* const* x) {
  if (n == 0) return;
  inputs_.assign(1, times);
  inputs_.insert(inputs_.end(), x, x + d_);
  dynamics_.clearance->evaluate(inputs_.data(), values_.from(), n);
  if (passage_ != nullptr && times[0] == 0) admit_from_boundary(n, x);
  for (const int p : std::span(outside_[0], find_outside(values_[0], n))) {
    if (std::isnan(values_[0][p])) report_not_finite("domain", NAN, times[p], x, static_cast<int>(d_), p);
    stop(paths != nullptr ? paths[p] : p, times[p], false);
  }
}

void Stopping::admit_from_boundary(std::size_t n, const double* const* x) {
  double* values = values_[0];
  if (extremes(values, n).first > kOnBoundary) return;
  chosen_.clear();
  for (std::size_t p = 0; p < n; ++p) {
    if (!(values[p] >= 0 && values[p] <= kOnBoundary)) continue;
    point_[0][chosen_.size()] = 0;
    for (std::size_t i = 0; i < d_; ++i) point_[1 + i][chosen_.size()] = x[i][p];
    chosen_.push_back(p);
  }
  if (chosen_.empty()) return;
  const bool defined = entry_test(dynamics_).attempt(point_.from(), moved_.from(), chosen_.size());
  for (std::size_t j = 0; j < chosen_.size(); ++j) values[chosen_[j]] = defined && moved_[0][j] > 0 ? 1 : 0;
}

void Stopping::record(const Substep& substep) {
  const std::size_t k = passage_->brownians;
  for (std::size_t p = 0; !pieces_.empty() && p < substep.n; ++p) {
    std::vector<double>& pieces = pieces_[substep.path(p)];
    pieces.push_back(substep.increments[0][p]);
    pieces.push_back(substep.exponentials[0][p]);
    for (std::size_t c = 1; c <= k; ++c) pieces.push_back(substep.increments[c][p]);
  }
}

void Stopping::forget(std::size_t n, const int* paths) {
  for (std::size_t p = 0; !pieces_.empty() && p < n; ++p) pieces_[paths != nullptr ? paths[p] : p].clear();
}

void Stopping::cross(const Substep& substep, const double* const* from, double* const* to,
                     std::size_t states) {
  inputs_.assign({substep.time, substep.increments[0]});
  inputs_.insert(inputs_.end(), from, from + d_);
  inputs_.insert(inputs_.end(), to, to + d_);
  for (std::size_t side = 0; side < sides_; ++side)
    inputs_.push_back(passage_->noisy ? substep.exponentials[side] : substep.time);
  passage_->margin->evaluate(inputs_.data(), values_.from(), substep.n);
  const std::size_t count = find_outside(values_[0], substep.n);
  if (count == 0) return;
  if (passage_->normals) find_normals(substep, count, from);
  for (std::size_t j = 0; j < count; ++j) {
    const int p = outside_[0][j];
    for (std::size_t row = 0; std::isnan(values_[0][p]) && row < 2 * sides_; ++row) {
      if (!std::isnan(values_[1 + row][p])) continue;
      const bool end = row >= sides_;
      report_not_finite("domain", NAN, substep.time[p] + (end ? substep.increments[0][p] : 0),
                        end ? to : from, static_cast<int>(d_), p);
    }
    exits_[j] = bridge_exit(substep, j);
    settled_[j] = static_cast<char>(exits_[j].share == 0);
    if (passage_->partial && exits_[j].found())
      std::ranges::copy(bridge_->deviation, deviations_.data() + (j * passage_->brownians));
  }
  for (std::size_t number = 0; number < passage_->grazed.size(); ++number)
    graze(substep, count, number, from);
  chosen_.clear();
  for (std::size_t j = 0; j < count; ++j) {
    if (exits_[j].found()) chosen_.push_back(j);
  }
  if (!chosen_.empty()) leave(substep, from, to, states);
}

void Stopping::find_normals(const Substep& substep, std::size_t count, const double* const* from) {
  gather_row(point_[0], substep.time, outside_[0], count);
  for (std::size_t i = 0; i < d_; ++i) gather_row(point_[1 + i], from[i], outside_[0], count);
  passage_->normals->evaluate(point_.from(), normals_.from(), count);
}

void Stopping::load_normals(std::size_t j) {
  for (std::size_t e = 0; e < normals_.size(); ++e) bridge_->normals[e] = normals_[e][j];
}

/// Leaves the deviation of W at the exit in the bridge.
Exit Stopping::bridge_exit(const Substep& substep, std::size_t j) {
  const int p = outside_[0][j];
  const double h = substep.increments[0][p];
  const auto exponential = [&](int side) { return passage_->noisy ? substep.exponentials[side][p] : 0; };
  Bridge& bridge = *bridge_;
  int within_reach = 0;
  for (std::size_t side = 0; side < sides_; ++side) {
    double& a = bridge.from[side] = values_[1 + side][p];
    double& b = bridge.to[side] = values_[1 + sides_ + side][p];
    // The path has been let in from this side, which a stand-in for small jumps must not undo.
    if (a == 0 && b > 0 && substep.time[p] == 0) a = b = HUGE_VAL;
    within_reach += static_cast<int>(2 * a * b <= kOutOfReach * h);
  }
  if (within_reach > 1 && passage_->noisy && h > 0) {
    load_normals(j);
    if (const auto& pieces = pieces_[substep.path(p)]; !pieces.empty()) return bridge.first_exit(h, pieces);
    whole_.assign({h, exponential(0)});
    for (int c = 1; c <= passage_->brownians; ++c) whole_.push_back(substep.increments[c][p]);
    return bridge.first_exit(h, whole_);
  }
  Exit exit;
  for (int side = 0; side < passage_->sides; ++side) {
    const Exit own = exit_through(side, bridge.from[side], bridge.to[side], h, exponential(side));
    if (own.share < exit.share) exit = own;
  }
  if (exit.found() && passage_->noisy && passage_->partial) {
    const double a = bridge.from[exit.side];
    load_normals(j);
    bridge.draw_deviation(exit.side, exit.share, h, exponential(exit.side),
                          -a - (exit.share * (bridge.to[exit.side] - a)));
  }
  return exit;
}

/// Searches the flow itself for its first zero of a grazed side, which then replaces the bridge's.
void Stopping::graze(const Substep& substep, std::size_t count, std::size_t number,
                     const double* const* from) {
  const int side = passage_->grazed[number];
  const double* values = reached_[reached_.size() - passage_->grazed.size() + number];
  const double* const* ends = values_.from(1 + (2 * sides_) + (3 * number));
  const auto deviation = [&](std::size_t j, double share) {
    if (const int p = outside_[0][j]; passage_->noisy) {
      load_normals(j);
      bridge_->draw_deviation(side, share, substep.increments[0][p], substep.exponentials[side][p], 0);
    }
    return bridge_->deviation.data();
  };
  chosen_.clear();
  for (std::size_t j = 0; j < count; ++j) {
    const int p = outside_[0][j];
    const double first = ends[1][p];
    if (ends[0][p] > 0 || !(first > 0 || (first == 0 && substep.time[p] == 0))) continue;
    searches_[j].start(first, ends[2][p]);
    chosen_.push_back(j);
  }
  while (!chosen_.empty()) {
    for (std::size_t slot = 0; const std::size_t j : chosen_)
      load_partial(substep, j, slot++, searches_[j].trial, deviation(j, searches_[j].trial), from);
    passage_->partial->evaluate(partial_.from(), reached_.from(), chosen_.size());
    std::size_t open = 0;
    for (std::size_t slot = 0; slot < chosen_.size(); ++slot) {
      const std::size_t j = chosen_[slot];
      if (std::isnan(values[slot]))
        report_not_finite("domain", NAN, partial_[0][slot] + partial_[1][slot], reached_.from(),
                          static_cast<int>(d_), slot);
      if (searches_[j].take(values[slot])) chosen_[open++] = j;
      const std::optional<double> zero = searches_[j].zero;
      if (!zero || (exits_[j].share < *zero && exits_[j].side != side)) continue;
      exits_[j] = {*zero, side};
      settled_[j] = 1;
      std::copy_n(deviation(j, *zero), passage_->brownians, deviations_.data() + (j * passage_->brownians));
    }
    chosen_.resize(open);
  }
}

/// Sets one point of the inputs of Passage::partial, for a share of listed path j's substep.
void Stopping::load_partial(const Substep& substep, std::size_t j, std::size_t slot, double share,
                            const double* deviation, const double* const* from) {
  const int p = outside_[0][j];
  const std::size_t states = reached_.size() - passage_->grazed.size();
  const std::size_t k = passage_->brownians;
  partial_[0][slot] = substep.time[p];
  partial_[1][slot] = share * substep.increments[0][p];
  for (std::size_t i = 0; i < states; ++i) partial_[2 + i][slot] = from[i][p];
  // An auxiliary increment needs only the right variance.
  for (std::size_t c = 0; 2 + states + c < partial_.size(); ++c) {
    const double whole = substep.increments[1 + c][p];
    partial_[2 + states + c][slot] = c < k ? (share * whole) + deviation[c] : std::sqrt(share) * whole;
  }
}

/// Takes the `chosen_` paths to their exits, and stops them.
void Stopping::leave(const Substep& substep, const double* const* from, double* const* to,
                     std::size_t states) {
  const bool flows = passage_->partial != nullptr;
  if (flows) {
    for (std::size_t slot = 0; const std::size_t j : chosen_)
      load_partial(substep, j, slot++, exits_[j].share, deviations_.data() + (j * passage_->brownians), from);
    passage_->partial->evaluate(partial_.from(), reached_.from(), chosen_.size());
  }
  for (std::size_t slot = 0; slot < chosen_.size(); ++slot) {
    const std::size_t j = chosen_[slot];
    const int p = outside_[0][j];
    const auto [share, side] = exits_[j];
    point_[0][slot] =
        just_before(substep.time[p], share * substep.increments[0][p], dynamics_.equation.horizon);
    for (std::size_t i = 0; i < states; ++i) {
      const double move = to[i][p] - from[i][p];
      to[i][p] = flows && share > 0 && std::isfinite(reached_[i][slot]) ? reached_[i][slot]
                                                                        : from[i][p] + (share * move);
      if (i >= d_) continue;
      point_[1 + i][slot] = to[i][p];
      point_[1 + d_ + sides_ + i][slot] = move;
    }
    for (int other = 0; other < passage_->sides; ++other)
      point_[1 + d_ + other][slot] = other == side ? 1 : 0;
  }
  project();
  for (std::size_t slot = 0; slot < chosen_.size(); ++slot) {
    const int p = outside_[0][chosen_[slot]];
    for (std::size_t i = 0; i < d_; ++i) to[i][p] = point_[1 + i][slot];
    stop(substep.path(p), substep.time[p] + (exits_[chosen_[slot]].share * substep.increments[0][p]), true);
  }
}

/// Newton's method needs one step for a flat side, and a few for a curved one.
void Stopping::project() {
  constexpr int kMostSteps = 8;
  for (int step = 0, open = 1; step < kMostSteps && open > 0; ++step) {
    passage_->projection->evaluate(point_.from(), moved_.from(), chosen_.size());
    open = 0;
    for (std::size_t j = 0; j < chosen_.size(); ++j) {
      if (settled_[chosen_[j]] != 0 || !(std::abs(moved_[d_][j]) > 0.5)) continue;
      for (std::size_t i = 0; i < d_; ++i) point_[1 + i][j] = moved_[i][j];
      ++open;
    }
  }
}

}  // namespace levyfbsde::detail
