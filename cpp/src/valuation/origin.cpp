#include "valuation/origin.hpp"

#include <algorithm>

#include "backward/backward_step.hpp"

namespace levyfbsde::detail {

Origin::Origin(const Hedges& hedges) {
  const Model& model = *hedges.model;
  const IncrementLayout& layout = hedges.layout;
  const Rows x(model.problem->dimension(), 1);
  const Start start = model.problem->start();
  for (std::size_t i = 0; i < x.size(); ++i) x[i][0] = start.x[i];
  BackwardStep backward(hedges, 1);
  backward.visit(0, x.from(), 1, true);
  if (!model.centred()) backward.apply_driver(BackwardStep::Slopes::in_y);
  fitted.push_back(model.centred() ? backward.mean()[0] : backward.y()[0]);
  base = fitted;
  for (std::size_t i = 0; i < layout.brownians; ++i) {
    fitted.push_back(backward[i][0]);
    base.push_back(layout.hedges > 0 ? fitted.back() : 0);
  }
  for (std::size_t j = 0; j < layout.gammas; ++j) {
    fitted.push_back(backward[layout.first_gamma() + j][0]);
    double hedged = 0;
    for (std::size_t l = 0; l < layout.powers && !model.centred(); ++l)
      hedged += hedges.rules[j].overlaps[l] * backward[layout.first_power(j) + l][0];
    base.push_back(model.centred() || model.scalar() ? fitted.back() : hedged);
  }
  backward.evaluator.value(Slice::kValue, backward.y());
  surface = backward.y()[0];
  if (start.outside) {
    std::ranges::fill(base, 0);
    backward.evaluator.outside.put_boundary(backward.evaluator.inputs(), base.data(), 1);
    fitted = base;
    surface = base[0];
    return;
  }
  for (const bool before : {false, true}) {
    if (!(before ? model.exercise_before : model.exercise)[0]) continue;
    for (std::size_t i = 0; before && i < x.size(); ++i) x[i][0] = model.problem->equation.forward.x0[i];
    backward.evaluator.obstacle(backward.y());
    reward = std::max(reward, backward.y()[0]);
  }
}

}  // namespace levyfbsde::detail
