#include "backward/slice_reader.hpp"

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
    : evaluator(*hedges.model, width, hedges.component),
      driver(hedges.problem(), width),
      integrator(make_integrator(hedges.problem(), modes.scheme, width)),
      policy(make_policy(*hedges.model, modes, width)),
      hedges_(hedges),
      model_(*hedges.model),
      modes_(modes),
      rows_(hedges.layout.functions(), width),
      time_(1, width),
      controls_(hedges.layout.controlled, width) {
  const IncrementLayout& layout = hedges.layout;
  held_.assign(rows_.from(layout.first_held()), rows_.from(layout.first_control()));
  held_.insert(held_.end(), controls_.from(), controls_.from(controls_.size()));
  held_.insert(held_.end(), rows_.from(layout.first_multiplier()), rows_.from(layout.first_held()));
}

SliceValues SliceReader::read(std::size_t k, std::size_t slice, const double* const* x, std::size_t n,
                              Detail detail, bool value) {
  const IncrementLayout& layout = hedges_.layout;
  if (policy->reads_fit()) hedges_.evaluate(slice, evaluator, rows_.from(), n, detail, value);
  for (std::size_t r = 0; r < controls_.size(); ++r) {
    combine(controls_[r], n, {{1, rows_[layout.first_control() + r]}},
            -model_.problem->feedback->reference[layout.coupled + r]);
  }
  return {k,
          slice,
          {n, slice == k ? evaluator.inputs()[0] : time_[0], x, rows_[layout.mean()], rows_.from(),
           rows_.from(layout.first_gamma()), model_.plan.drift_bound(modes_, model_.level.grid, k),
           others.empty() ? nullptr : others.data(), held_.data()},
          rows_.from()};
}

SliceValues SliceReader::visit(std::size_t k, const double* const* x, std::size_t n, Detail detail) {
  evaluator.visit(k, x, n);
  return read(k, k, x, n, detail);
}

SliceValues SliceReader::visit_later(std::size_t k, const double* const* x, std::size_t n) {
  fill(time_[0], n, model_.level.grid[k]);
  evaluator.visit(k + 1, x, n);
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

SliceReaders::SliceReaders(const Hedges& hedges, const Modes& modes, std::size_t width) {
  const Problem& problem = *hedges.model->problem;
  for (std::size_t i = 0; i < problem.components(); ++i) readers_.emplace_back(hedges.of(i), modes, width);
  for (std::size_t i = 0; i < problem.components(); ++i) {
    means_.push_back(readers_[i].rows_[hedges.layout.mean()]);
    if (i > 0) readers_[i].evaluator.share_feedback(readers_[0].evaluator);
    for (const auto [other, entry] : problem.component(i).couplings)
      readers_[i].others.push_back(readers_[other].argument(entry));
  }
}

const std::vector<SliceValues>& SliceReaders::visit(std::size_t k, const double* const* x, std::size_t n,
                                                    Detail detail) {
  values_.clear();
  SliceReader& first = readers_[0];
  if (size() == 1 || first.hedges_.derives(detail)) {
    for (SliceReader& reader : readers_) values_.push_back(reader.visit(k, x, n, detail));
    return values_;
  }
  // The components share the features, and the search for the splines' cells.
  first.evaluator.visit(k, x, n);
  for (SliceReader& reader : readers_) {
    reader.evaluator.visit_with(first.evaluator);
    values_.push_back(reader.read(k, k, x, n, detail, false));
  }
  if (detail != Detail::hedges) first.evaluator.values(first.model_.plan.function, means_.data());
  return values_;
}

}  // namespace levyfbsde::detail
