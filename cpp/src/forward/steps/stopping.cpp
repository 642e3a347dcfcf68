#include "forward/steps/stopping.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <span>
#include <tuple>

#include "forward/steps/kernels.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "measures/vector_sizes.hpp"

namespace levyfbsde::detail {
namespace {

/// The share of its length h after which a Brownian bridge from a > 0 first reaches 0, given that it does and
/// that it ends at ±b. share / (1 - share) is inverse Gaussian.
double passage_share(double a, double b, double h, double mark) {
  const double cosine = std::cos(2 * std::numbers::pi * uniform_of(mark, 0));
  const double k = -h * std::log(uniform_of(mark, 1)) * cosine * cosine / a;
  const double root = b + k + (std::sqrt(k) * std::sqrt(k + (2 * b)));
  return uniform_of(mark, 2) * (root + b) <= root ? a / (a + root) : a / (a + (b * (b / root)));
}

}  // namespace

Stopping::Stopping(const Dynamics& dynamics, const Passage* passage, std::size_t width)
    : dynamics_(dynamics),
      passage_(passage),
      d_(dynamics.equation.dimension()),
      sides_(passage != nullptr ? passage->sides : 0),
      exit_times_(1, width),
      values_(1, width),
      outside_(1, width),
      point_(passage != nullptr ? passage->projection->inputs() : 0, width),
      ends_(4 * sides_, width),
      moved_(passage != nullptr ? d_ + 1 : 0, width),
      shares_(width) {}

void Stopping::start(std::size_t n) {
  fill(exit_times_[0], n, kNever);
  stopped_ = 0;
}

bool Stopping::all_run(std::size_t n, const int* paths) const {
  return stopped_ == 0 ||
         (paths != nullptr && std::all_of(paths, paths + n, [&](int path) { return runs(path); }));
}

void Stopping::stop(std::size_t path, double t) {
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
  for (const int p : std::span(outside_[0], find_outside(values_[0], n))) {
    if (std::isnan(values_[0][p])) report_not_finite("domain", NAN, times[p], x, static_cast<int>(d_), p);
    stop(paths != nullptr ? paths[p] : p, times[p]);
  }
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
  time_exits(substep, count, from, to);
  for (std::size_t j = 0; j < count; ++j) {
    const int p = outside_[0][j];
    point_[0][j] =
        just_before(substep.time[p], shares_[j] * substep.increments[0][p], dynamics_.equation.horizon);
    for (std::size_t i = 0; i < states; ++i) {
      const double move = to[i][p] - from[i][p];
      to[i][p] = from[i][p] + (shares_[j] * move);
      if (i >= d_) continue;
      point_[1 + i][j] = to[i][p];
      point_[2 + d_ + sides_ + i][j] = move;
    }
  }
  project(count);
  for (std::size_t j = 0; j < count; ++j) {
    const int p = outside_[0][j];
    for (std::size_t i = 0; shares_[j] > 0 && i < d_; ++i) to[i][p] = point_[1 + i][j];
    stop(substep.path(p), substep.time[p] + (shares_[j] * substep.increments[0][p]));
  }
}

/// Sets the shares, and the weights and aims of the projection, for the side that each path reaches first.
void Stopping::time_exits(const Substep& substep, std::size_t count, const double* const* from,
                          const double* const* to) {
  // A path ends this share of its distance outside, so that a test of x sees it there despite rounding.
  constexpr double kBeyond = 1e-13;
  const int* places = outside_[0];
  const double* lengths = substep.increments[0];
  for (const bool end : {false, true}) {
    for (std::size_t j = 0; j < count; ++j) {
      const int p = places[j];
      point_[0][j] = just_before(substep.time[p], end ? lengths[p] : 0, dynamics_.equation.horizon);
      for (std::size_t i = 0; i < d_; ++i) point_[1 + i][j] = (end ? to : from)[i][p];
    }
    double* const* values = ends_.from(end ? 2 * sides_ : 0);
    passage_->distances->evaluate(point_.from(), values, count);
    for (std::size_t side = 0; side < sides_; ++side) {
      const double* nan =
          std::find_if(values[side], values[side] + count, [](double g) { return std::isnan(g); });
      if (const std::size_t j = nan - values[side]; j < count)
        report_not_finite("domain", NAN, point_[0][j], point_.from(1), static_cast<int>(d_), j);
    }
  }
  for (std::size_t j = 0; j < count; ++j) {
    const double h = lengths[places[j]];
    std::size_t first = 0;
    shares_[j] = 2;
    for (std::size_t side = 0; side < sides_; ++side) {
      const double a = ends_[sides_ + side][j];
      const double b = ends_[(3 * sides_) + side][j];
      const double exponential = passage_->noisy ? substep.exponentials[side][places[j]] : 0;
      // The margin has found a side, whichever way its rounding differs from this.
      const bool reaches = 2 * a * b <= h * exponential;
      const double share = !(a > 0) ? 0 : (reaches ? passage_share(a, std::abs(b), h, exponential) : 1);
      if (share < shares_[j]) std::tie(shares_[j], first) = std::pair(share, side);
    }
    shares_[j] = std::min(shares_[j], 1.0);
    for (std::size_t side = 0; side < sides_; ++side) point_[1 + d_ + side][j] = side == first ? 1 : 0;
    point_[1 + d_ + sides_][j] = kBeyond * std::abs(ends_[first][j]);
  }
}

/// Newton's method needs one step for a flat side, and a few for a curved one.
void Stopping::project(std::size_t count) {
  constexpr int kMostSteps = 8;
  for (int step = 0, open = 1; step < kMostSteps && open > 0; ++step) {
    passage_->projection->evaluate(point_.from(), moved_.from(), count);
    open = 0;
    for (std::size_t j = 0; j < count; ++j) {
      if (shares_[j] == 0 || !(std::abs(moved_[d_][j]) > 0.5)) continue;
      for (std::size_t i = 0; i < d_; ++i) point_[1 + i][j] = moved_[i][j];
      ++open;
    }
  }
}

}  // namespace levyfbsde::detail
