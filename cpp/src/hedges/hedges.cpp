#include "hedges/hedges.hpp"

#include <algorithm>
#include <utility>

namespace levyfbsde::detail {

struct JumpRules {
  std::vector<JumpRule> rules;
  SizeGrid size_grid;
};

namespace {

// Beyond so many, neighbouring steps share a scalar hedge.
constexpr std::size_t kMostScalarHedges = 512;

int table_cells(const Model& model) {
  return model.paths <= (model.centred() ? 4096 : 8192)
             ? 63
             : (model.paths <= (model.centred() ? 30'000 : 100'000) ? 127 : 255);
}

std::size_t jump_powers(const Model& model) {
  if (model.direct()) return std::min(model.regressed_hedges(), 1);
  return model.scalar() ? 1 : (model.problem->measures() <= 4 ? 3 : 2);
}

JumpRules find_rules(const Model& model, int nodes, int powers, int side) {
  const Problem& problem = *model.problem;
  JumpRules found{make_rules(problem, model.level, nodes, powers, model.scalar() ? 0 : side), {}};
  if (!model.scalar() || found.rules.empty()) return found;
  const bool weighted = problem.equation.integrand.empty();
  const TruncatedMeasure& cut = model.level.measures[0];
  found.size_grid = SizeGrid(cut, weighted && problem.gammas() > 0 ? problem.weights[0].get() : nullptr,
                             problem.equation.forward.horizon, model.level.order, found.rules[0]);
  if (!weighted) add_integrand_nodes(found.rules[0], problem.equation.forward.levy[0], cut, side);
  return found;
}

}  // namespace

IncrementLayout::IncrementLayout(const Model& model)
    : brownians(model.problem->brownians()),
      measures(model.problem->measures()),
      powers(jump_powers(model)),
      shocks(model.level.shocks ? model.problem->dimension() : 0),
      gammas(model.problem->gammas()),
      slopes(model.problem->equation.integrand.size()),
      starts{brownians} {
  for (const Measure& measure : model.problem->equation.forward.levy)
    starts.push_back(starts.back() + (powers > 0 && measure.dimension() > 0 ? measure.dimension() : powers));
  if (model.scheme == Scheme::multistep) hedges = first_gamma();
}

Hedges::Hedges(ModelPtr given)
    : model(std::move(given)),
      function(model->centred() ? Slice::kValue : Slice::kMean),
      layout(*model),
      cells(table_cells(*model)) {
  const Problem& problem = *model->problem;
  const bool tabulated = problem.dimension() == 1;
  const bool weighted = problem.equation.integrand.empty();
  const auto powers = static_cast<int>(layout.powers);
  // A table pays for each node only once. Elsewhere there is a node for each power, and Γ is what the hedges
  // imply. The valuation of a centred model does not correct the quadrature of Γ, which needs more.
  const int finer = std::max(1, 2 + model->richness);
  const int more = model->centred() && problem.reads_gamma() && weighted ? finer : 0;
  const int nodes = tabulated && powers > 0 ? 8 + (2 * more) : std::max(powers, 1) + more;
  const int side = tabulated ? 8 + (4 * finer) : 1 + finer;
  std::vector<double> key{static_cast<double>(nodes), static_cast<double>(powers), static_cast<double>(side),
                          static_cast<double>(model->scalar() ? model->level.order : 0)};
  for (const TruncatedMeasure& cut : model->level.measures)
    key.insert(key.end(), {cut.truncation, static_cast<double>(cut.gaussian)});
  const JumpRules& found =
      problem.jump_rules->get(key, [&] { return find_rules(*model, nodes, powers, side); });
  rules = found.rules;
  size_grid = found.size_grid;
  if (tabulated) tables.resize(model->slices.size());
  if (model->scalar()) scalar.resize(model->slices.size());
}

HedgesPtr Hedges::complete(ModelPtr model) {
  auto hedges = std::make_shared<Hedges>(std::move(model));
  Evaluator evaluator(*hedges->model, hedges->table_width());
  for (std::size_t k = hedges->model->steps(); k-- > 0;) {
    hedges->tabulate(k, evaluator);
    hedges->tabulate_hedge(k, evaluator);
  }
  return hedges;
}

double Hedges::bytes(const Model& model) {
  if (model.problem->dimension() > 1) return 0;
  constexpr double kScalarNode = 460;
  const auto times = static_cast<double>(model.slices.size());
  const double node = 16 + (8 * static_cast<double>(IncrementLayout(model).mean() + 4));
  const double scalar = model.scalar() ? kScalarNode * std::min<double>(times, kMostScalarHedges) : 0;
  return (2 + table_cells(model)) * ((times * node) + scalar);
}

double Hedges::weight(std::size_t row) const {
  if (row < layout.brownians || row >= layout.first_gamma()) return 1;
  const JumpRule& rule = rules[row - layout.brownians];
  return rule.variance > 0 ? rule.scale * rule.scale / rule.variance : 0;
}

void Hedges::derive(Evaluator& evaluator, double* const* rows, bool strict) const {
  double* mean = rows[layout.mean()];
  double* const* gamma = rows + layout.first_gamma();
  if (model->direct()) {
    evaluator.value(Slice::kMean, mean);
    for (std::size_t i = 0; i < layout.mean(); ++i) evaluator.value(Slice::kZ + i, rows[i]);
    return;
  }
  evaluator.load_coefficients(strict);
  evaluator.diffuse(function, mean, rows);
  for (std::size_t i = 0; i < layout.shocks; ++i) evaluator.copy_gradient(i, rows[layout.first_shock() + i]);
  if (model->scalar() && layout.gammas == 0) return;
  evaluator.jump(function, mean, rules,
                 {rows + layout.first_power(0), layout.gammas > 0 ? gamma : nullptr,
                  layout.slopes > 0 ? rows + layout.mean() + 1 : nullptr});
}

void Hedges::tabulate(std::size_t k, Evaluator& evaluator) {
  if (tables.empty()) return;
  Table& table = tables[k] = Table(model->slices[k].state, cells);
  const std::vector<double> nodes = table.nodes(model->problem->dynamics.bounds[0]);
  const std::size_t count = layout.functions();
  const Rows rows(count + 1, nodes.size());
  std::ranges::copy(nodes, rows[count]);
  evaluator.visit(k, rows.from(count), nodes.size());
  derive(evaluator, rows.from(), false);
  table.set(rows.from(), count, count);
}

void Hedges::tabulate_hedge(std::size_t k, Evaluator& evaluator) {
  if (scalar.empty()) return;
  const std::size_t steps = model->steps();
  const bool shares =
      k < steps && model->continuous(k + 1) && (steps - 1 - k) % ceil_div(steps, kMostScalarHedges) != 0;
  scalar[k] = shares ? scalar[k + 1]
                     : std::make_shared<ScalarHedge>(*model, k, rules, size_grid,
                                                     Table(model->slices[k].state, cells), evaluator);
}

void Hedges::evaluate(std::size_t k, Evaluator& evaluator, double* const* rows, std::size_t n,
                      bool exact_mean) const {
  if (!model->tilt.empty()) {
    for (std::size_t i = 0; i < layout.functions(); ++i) std::fill_n(rows[i], n, 0);
    return;
  }
  if (tables.empty()) return derive(evaluator, rows, true);
  tables[k].look_up(evaluator.inputs()[1], rows, n);
  if (exact_mean) evaluator.value(function, rows[layout.mean()]);
}

}  // namespace levyfbsde::detail
