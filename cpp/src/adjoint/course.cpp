#include "adjoint/course.hpp"

#include <algorithm>

#include "forward/steps/ensemble.hpp"
#include "forward/verbs/simulation.hpp"
#include "kernels/row_math.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

bool reads_any(const std::optional<Lifted>& driver, int first, int count) {
  return driver && std::ranges::any_of(iota(count, first), [&](int i) { return driver->function->reads(i); });
}

void Course::extrapolate(const Stage& step) {
  Pass coarse{-1, {}};
  for (const Visit& visit : passes[0].visits) {
    if (visit.node % 2 == 0) {
      coarse.visits.push_back(visit);
      continue;
    }
    require(visit.stage == &step, "an extrapolation needs an even number of steps between any two dates");
    coarse.visits.back().length += visit.length;
    coarse.visits.back().steps = 2;
  }
  passes[0].weight = 2;
  passes.push_back(std::move(coarse));
}

CourseRecord::CourseRecord(const Dynamics& dynamics, const Stages& stages, const Course& course,
                           Ensemble& ensemble, std::size_t l, CourseRecord* finest, std::size_t width)
    : states((course.states.back() + 1) * stages.shape.dimension, width),
      noise(course.noise_of(course.level.steps(), course.passes.size()) * stages.shape.noises, width),
      fits((std::ranges::count(course.fitted, true) * stages.shape.of_fit()) + 1, width),
      jumps(course.level.measures.size()),
      dynamics_(dynamics),
      stages_(stages),
      course_(course),
      stepper_(ensemble.stepper(l)),
      sums_(dynamics, course.level,
            finest != nullptr && truncations_of(course.level) != truncations_of(finest->course_.level),
            width) {
  const auto weighs = [](const Visit& visit) { return visit.stage->forward != nullptr; };
  const int values = stages.shape.values;
  weights = Rows(std::ranges::count_if(course.passes[0].visits, weighs) * values, width);
  ensemble.listen(sums_);
  if (std::ranges::any_of(stages.problem.measures, [](const auto& one) { return one.has_value(); }))
    ensemble.listen(*this);
  if (!course.fit) return;
  const auto read = [&](Quantity quantity) {
    surfaces_.emplace_back(course.fit->model, std::vector<double>(), quantity);
  };
  evaluator_.emplace(*course.fit->model, width);
  read(Quantity::continuation);
  if (stages.gammas > 0 || reads_any(stages.problem.driver, 1 + stages.shape.dimension + values,
                                     values * stages.equation.brownians))
    read(Quantity::z);
  if (stages.gammas == 0) return;
  read(Quantity::gamma);
  increments_.emplace(*course.fit, ensemble, l,
                      finest != nullptr && finest->increments_ ? &*finest->increments_ : nullptr, width, true,
                      false);
}

void CourseRecord::on_jumps(std::size_t channel, const Jumps& offered) {
  for (std::size_t i = 0; i < offered.count; ++i) {
    const int j = dynamics_.blocks[channel].measures[offered.source[i]];
    const bool kept = offered.level == nullptr || offered.level[i] <= course_.level.measures[j].truncation;
    if (!stages_.problem.measures[j] || !kept || offered.size[i] == 0) continue;
    jumps[j].paths.push_back(offered.path[i]);
    jumps[j].sizes.push_back(offered.size[i]);
  }
}

void CourseRecord::read_noise(std::size_t step, std::size_t n) {
  const double length = course_.level.grid[step + 1] - course_.level.grid[step];
  double* const* rows = noise.from(step * stages_.shape.noises);
  for (std::size_t j = 0; j < sums_.size(); ++j) sums_.read(j, length, rows[j], n);
  for (std::size_t j = 0; j < stages_.problem.changes.size(); ++j) {  // which leaves the stand-in
    double* row = rows[stages_.equation.brownians + j];
    combine(row, n, {{1, row}}, length * course_.level.measures[j].series->compensator());
    const JumpList& list = jumps[j];
    for (std::size_t i = list.starts[step]; i < list.paths.size(); ++i) row[list.paths[i]] -= list.sizes[i];
  }
  if (increments_) increments_->finish();
  for (int j = 0; increments_ && j < stages_.gammas; ++j)
    std::copy_n((*increments_)[course_.fit->layout.first_gamma() + j], n, rows[sums_.size() + j]);
  const int count = step % 2 == 1 && course_.passes.size() > 1 ? stages_.shape.noises : 0;
  for (int j = 0; j < count; ++j)
    combine(noise[(course_.noise_of(step, 2) * count) + j], n, {{1, rows[j]}, {1, rows[j - count]}});
}

void CourseRecord::arrive(std::size_t k, std::size_t n) {
  const Times& grid = course_.level.grid;
  const std::size_t d = stages_.shape.dimension;
  double* const* x = states.from(course_.states[k] * d);
  const bool moved = course_.states[k] > (k > 0 ? course_.states[k - 1] + 1 : 0);
  const double* const* before = stepper_.before_events();
  for (std::size_t i = 0; i < d; ++i) {
    std::copy_n(stepper_.x()[i], n, x[i]);
    if (moved) std::copy_n(before != nullptr ? before[i] : x[i], n, (x - d)[i]);
  }
  if (k > 0) read_noise(k - 1, n);
  sums_.start(n);
  if (increments_ && k + 1 < grid.size()) increments_->begin(grid[k + 1] - grid[k], n);
  for (JumpList& list : jumps) {
    if (k == 0) list.paths.clear(), list.sizes.clear(), list.starts.clear();
    list.starts.push_back(list.paths.size());
  }
  if (k == 0) fitted_ = 0;
  if (!course_.fitted[k] || !evaluator_) return;
  double* const* out = fits.from(fitted_++ * stages_.shape.of_fit());
  double* const* control = out + stages_.shape.fits;
  evaluator_->visit(k, x, n);
  for (const Surface& surface : surfaces_) {
    surface.at_node(k, *evaluator_, out, n);
    out += surface.rows();
  }
  for (int r = 0; r < stages_.shape.controls; ++r) {
    std::copy_n(evaluator_->feedback().held()[r], n, control[r]);
    std::copy_n(control[r], n, stepper_.x()[d + r]);
  }
}

}  // namespace levyfbsde::detail
