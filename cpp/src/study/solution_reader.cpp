#include "study/solution_reader.hpp"

#include <algorithm>
#include <utility>

#include "functions/checked.hpp"
#include "kernels/row_math.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

SolutionFunctions::SolutionFunctions(ModelPtr given, FunctionPtr known)
    : model(std::move(given)),
      exact(std::move(known)),
      surfaces{Surface(model, {}, Quantity::y), Surface(model, {}, Quantity::z),
               Surface(model, {}, Quantity::gamma)} {
  if (!exact) return;
  const Problem& problem = *model->problem;
  require(exact->inputs() == 1 + problem.dimension() &&
              exact->outputs() == 1 + problem.brownians() + problem.measures(),
          "exact must take (t, x) and give y, z and gamma");
}

SolutionReader::SolutionReader(const SolutionFunctions& candidate, std::size_t width)
    : candidate_(candidate),
      problem_(*candidate.model->problem),
      worker_(*candidate.model, std::max({1, problem_.brownians(), problem_.gammas()}), width),
      values_(1 + problem_.brownians() + problem_.measures(), width) {}

void SolutionReader::read(double t, const double* times, const double* const* x, std::size_t n,
                          bool controls) {
  if (times != nullptr) {
    std::copy_n(times, n, worker_.inputs[0]);
  } else {
    fill(worker_.inputs[0], n, t);
  }
  for (int i = 0; i < problem_.dimension(); ++i) std::copy_n(x[i], n, worker_.inputs[1 + i]);
  if (candidate_.exact && t < problem_.equation.forward.horizon) return read_exact(t, n, controls);
  double* const* out = values_.from();
  for (const Surface& surface : std::span(candidate_.surfaces).first(controls ? 3 : 1)) {
    if (surface.rows() == 0) continue;
    const double* const* rows = surface.within_step(surface.step_of(t), worker_, n);
    for (std::size_t i = 0; i < surface.rows(); ++i) std::copy_n(rows[i], n, *out++);
  }
}

void SolutionReader::read_exact(double t, std::size_t n, bool controls) {
  candidate_.exact->evaluate(worker_.inputs.from(), values_.from(), n);
  const int used = controls ? 1 + problem_.brownians() + problem_.gammas() : 1;
  for (int i = 0; i < used; ++i) {
    if (const std::size_t p = first_not_finite(values_[i], n); p < n) {
      report_not_finite("exact", values_[i][p], t, worker_.inputs.from(1), problem_.dimension(), p);
    }
  }
}

LastNodes::LastNodes(const Dynamics& dynamics, const Level& level, const Level& reference, std::size_t width)
    : dynamics_(dynamics),
      level_(level),
      thins_(!level.measures.empty() && level.measures[0].truncation < reference.measures[0].truncation),
      times_(1, width) {}

void LastNodes::reset(double t, std::size_t n) { fill(times_[0], n, t); }

void LastNodes::on_round(std::size_t channel, const Round& round) {
  if (!level_.adapted) return;
  const std::vector<int>& measures = dynamics_.blocks[channel].measures;
  const Jumps& jumps = round.jumps;
  for (std::size_t j = 0; j < jumps.count; ++j) {
    if (thins_ && jumps.level[j] > level_.measures[measures[jumps.source[j]]].truncation) continue;
    double& time = times_[0][jumps.path[j]];
    time = std::max(time, round.end - round.left_after[j]);
  }
}

}  // namespace levyfbsde::detail
