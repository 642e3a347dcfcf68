#include "model/problem.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "forward/analysis/breaks.hpp"
#include "forward/analysis/small_sizes.hpp"
#include "forward/flows/passage.hpp"
#include "functions/derivative.hpp"
#include "functions/graph.hpp"
#include "functions/interval.hpp"
#include "functions/tape.hpp"
#include "kernels/row_math.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

/// Whether a jump's change over its size is far from a polynomial, on which the rule for ρ projects it: at e
/// = 0 the map has a kink, or is not 0.
bool has_rough_maps(const ForwardEquation& forward) {
  const Rows points = trial_points(forward);
  const Rows rows(1 + forward.dimension(), kTrialPoints);
  return std::ranges::any_of(forward.changes, [&](const FunctionPtr& change) {
    std::vector<const double*> in(points.from(), points.from(points.size()));
    const int sizes = change->inputs() - static_cast<int>(in.size());
    in.insert(in.end(), sizes, rows[0]);
    if (change->graph() != nullptr && kinks_in_size(*change, sizes) > 0) return true;
    if (!change->attempt(in.data(), rows.from(1), kTrialPoints)) return false;
    return std::any_of(rows.from(1), rows.from(rows.size()), [](const double* row) {
      return std::any_of(row, row + kTrialPoints, [](double value) { return std::abs(value) > 1e-9; });
    });
  });
}

BackwardEquation validated(BackwardEquation equation) {
  equation.validate();
  // A hedge has the mean 0 only if the noise goes on to the end of the step.
  equation.forward.common_numbers = true;
  const auto has_vectors = [](const Measure& measure) { return measure.dimension() > 0; };
  if (std::ranges::none_of(equation.forward.levy, has_vectors)) return equation;
  const int d = equation.forward.dimension();
  for (const FunctionPtr& rho : std::exchange(equation.rho, {})) {
    Composer composer(2 + d + rho->inputs());
    const Expression weight = composer.call(rho, composer.inputs(rho->inputs(), 2 + d))[0];
    equation.integrand.push_back(composer.compile("rho", {weight * composer.input(1 + d)}));
  }
  return equation;
}

bool has_dear_calls(const BackwardEquation& equation) {
  std::vector<FunctionPtr> functions{equation.driver, equation.obstacle};
  functions.insert(functions.end(), equation.rho.begin(), equation.rho.end());
  functions.insert(functions.end(), equation.integrand.begin(), equation.integrand.end());
  if (equation.forward.dimension() > 1) functions.push_back(equation.terminal);  // it serves as a feature
  return std::ranges::any_of(functions, [](const FunctionPtr& f) { return f && f->wants_wide_tiles(); });
}

/// Whether no slope reads an input from `first` up to `last`.
bool has_constant_slopes(const Function& slopes, int first, int last) {
  const Graph* graph = slopes.graph();
  if (graph == nullptr) return false;
  const auto uses = graph->uses(std::span(graph->outputs).subspan(1));
  return std::all_of(uses.begin() + first, uses.begin() + last, [](int n) { return n == 0; });
}

bool grows_faster_than_z(const Problem& problem) {
  const Function& driver = *problem.equation.driver;
  const int d = problem.dimension();
  constexpr std::array kSizes{1e6, 1e9, -1e6, -1e9};
  const Rows rows(driver.inputs() + 1, kSizes.size());
  for (int i = 0; i < d; ++i) fill(rows[1 + i], kSizes.size(), problem.equation.forward.x0[i]);
  fill(rows[1 + d], kSizes.size(), 1);
  for (int i = 0; i < problem.brownians(); ++i) std::ranges::copy(kSizes, rows[2 + d + i]);
  double* f = rows[driver.inputs()];
  if (!driver.attempt(rows.from(), &f, kSizes.size())) return false;
  return !(std::abs(f[1]) <= 1e4 * std::abs(f[0]) && std::abs(f[3]) <= 1e4 * std::abs(f[2]));
}

}  // namespace

Problem::Problem(BackwardEquation given)
    : feedback(separate_feedback(given)),
      equation(validated(std::move(given))),
      dynamics(equation.forward),
      held(feedback ? std::optional<Dynamics>(feedback->held) : std::nullopt),
      breaks(settle_breaks(equation, stepped().breaks)),
      obstacles(std::make_shared<Obstacles>(equation)),
      whole(std::make_shared<BackwardEquation>(std::exchange(equation, mixture_of(equation)))),
      mixture(mixture_weights(whole->components())),
      tiling(dimension(), dynamics.wants_wide_tiles || has_dear_calls(equation)),
      driver_slopes(equation.driver
                        ? with_gradient(equation.driver, 1 + dimension(), 1 + brownians() + measures())
                        : nullptr),
      driver_slope_in_y(equation.driver ? with_gradient(equation.driver, 1 + dimension(), 1) : nullptr),
      diffusion(brownians()),
      jump(measures()),
      affine_(!feedback && (!driver_slopes ||
                            has_constant_slopes(*driver_slopes, 1 + dimension(), driver_slopes->inputs()))) {
  admit();
  for (int i = 0; i < dimension(); ++i)
    dynamics.bounds[i] = stepped().bounds[i], dynamics.proportional[i] = stepped().proportional[i];
  rough_gamma = gammas() > 0 && has_rough_maps(equation.forward);
  for (const Block& block : stepped().blocks) {
    const auto loading = [&](const Entry& entry) {
      return Loading{block.components[entry.row],
                     entry.source < 0 ? -1 : static_cast<int>(sources) + entry.source, entry.value};
    };
    for (const Entry& entry : block.diffusion)
      diffusion[block.brownians[entry.column]].push_back(loading(entry));
    for (const Entry& entry : block.jump) jump[block.measures[entry.column]].push_back(loading(entry));
    sources += block.names.size();
  }
  // An untraced function does not show that the feedback stays as it is.
  for (auto* loadings : {&diffusion, &jump}) {
    for (std::vector<Loading>& own : *loadings)
      std::erase_if(own, [&](const Loading& one) { return one.component >= dimension(); });
  }
  if (equation.forward.has_general_jumps())
    terms = jump_terms(held ? feedback->held : equation.forward, dimension());
  for (std::size_t j = 0; j < terms.size(); ++j) {
    for (const int i : terms[j].moved) jump[j].push_back({i, -1, 1});
    size_slopes.push_back(terms[j].sampler ? pullback(terms[j].change, 1 + stepped().equation.dimension())
                                           : nullptr);
  }
  Graph size(1);
  size.outputs = {0};
  weights =
      equation.integrand.empty() ? equation.rho : std::vector(measures(), compile("e", std::move(size)));
  for (std::size_t j = 0; j < equation.integrand.size(); ++j)
    integrand_slopes.push_back(with_gradient(integrand(j), 1 + dimension(), 1));
  has_vector_sizes = std::ranges::any_of(terms, [](const JumpTerm& term) { return term.sampler != nullptr; });
  // Γ is as far from linear in y as its integrand is. With scalar sizes, ΔM has only a part of its slope.
  const auto is_linear = [&](const FunctionPtr& slopes) {
    return has_constant_slopes(*slopes, 1 + dimension(), 2 + dimension());
  };
  if (const Graph* graph = equation.terminal->graph()) {
    const Interval values = enclose(*graph, dynamics.bounds)[graph->outputs[0]];
    bounded_terminal = std::isfinite(values.upper - values.lower);
  }
  curved_gamma = reads_gamma() && !std::ranges::all_of(integrand_slopes, is_linear);
  affine_ = affine_ && (!reads_gamma() || equation.integrand.empty() ||
                        (has_vector_sizes && std::ranges::all_of(integrand_slopes, is_linear)));
  superlinear = reads_z() && grows_faster_than_z(*this);
  if (components() > 1) split();
}

/// What holds for the driver of any component counts for all, since they share a plan.
void Problem::split() {
  const int first_y = 1 + dimension();
  std::vector<std::vector<int>> read(components());
  if (const FunctionPtr& driver = whole->driver; driver && driver->graph() != nullptr) {
    read = driver->graph()->dependence();
  } else if (driver) {
    std::vector<int> all = iota(driver->inputs());
    std::erase_if(all, [&](int input) { return !driver->reads(input); });
    read.assign(components(), all);
  }
  std::vector<std::shared_ptr<Problem>> parts;
  for (int i = 0; i < whole->components(); ++i) {
    Problem& part = *parts.emplace_back(std::make_shared<Problem>(*this));
    part.become_component(*whole, i, read[i]);
    if (!whole->driver) continue;
    affine_ = affine_ && has_constant_slopes(*part.driver_slopes, first_y, part.driver_slopes->inputs());
    coupled = coupled || !part.couplings.empty();
    part.superlinear = reads_z() && grows_faster_than_z(part);
    superlinear = superlinear || part.superlinear;
  }
  for (const std::shared_ptr<Problem>& part : parts) part->affine_ = affine_, part->coupled = coupled;
  components_.assign(parts.begin(), parts.end());
}

ProblemPtr Problem::at(const std::vector<double>& x0) const {
  require(std::ssize(x0) == dimension(), "a start must have ", dimension(), " components, got ", x0.size());
  auto problem = std::make_shared<Problem>(*this);
  for (ForwardEquation* forward : {&problem->equation.forward, &problem->dynamics.equation}) {
    forward->x0 = x0;
    forward->starts.clear();
  }
  if (problem->held) {
    std::ranges::copy(x0, problem->held->equation.x0.begin());
    problem->held->equation.starts.clear();
  }
  problem->admit();
  return problem;
}

void Problem::admit() {
  admit_start(held ? *held : dynamics);
  if (!held || !held->clearance) return;
  Composer composer(1 + dimension());
  Expressions point = composer.inputs(1 + dimension());
  point.resize(held->clearance->inputs());
  dynamics.clearance = composer.compile("domain", composer.call(held->clearance, point));
}

Start Problem::start() const {
  if (!interrupted()) return {equation.forward.x0, false};
  const Rows rows(2 + (2 * dimension()), 1);
  for (int i = 0; i < dimension(); ++i) rows[1 + i][0] = equation.forward.x0[i];
  double* clearance = rows[rows.size() - 1];
  const auto outside = [&] {
    dynamics.clearance->evaluate(rows.from(), &clearance, 1);
    return clearance[0] <= 0;
  };
  Start start{equation.forward.x0, dynamics.watched() && outside()};
  if (start.outside) return start;
  const auto due = dynamics.schedule.due(-1, 0);
  apply_events(due, dynamics.bounds, rows.from(), rows.from(1 + dimension()), 1);
  for (int i = 0; i < dimension(); ++i) start.x[i] = rows[1 + i][0];
  start.outside =
      (dynamics.watched() || std::ranges::count(due, nullptr, &Schedule::Occurrence::event) > 0) && outside();
  return start;
}

bool Problem::reads(int first, int count) const {
  return equation.driver &&
         std::ranges::any_of(iota(count, first), [&](int i) { return equation.driver->reads(i); });
}

}  // namespace levyfbsde::detail
