#include "backward/slice_reader.hpp"

#include "driver/kernels.hpp"
#include "kernels/row_math.hpp"
#include "paper/euler_schemes.hpp"

namespace levyfbsde::detail {
namespace {

std::unique_ptr<Integrator> make_integrator(const Problem& problem, Scheme scheme, std::size_t width) {
  if (!problem.equation.driver || scheme == Scheme::multistep)
    return std::make_unique<Integrator>(problem, width);
  if (scheme == Scheme::implicit_euler) return std::make_unique<ImplicitEuler>(problem, width);
  return std::make_unique<ExplicitEuler>(problem, width);
}

}  // namespace

SliceReader::SliceReader(const Hedges& hedges, const Modes& modes, std::size_t width)
    : evaluator(*hedges.model, width),
      driver(*hedges.model->problem, width),
      integrator(make_integrator(*hedges.model->problem, modes.scheme, width)),
      policy(make_policy(*hedges.model, modes, width)),
      hedges_(hedges),
      model_(*hedges.model),
      modes_(modes),
      rows_(hedges.layout.functions(), width),
      own_(kOwnRows, width) {}

SliceValues SliceReader::read(std::size_t k, std::size_t slice, const double* const* x, std::size_t n,
                              Detail detail) {
  const IncrementLayout& layout = hedges_.layout;
  evaluator.visit(slice, x, n);
  if (policy->reads_fit()) hedges_.evaluate(slice, evaluator, rows_.from(), n, detail);
  return {k,
          slice,
          {n, slice == k ? evaluator.inputs()[0] : own_[kTime], x, rows_[layout.mean()], rows_.from(),
           rows_.from(layout.first_gamma()), model_.plan.drift_bound(modes_, model_.level.grid, k)},
          rows_.from()};
}

SliceValues SliceReader::visit(std::size_t k, const double* const* x, std::size_t n, Detail detail) {
  return read(k, k, x, n, detail);
}

SliceValues SliceReader::visit_later(std::size_t k, const double* const* x, std::size_t n) {
  fill(own_[kTime], n, model_.level.grid[k]);
  return read(k, k + 1, x, n, Detail::hedges);
}

/// Order 2 is Strang's splitting. Where Z and Γ jump at the end of the step, that reads those of its start,
/// which a fit does not have yet.
double late_share(const Model& model, const Modes& modes, std::size_t k) {
  return modes.order == 2 && (!modes.training || model.continuous(k + 1)) ? 0.5 : 0;
}

Flow SliceReader::flow_early(std::size_t k, const Tangent& tangent, const double* from) {
  return integrator->follow(tangent, (1 - late_share(model_, modes_, k)) * model_.step(k), from,
                            policy->drift_in_driver());
}

Flow SliceReader::flow_late(std::size_t k, const Tangent& tangent, const double* from) {
  return integrator->follow(tangent, late_share(model_, modes_, k) * model_.step(k), from,
                            policy->drift_in_driver());
}

const double* SliceReader::going_on(const SliceValues& values, const Flow& early) const {
  return modes_.centred ? values.at.y : early.y;
}

Decision SliceReader::stop(std::size_t k, double* y, std::size_t n) {
  evaluator.obstacle(own_[kReward]);
  kernels<DriverKernels>().stop(own_[kReward], model_.slices[k].floor, y, own_[kAlive], n);
  return {own_[kReward], own_[kAlive]};
}

}  // namespace levyfbsde::detail
