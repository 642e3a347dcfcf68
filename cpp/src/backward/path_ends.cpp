#include "backward/path_ends.hpp"

#include <algorithm>
#include <cmath>

#include "forward/steps/listed_rows.hpp"
#include "functions/checked.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

PathEnds::PathEnds(const Model& model, std::size_t width)
    : model_(model),
      outside_(*model.problem, width),
      decider_(*model.problem->obstacles, model.problem->dimension(), width),
      time_(model.problem->interrupted() ? 1 : 0, width) {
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

template <class Acts>
void PathEnds::decide_at_exits(const double* const* inputs, const Acts& acts) {
  std::vector<std::size_t> listed;
  for (std::size_t j = 0; j < ended_.size(); ++j) {
    if (acts(j)) listed.push_back(j);
  }
  if (listed.empty()) return;
  const std::size_t first = 1 + model_.problem->dimension();
  const Rows rows(first + model_.problem->components(), listed.size());
  const auto exit = [&](std::size_t row, std::size_t j) -> double& {
    return exits_[((row - first) * ended_.size()) + j];
  };
  for (std::size_t row = 0; row < rows.size(); ++row) {
    for (std::size_t q = 0; q < listed.size(); ++q)
      rows[row][q] = row < first ? inputs[row][ended_[listed[q]]] : exit(row, listed[q]);
  }
  decider_.apply(rows.from(), rows.from(first), listed.size(), -HUGE_VAL, false);
  for (std::size_t row = first; row < rows.size(); ++row) {
    for (std::size_t q = 0; q < listed.size(); ++q) exit(row, listed[q]) = rows[row][q];
  }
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
  exits_.clear();
  if (ended_.empty()) return;
  inputs_.assign(1, times);
  inputs_.insert(inputs_.end(), stepper_->x(), stepper_->x() + d);
  for (std::size_t i = 0; i < problem.components(); ++i) {
    outside_.component = i;
    const double* value = outside_.boundary(inputs_.data(), ended_);
    for (const int p : ended_) {
      if (!std::isfinite(*value)) report_not_finite("boundary", *value, times[p], stepper_->x(), d, p);
      exits_.push_back(*value++);
    }
  }
  // A holder who may stop at any time sees the boundary coming, unless by a jump.
  if (problem.equation.obstacle && problem.equation.exercise.empty())
    decide_at_exits(inputs_.data(), [&](std::size_t j) { return stepper_->touched(ended_[j]); });
  if (!model_.exercise_before[k + 1]) return;
  fill(time_[0], n_, model_.level.grid[k + 1]);
  inputs_[0] = time_[0];
  std::copy_n(states_before(), d, inputs_.begin() + 1);
  decide_at_exits(inputs_.data(), [&](std::size_t j) { return shares_[j] > kAtNode; });
}

void PathEnds::add_driver(std::size_t component, const Tangent& start, double taken,
                          const double* const* drift) {
  for (std::size_t j = 0; !exits_.empty() && j < ended_.size(); ++j) {
    double& exit = exits_[(component * ended_.size()) + j];
    exit = follow_one(*model_.problem, start, ended_[j], (shares_[j] - taken) * model_.step(k_), exit, drift);
  }
}

Decision PathEnds::decide_before_events(double* const* values, bool links) {
  fill(time_[0], n_, model_.level.grid[k_ + 1]);
  inputs_.assign(1, time_[0]);
  inputs_.insert(inputs_.end(), states_before(), states_before() + model_.problem->dimension());
  return decider_.apply(inputs_.data(), values, n_, model_.slices[k_ + 1].floor, links);
}

const double* PathEnds::with_exits(std::size_t component, const double* values, double* spare) const {
  if (exits_.empty()) return values;
  std::copy_n(values, n_, spare);
  for (std::size_t j = 0; j < ended_.size(); ++j) spare[ended_[j]] = exits_[(component * ended_.size()) + j];
  return spare;
}

}  // namespace levyfbsde::detail
