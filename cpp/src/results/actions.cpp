#include "results/actions.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "model/evaluator.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

std::vector<int> actions(const Model& model, std::size_t k, bool before_events, bool projected,
                         std::span<const double> x, std::span<const int> components, const Control& control) {
  const std::size_t d = model.problem->dimension();
  const std::size_t count = model.problem->components();
  const std::size_t paths = components.size();
  require(k <= model.steps() && x.size() == d * paths &&
              std::ranges::all_of(components, [&](int i) { return i >= 0 && std::cmp_less(i, count); }),
          "the time, states and components of an action do not fit together");
  std::vector<int> next(paths, kNoAction);
  if (paths == 0 || !(before_events ? model.exercise_before : model.exercise)[k]) return next;
  const Tiling tiling = model.problem->tiling.limited_to(paths);
  PerWorker<Evaluator> evaluators(control);
  parallel_for(control, tiling.count(paths), [&](std::size_t index, int worker) {
    Evaluator& evaluator = evaluators.get(worker, model, tiling.tile);
    const auto [first, n] = tiling.at(index, 0, paths);
    const Rows rows(d + count + 1, n);  // x, y and the largest slope so far
    for (std::size_t i = 0; i < d; ++i) std::copy_n(&x[(i * paths) + first], n, rows[i]);
    if (before_events) {
      evaluator.solutions_before(k, rows.from(), n, rows.from(d), false);
    } else {
      evaluator.visit(k, rows.from(), n);
      projected ? evaluator.values(kValue, rows.from(d)) : evaluator.going_on(rows.from(d));
    }
    const auto [alive, links] = evaluator.decide(rows.from(d), model.slices[k].floor, true).slopes;
    for (std::size_t p = 0; p < n; ++p) {
      if (alive[components[first + p]][p] == 0) next[first + p] = kNoComponent;
    }
    double* largest = rows[d + count];
    for (const auto [result, argument, slope] : links) {
      for (std::size_t p = 0; p < n; ++p) {
        if (std::cmp_not_equal(components[first + p], result) || std::abs(slope[p]) <= largest[p]) continue;
        largest[p] = std::abs(slope[p]);
        next[first + p] = static_cast<int>(argument);
      }
    }
  });
  return next;
}

}  // namespace levyfbsde::detail
