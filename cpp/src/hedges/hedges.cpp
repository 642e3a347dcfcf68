#include "hedges/hedges.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "kernels/row_math.hpp"

namespace levyfbsde::detail {
namespace {

/// Central differences that reach at least `widths` to each side, as far as there are nodes.
void differentiate(const std::vector<double>& x, const double* values, const double* widths, double* out) {
  for (std::size_t i = 0; i < x.size(); ++i) {
    const double width = std::isfinite(widths[i]) ? widths[i] : 0;
    const auto place = [&](auto bound) { return static_cast<std::size_t>(bound - x.begin()); };
    const std::size_t left = std::max<std::size_t>(place(std::ranges::lower_bound(x, x[i] - width)), 1) - 1;
    const std::size_t right = std::min(place(std::ranges::upper_bound(x, x[i] + width)), x.size() - 1);
    out[i] = x[right] > x[left] ? (values[right] - values[left]) / (x[right] - x[left]) : 0;
  }
}

}  // namespace

IncrementLayout::IncrementLayout(const Model& model)
    : brownians(model.problem->brownians()),
      measures(model.problem->measures()),
      powers(model.direct() ? std::min(model.regressed_hedges(), 1) : (measures <= 4 ? 3 : 2)),
      gammas(model.problem->gammas()) {
  const Problem& problem = *model.problem;
  if (!model.direct() && problem.dimension() == 1 && brownians == 1 && measures <= 1) {
    const bool diffuses = !problem.diffusion[0].empty();
    const bool jumps = measures == 1 && !problem.jump[0].empty();
    if (diffuses) seconds.push_back(Second::brownian);
    if (diffuses && jumps) seconds.push_back(Second::mixed);
    if (jumps) seconds.push_back(Second::jump);
  }
  if (model.scheme == Scheme::multistep) hedges = first_gamma();
}

Hedges::Hedges(ModelPtr given)
    : model(std::move(given)),
      function(model->centred() ? Slice::kValue : Slice::kMean),
      layout(*model),
      cells(model->paths <= 4096 ? 63 : (model->paths <= (model->centred() ? 16'384 : 100'000) ? 127 : 255)) {
  const bool scalar = model->problem->dimension() == 1;
  const auto powers = static_cast<int>(layout.powers);
  // A table pays for each node only once. Elsewhere there is a node for each power, and Γ is what the hedges
  // imply. The valuation of a centred model does not correct the quadrature of Γ, which needs two more.
  const int more = model->centred() && model->problem->reads_gamma() ? 2 : 0;
  const int nodes = scalar && powers > 0 ? 8 + (2 * more) : std::max(powers, 1) + more;
  rules = make_rules(model->problem->equation, model->level, nodes, powers);
  if (scalar) tables.resize(model->slices.size());
}

HedgesPtr Hedges::complete(ModelPtr model) {
  auto hedges = std::make_shared<Hedges>(std::move(model));
  Evaluator evaluator(*hedges->model, hedges->table_width());
  for (std::size_t k = 0; k < hedges->model->steps(); ++k) hedges->tabulate(k, evaluator);
  return hedges;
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
  evaluator.jump(function, mean, rules, rows + layout.first_power(0), layout.gammas > 0 ? gamma : nullptr);
}

void Hedges::tabulate(std::size_t k, Evaluator& evaluator) {
  if (tables.empty()) return;
  Table& table = tables[k] = Table(model->slices[k].state, cells);
  const std::vector<double> nodes = table.nodes();
  const std::size_t n = nodes.size();
  const Rows rows(layout.mean() + 5, n);
  double* x = rows[layout.mean() + 1];
  double* level = rows[layout.mean() + 2];
  double* slope = rows[layout.mean() + 3];
  std::ranges::copy(nodes, x);
  evaluator.visit(k, &x, n);
  derive(evaluator, rows.from(), false);
  // The Milstein terms: how the hedges of first order move with the state during the step.
  // They are differences over the step's own noise, which finer ripples of the fit cannot blow up.
  const Problem& problem = *model->problem;
  double* widths = rows[layout.mean() + 4];
  if (!layout.seconds.empty() && !problem.diffusion[0].empty()) {
    fill(widths, n, std::sqrt(2 * model->step(std::min(k, model->steps() - 1))));
    combine(widths, n, {evaluator.times(problem.diffusion[0][0], widths)});
    for (std::size_t p = 0; p < n; ++p) widths[p] = std::abs(widths[p]);
  }
  for (std::size_t i = 0; i < layout.seconds.size(); ++i) {
    const IncrementLayout::Second second = layout.seconds[i];
    std::vector<Term> terms{{1, rows[0]}};
    if (second != IncrementLayout::Second::brownian) {
      terms.clear();
      for (std::size_t l = 0; l < layout.powers; ++l) terms.push_back({rules[0].averages[l], rows[1 + l]});
    }
    combine(level, n, terms);
    differentiate(nodes, level, widths, slope);
    combine(rows[layout.first_second() + i], n,
            {second == IncrementLayout::Second::jump
                 ? evaluator.times(problem.jump[0][0], slope, rules[0].scale / 2)
                 : evaluator.times(problem.diffusion[0][0], slope,
                                   second == IncrementLayout::Second::mixed ? 1 : 0.5)});
  }
  table.set(rows.from(), layout.mean() + 1, Table::Tails::sloped);
}

void Hedges::evaluate(std::size_t k, Evaluator& evaluator, double* const* rows, std::size_t n,
                      bool exact_mean) const {
  if (tables.empty()) return derive(evaluator, rows, true);
  tables[k].look_up(evaluator.inputs()[1], rows, n);
  if (exact_mean) evaluator.value(function, rows[layout.mean()]);
}

}  // namespace levyfbsde::detail
