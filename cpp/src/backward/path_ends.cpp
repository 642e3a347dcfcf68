#include "backward/path_ends.hpp"

#include <algorithm>
#include <cmath>
#include <iterator>

#include "forward/steps/listed_rows.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

PathEnds::PathEnds(const Model& model, std::size_t width)
    : model_(model), outside_(*model.problem, width), own_(model.problem->interrupted() ? 2 : 0, width) {
  const ForwardEquation& forward = model.problem->equation.forward;
  if (!forward.domain) return;
  held_ = Rows(forward.dimension(), width);
  before_ = Rows(forward.events.empty() ? 0 : forward.dimension(), width);
}

void PathEnds::start(const Stepper& stepper, std::size_t n) {
  stepper_ = &stepper;
  n_ = n;
  ended_.clear();
  exits_.clear();
  if (held_.size() == 0) return;
  running_.resize(n);
  for (std::size_t i = 0; i < held_.size(); ++i) std::copy_n(stepper.x()[i], n, held_[i]);
  for (std::size_t p = 0; p < n; ++p) {
    running_[p] = static_cast<char>(std::isinf(stepper.exit_times()[p]));
    if (running_[p] == 0) ended_.push_back(static_cast<int>(p));
  }
  stopped_ = ended_;
}

void PathEnds::hold(const double* const* x, const Rows& rows) {
  for (std::size_t i = 0; i < rows.size(); ++i) {
    kept_.clear();
    for (const int p : stopped_) kept_.push_back(held_[i][p]);
    std::copy_n(x[i], n_, rows[i]);
    scatter_row(rows[i], kept_.data(), stopped_.data(), stopped_.size());
  }
}

const double* const* PathEnds::states_before() const {
  if (stepper_->before_events() == nullptr) return states();
  return held_.size() > 0 ? before_.from() : stepper_->before_events();
}

void PathEnds::follow(std::size_t k) {
  constexpr double kAtNode = 1 - 1e-9;  // the share of a step that is all of it, but for rounding
  const Problem& problem = *model_.problem;
  const int d = problem.dimension();
  k_ = k;
  ended_.clear();
  shares_.clear();
  const double* times = stepper_->exit_times();
  const char* running = running_.data();
  const std::size_t before = stopped_.size();
  for (std::size_t p = 0, n = times != nullptr ? n_ : 0; p < n; ++p) {
    if (static_cast<int>(times[p] < HUGE_VAL) * running[p] == 0) continue;
    ended_.push_back(static_cast<int>(p));
    shares_.push_back((times[p] - model_.level.grid[k]) / model_.step(k));
    if (shares_.back() <= kAtNode) stopped_.push_back(ended_.back());  // the others have met the events
  }
  if (stepper_->before_events() != nullptr) hold(stepper_->before_events(), before_);
  for (const int p : ended_) running_[p] = 0;
  stopped_.resize(before);
  stopped_.insert(stopped_.end(), ended_.begin(), ended_.end());
  hold(stepper_->x(), held_);
  if (model_.exercise_before[k + 1]) {
    fill(own_[0], n_, model_.level.grid[k + 1]);
    inputs_.assign(1, own_[0]);
    inputs_.insert(inputs_.end(), states_before(), states_before() + d);
    evaluate_obstacle(problem, inputs_.data(), own_[1], n_);
  }
  exits_.clear();
  if (ended_.empty()) return;
  inputs_.assign(1, times);
  inputs_.insert(inputs_.end(), stepper_->x(), stepper_->x() + d);
  const double* values = outside_.boundary(inputs_.data(), ended_);
  for (std::size_t j = 0; j < ended_.size(); ++j) {
    const int p = ended_[j];
    if (!std::isfinite(values[j])) report_not_finite("boundary", values[j], times[p], stepper_->x(), d, p);
    const bool may_stop = model_.exercise_before[k + 1] && shares_[j] > kAtNode;
    exits_.push_back(may_stop ? std::max(values[j], own_[1][p]) : values[j]);
  }
  if (!problem.equation.obstacle || !problem.equation.exercise.empty()) return;
  // A holder who may stop at any time sees the boundary coming, unless by a jump.
  std::vector<int> touching;
  std::ranges::copy_if(ended_, std::back_inserter(touching), [&](int p) { return stepper_->touched(p); });
  const double* rewards = outside_.at(problem.equation.obstacle, inputs_.data(), touching);
  for (std::size_t j = 0; j < ended_.size(); ++j) {
    if (stepper_->touched(ended_[j])) exits_[j] = std::max(exits_[j], *rewards++);
  }
}

void PathEnds::add_driver(const Tangent& start, double taken, const double* const* drift) {
  for (std::size_t j = 0; j < exits_.size(); ++j)
    exits_[j] = follow_one(*model_.problem, start, ended_[j], (shares_[j] - taken) * model_.step(k_),
                           exits_[j], drift);
}

void PathEnds::stop_before_events(double* value) {
  const double floor = model_.slices[k_ + 1].floor;
  for (std::size_t p = 0; model_.exercise_before[k_ + 1] && p < n_; ++p) {
    if (!runs(p) || !(own_[1][p] > std::max(value[p], floor))) continue;
    value[p] = own_[1][p];
    ended_.push_back(static_cast<int>(p));
  }
}

const double* PathEnds::with_exits(const double* values, double* spare) const {
  if (exits_.empty()) return values;
  std::copy_n(values, n_, spare);
  for (std::size_t j = 0; j < exits_.size(); ++j) spare[ended_[j]] = exits_[j];
  return spare;
}

}  // namespace levyfbsde::detail
