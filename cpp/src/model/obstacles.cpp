#include "model/obstacles.hpp"

#include <algorithm>
#include <cmath>

#include "functions/checked.hpp"
#include "functions/graph.hpp"
#include "kernels/decision.hpp"
#include "kernels/row_math.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

/// Whether no point makes an output read more than one of the inputs from `first` on.
bool selects_an_input(const FunctionPtr& function, int first) {
  constexpr int kNone = -1;
  constexpr int kAnyOne = -2;
  if (!function || function->inputs() <= first + 1) return true;
  const Graph* graph = function->graph();
  if (graph == nullptr) return false;
  const std::vector<int> uses = graph->uses(graph->outputs);
  std::vector<int> read(graph->size(), kNone);
  for (int i = first; i < graph->inputs(); ++i) read[i] = i;
  for (int i = graph->inputs(); i < graph->size(); ++i) {
    const Node& node = (*graph)[i];
    if (uses[i] == 0 || node.op == Op::less || node.op == Op::less_equal) continue;
    const bool chooses = node.op == Op::minimum || node.op == Op::maximum || node.op == Op::select;
    for (int j = node.op == Op::select ? 1 : 0; j < node.arity(); ++j) {
      const int own = read[node.operand(j)];
      if (own == kNone || (own == read[i] && own != kAnyOne)) continue;
      if (read[i] != kNone && !chooses) return false;
      read[i] = read[i] == kNone ? own : kAnyOne;
    }
  }
  return true;
}

}  // namespace

Obstacles::Obstacles(const BackwardEquation& equation) : lower(equation.obstacle), upper(equation.ceiling) {
  const int first = 1 + equation.forward.dimension();
  if (lower) lower_slopes = jacobian(lower, first);
  if (upper) upper_slopes = jacobian(upper, first);
  stops = equation.components() == 1 && !upper && lower_slopes.places.empty();
  selects = selects_an_input(lower, first) && selects_an_input(upper, first);
}

void Decider::evaluate(const Function& function, Rows& rows, double forbidden, std::size_t n) {
  if (std::cmp_less(rows.size(), function.outputs())) rows = Rows(function.outputs(), width_);
  function.evaluate(arguments_.data(), rows.from(), n);
  for (std::size_t i = 0; i < count_; ++i) {
    for (std::size_t p = first_not_finite(rows[i], n); p < n; ++p) {
      if (!std::isnan(rows[i][p]) && rows[i][p] != forbidden) continue;
      const std::string name = count_ > 1 ? text(function.name(), "[", i, "]") : function.name();
      report_not_finite(name, rows[i][p], arguments_[0][p], arguments_.data() + 1, dimension_, p,
                        std::isnan(rows[i][p]) ? "" : text(" (to allow no action, give ", -forbidden, ")"));
    }
  }
}

/// A component's slopes count where its action is `taken`. They are those from `next` on.
void Decider::add_links(const Jacobian& slopes, const Rows& rows, std::size_t component, std::size_t& next,
                        const double* taken, std::size_t n) {
  for (; next < slopes.places.size() && slopes.places[next].first == component; ++next) {
    double* row = rows[count_ + next];
    combine(row, n, {{1, row, taken}});
    links_.push_back({component, slopes.places[next].second, row});
  }
}

Decision Decider::apply(const double* const* inputs, double* const* y, std::size_t n, double floor,
                        bool links) {
  const auto& [lower, upper, lower_slopes, upper_slopes, stops, selects] = obstacles_;
  count_ = (lower ? lower : upper)->outputs();
  if (own_.size() == 0) own_ = Rows(count_ + 2, width_);
  arguments_.assign(inputs, inputs + 1 + dimension_);
  arguments_.insert(arguments_.end(), y, y + count_);
  if (lower) evaluate(links ? *lower_slopes.function : *lower, lower_, HUGE_VAL, n);
  if (upper) evaluate(links ? *upper_slopes.function : *upper, upper_, -HUGE_VAL, n);
  links_.clear();
  double* raised = own_[count_];
  double* lowered = own_[count_ + 1];
  for (std::size_t i = 0, next_lower = 0, next_upper = 0; i < count_; ++i) {
    double* alive = own_[i];
    if (lower) {
      kernels<DecisionKernels>().stop(lower_[i], floor, stops, y[i], alive, n);
    } else {
      fill(alive, n, 1);
    }
    if (links && !stops) combine(raised, n, {{-1, alive}}, 1);
    for (std::size_t p = 0; upper && p < n; ++p) {
      constexpr double kRounding = 1e-12;
      const double most = upper_[i][p];
      if (lower && lower_[i][p] - most > kRounding * std::abs(most)) {
        require(false, "ceiling must not lie below obstacle, but it is ", most, " against ", lower_[i][p],
                count_ > 1 ? text(" in component ", i) : "", " at t = ", inputs[0][p],
                ", x = ", describe(inputs + 1, dimension_, p));
      }
      lowered[p] = most < y[i][p] ? 1 : 0;
      if (most < y[i][p]) y[i][p] = most, alive[p] = raised[p] = 0;
    }
    if (!links) continue;
    add_links(lower_slopes, lower_, i, next_lower, raised, n);
    add_links(upper_slopes, upper_, i, next_upper, lowered, n);
  }
  return {lower ? lower_.from() : nullptr, {own_.from(), links_}};
}

}  // namespace levyfbsde::detail
