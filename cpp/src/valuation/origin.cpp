#include "valuation/origin.hpp"

#include <algorithm>

#include "backward/slice_reader.hpp"
#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

Origin::Origin(const Hedges& hedges) {
  const Model& model = *hedges.model;
  const IncrementLayout& layout = hedges.layout;
  const Start start = model.problem->start();
  const Rows rows(start.x.size() + 1, 1);
  double* out = rows[start.x.size()];
  for (std::size_t i = 0; i < start.x.size(); ++i) rows[i][0] = start.x[i];
  SliceReader reader(hedges, model.plan.valuation, 1);
  Evaluator& evaluator = reader.evaluator;
  if (start.outside) {
    base.resize(1 + layout.brownians + layout.gammas);
    evaluator.visit(0, rows.from(), 1);
    evaluator.outside.put_boundary(evaluator.inputs(), base.data(), 1);
    fitted = base;
    surface = base[0];
    return;
  }
  const SliceValues values = reader.visit(0, rows.from(), 1, Detail::exact);
  const Flow early = reader.flow_early(0, reader.driver.linearise(values.at, Slopes::in_y), values.at.y);
  base = fitted = {reader.going_on(values, early)[0]};
  for (std::size_t i = 0; i < layout.brownians + layout.gammas; ++i) {
    std::vector<Term> implied;
    hedges.add_implied(layout.argument(i), values.functions, implied);
    combine(out, 1, implied);
    base.push_back(out[0]);
    fitted.push_back(values.functions[layout.argument(i)][0]);
  }
  evaluator.value(kValue, out);
  surface = out[0];
  for (const bool before : {false, true}) {
    if (!(before ? model.exercise_before : model.exercise)[0]) continue;
    for (std::size_t i = 0; before && i < start.x.size(); ++i)
      rows[i][0] = model.problem->equation.forward.x0[i];
    evaluator.obstacle(out);
    reward = std::max(reward, out[0]);
  }
}

}  // namespace levyfbsde::detail
