#include "hedges/hedges.hpp"

#include <algorithm>
#include <cmath>
#include <iterator>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {

struct JumpRules {
  std::vector<JumpRule> rules;
  SizeGrid size_grid;
};

namespace {

/// Beyond so many, neighbouring steps share a scalar hedge. Its tables of the jumps are large, so the
/// components of a system get fewer each.
std::size_t most_scalar_hedges(const Problem& problem) {
  constexpr std::size_t kMost = 512;
  constexpr std::size_t kFewest = 4;
  constexpr std::size_t kInAll = 2048;  // about 170 MB
  return problem.measures() > 0 ? std::clamp(kInAll / problem.components(), kFewest, kMost) : kMost;
}

JumpRules find_rules(const Model& model, int nodes, int side) {
  const auto powers = static_cast<int>(model.plan.powers);
  const Problem& problem = *model.problem;
  JumpRules found{make_rules(problem, model.level, nodes, powers, model.plan.scalar ? 0 : side), {}};
  if (!model.plan.scalar || found.rules.empty()) return found;
  const bool weighted = problem.equation.integrand.empty();
  const TruncatedMeasure& cut = model.level.measures[0];
  const std::vector<double>& state = problem.stepped().equation.x0;
  const Rows point(3 + state.size(), 1);  // t, the state, the size, and its move
  for (std::size_t i = 0; i < state.size(); ++i) point[1 + i][0] = state[i];
  double* const* moved = point.from(2 + state.size());
  const auto move = [&](double size) {
    point[1 + state.size()][0] = size;
    const bool mapped = !problem.terms.empty() && !problem.jump[0].empty();
    return mapped && problem.terms[0].change->attempt(point.from(), moved, 1) ? moved[0][0] : size;
  };
  found.size_grid = SizeGrid(cut, weighted && problem.gammas() > 0 ? problem.weights[0].get() : nullptr,
                             problem.equation.forward.horizon, model.level.order, move, found.rules[0]);
  add_integrand_nodes(found.rules[0], problem, 0, cut, side);
  return found;
}

}  // namespace

IncrementLayout::IncrementLayout(const Model& model)
    : brownians(model.problem->brownians()),
      measures(model.problem->measures()),
      powers(model.plan.powers),
      shocks(model.level.shocks ? model.problem->dimension() : 0),
      gammas(model.problem->gammas()),
      slopes(model.problem->equation.integrand.size()),
      curved(model.problem->curved_gamma),
      coupled(model.problem->feedback ? model.problem->feedback->coupled() : 0),
      controlled(model.problem->feedback ? model.problem->feedback->controlled() : 0),
      starts{brownians} {
  for (const Measure& measure : model.problem->equation.forward.levy)
    starts.push_back(starts.back() + (powers > 0 && measure.dimension() > 0 ? measure.dimension() : powers));
  if (model.plan.training.hedge != HedgeKind::none) hedges = first_gamma();
}

Hedges::Hedges(ModelPtr given)
    : model(std::move(given)),
      layout(*model),
      cells(model->plan.table_cells(model->paths, model->richness, model->steps())) {
  const Problem& problem = *model->problem;
  const Plan& plan = model->plan;
  const bool tabulated = problem.dimension() == 1;
  implies_gamma_ = plan.valuation.centred || plan.scalar || (!tabulated && plan.regressed == 0);
  const QuadratureSize size = plan.quadrature(model->richness);
  std::vector<double> key{static_cast<double>(size.nodes), static_cast<double>(plan.powers),
                          static_cast<double>(size.side), plan.scalar ? model->level.order : 0.0};
  for (const TruncatedMeasure& cut : model->level.measures)
    key.insert(key.end(), {cut.truncation, static_cast<double>(cut.gaussian)});
  const JumpRules& found =
      problem.jump_rules->get(key, [&] { return find_rules(*model, size.nodes, size.side); });
  rules = found.rules;
  size_grid = found.size_grid;
  constexpr std::size_t kFewSizes = 4;
  on_lattice = tabulated && layout.controlled > 0 &&
               std::ranges::all_of(problem.diffusion, &std::vector<Loading>::empty) &&
               problem.measures() > 0 && model->hamiltonian(true).landings.size() <= kFewSizes;
  if (tabulated) tables.resize(model->slices.size());
  doubtful_.resize(model->slices.size());
  scalar.resize(model->slices.size());
  if (problem.components() == 1) return;
  components = std::vector<Hedges>(problem.components(), *this);
  for (std::size_t i = 0; i < components.size(); ++i) components[i].component = i;
}

HedgesPtr Hedges::complete(ModelPtr model) {
  auto hedges = std::make_shared<Hedges>(std::move(model));
  Evaluator evaluator(*hedges->model, hedges->table_width());
  for (std::size_t k = hedges->model->steps(); k-- > 0;) hedges->finish(k, evaluator);
  return hedges;
}

void Hedges::finish(std::size_t k, Evaluator& evaluator) {
  for (std::size_t i = 0; i < model->problem->components(); ++i) {
    of(i).tabulate(k, evaluator);
    of(i).scalar[k] = of(i).tabulate_hedge(k, evaluator);
  }
}

double Hedges::bytes(const Model& model) {
  if (model.problem->dimension() > 1) return 0;
  const double scalar_node = model.problem->measures() > 0 ? 660 : 48;  // bytes, for some fifty sizes or none
  const auto times = static_cast<double>(model.slices.size());
  const double node = 16 + (8 * static_cast<double>(IncrementLayout(model).mean() + 4));
  const double scalar = model.plan.scalar
                            ? scalar_node * static_cast<double>(std::min(model.slices.size(),
                                                                         most_scalar_hedges(*model.problem)))
                            : 0;
  return static_cast<double>(model.problem->components()) *
         (2 + model.plan.table_cells(model.paths, model.richness, model.steps())) * ((times * node) + scalar);
}

double Hedges::cost(const Model& model) {
  constexpr double kSizeGridCost = 5e6;
  return model.plan.scalar ? kSizeGridCost * model.problem->measures() : 0;
}

std::unique_ptr<Hedge> Hedges::make(const Modes& modes, std::size_t width) const {
  if (modes.hedge == HedgeKind::scalar) return make_scalar_hedge(*this, width);
  if (modes.hedge == HedgeKind::hessian) return make_hessian_hedge(*this, width);
  return modes.hedge == HedgeKind::quadratic ? make_quadratic_hedge(*this, width) : make_linear_hedge(*this);
}

void Hedges::add_implied(std::size_t row, const double* const* functions, std::vector<Term>& terms) const {
  if (implies(row)) return terms.push_back({1, functions[row]});
  for (std::size_t l = 0; row >= layout.first_gamma() && l < layout.powers; ++l) {
    const std::size_t j = row - layout.first_gamma();
    terms.push_back({rules[j].overlaps[l], functions[layout.first_power(j) + l]});
  }
}

void Hedges::derive(Evaluator& evaluator, double* const* rows, bool strict, bool jumps) const {
  const Plan& plan = model->plan;
  double* mean = rows[layout.mean()];
  double* const* gamma = rows + layout.first_gamma();
  if (plan.regressed > 0) {
    evaluator.value(plan.function, mean);
    for (std::size_t i = 0; i < plan.regressed; ++i) evaluator.value(kZ + i, rows[i]);
    return;
  }
  evaluator.load_coefficients(strict);
  for (std::size_t r = 0; r < layout.coupled + layout.controlled; ++r) {
    const FeedbackRule& rule = evaluator.feedback();
    std::copy_n(rule.held()[r], evaluator.size(), rows[layout.first_held() + r]);
    if (r < layout.coupled)
      std::copy_n(rule.multipliers(component != kMixture ? component : 0)[r], evaluator.size(),
                  rows[layout.first_multiplier() + r]);
  }
  evaluator.diffuse(plan.function, mean, rows);
  for (std::size_t i = 0; i < layout.shocks; ++i) evaluator.copy_gradient(i, rows[layout.first_shock() + i]);
  if (!jumps || (plan.scalar && layout.gammas == 0)) return;
  const JumpOutputs out{rows + layout.first_power(0), layout.gammas > 0 ? gamma : nullptr,
                        layout.slopes > 0 ? rows + layout.mean() + 1 : nullptr};
  evaluator.jump(plan.function, mean, rules, out);
  if (layout.curved) evaluator.saturate(mean, rows, rules, out, rows[layout.resolved()]);
}

void Hedges::tabulate(std::size_t k, Evaluator& evaluator) {
  if (tables.empty()) return;
  evaluator.select(component);
  StateTable& table = tables[k] = StateTable(model->slices[k].state, cells);
  const std::vector<double> nodes = table.nodes(model->problem->dynamics.bounds[0]);
  const std::size_t count = layout.functions();
  const Rows rows(count + 1, nodes.size());
  std::ranges::copy(nodes, rows[count]);
  evaluator.visit(k, rows.from(count), nodes.size());
  derive(evaluator, rows.from(), false, true);
  if (layout.slopes > 0) find_doubtful(k, nodes, rows.from(layout.first_gamma()));
  table.set(rows.from(), count, layout.first_control());
}

/// Beside the nodes at which it is not, and beyond all nodes if it reads the state.
void Hedges::find_doubtful(std::size_t k, const std::vector<double>& nodes, const double* const* gamma) {
  std::vector<Interval>& found = doubtful_[k] = {};
  if (std::ranges::any_of(model->problem->equation.integrand,
                          [](const FunctionPtr& f) { return f->reads(1); }))
    found = {{nodes.back(), HUGE_VAL}, {-HUGE_VAL, nodes.front()}};
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    if (std::all_of(gamma, gamma + layout.gammas, [&](const double* row) { return std::isfinite(row[i]); }))
      continue;
    const double lower = i > 0 ? nodes[i - 1] : -HUGE_VAL;
    if (found.empty() || !found.back().holds(lower)) found.push_back({lower, lower});
    found.back().upper = i + 1 < nodes.size() ? nodes[i + 1] : HUGE_VAL;
  }
}

void Hedges::require_defined(std::size_t k, const double* x, std::size_t n) const {
  if (doubtful_[k].empty()) return;
  const auto [least, greatest] = extremes(x, n);
  std::vector<double> states;
  for (const Interval& range : doubtful_[k]) {
    if (range.lower <= greatest && least <= range.upper)
      std::copy_if(x, x + n, std::back_inserter(states), [&](double state) { return range.holds(state); });
  }
  if (states.empty()) return;
  const Rows rows(layout.functions() + 1, states.size());
  std::ranges::copy(states, rows[layout.functions()]);
  Evaluator evaluator(*model, states.size(), component);
  evaluator.visit(k, rows.from(layout.functions()), states.size());
  derive(evaluator, rows.from(), true, true);
}

std::shared_ptr<const ScalarHedge> Hedges::tabulate_hedge(std::size_t k, Evaluator& evaluator) const {
  if (!model->plan.scalar) return nullptr;
  const std::size_t steps = model->steps();
  const bool alike = model->continuous(k + 1) || model->problem->components() > 1;
  if (k < steps && alike && (steps - 1 - k) % ceil_div(steps, most_scalar_hedges(*model->problem)) != 0)
    return scalar[k + 1];
  evaluator.select(component);
  return std::make_shared<ScalarHedge>(*model, k, rules, size_grid, StateTable(model->slices[k].state, cells),
                                       evaluator);
}

bool Hedges::needs_slopes(Detail detail) const {
  return detail != Detail::driver || model->problem->reads_z() || model->problem->reads_gamma() ||
         model->problem->feedback;
}

void Hedges::evaluate(std::size_t k, Evaluator& evaluator, double* const* rows, std::size_t n, Detail detail,
                      bool value) const {
  if (derives(detail))
    return derive(evaluator, rows, true, detail != Detail::driver || model->problem->reads_gamma());
  if (needs_slopes(detail)) tables[k].look_up(evaluator.inputs()[1], rows, n);
  for (std::size_t r = 0; on_lattice && r < layout.controlled; ++r)
    std::copy_n(evaluator.feedback().held()[layout.coupled + r], n, rows[layout.first_control() + r]);
  if (layout.controlled > 0)
    model->problem->feedback->admit(rows + layout.first_control(), model->slices[k].scales.limits, n);
  if (value && detail != Detail::hedges) evaluator.value(model->plan.function, rows[layout.mean()]);
}

}  // namespace levyfbsde::detail
