#include "api/lowering.hpp"

#include <algorithm>
#include <cmath>
#include <initializer_list>
#include <string>
#include <utility>

#include "functions/tape.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

using Point = std::vector<double>;

/// `inner` as a function of `inputs` values. Its input i is the value sources[i], or 0 where that is -1. A
/// single output is given `copies` times.
class Rewired final : public Function {
 public:
  Rewired(FunctionPtr inner, int inputs, std::vector<int> sources, int copies)
      : Function(inner->name(), inputs, copies * inner->outputs()),
        inner_(std::move(inner)),
        sources_(std::move(sources)) {}

  void evaluate(const double* const* in, double* const* out, std::size_t n) const override {
    const Point zeros(std::ranges::count(sources_, -1) > 0 ? padded(n) : 0);
    std::vector<const double*> rows(sources_.size());
    std::ranges::transform(sources_, rows.begin(), [&](int i) { return i < 0 ? zeros.data() : in[i]; });
    inner_->evaluate(rows.data(), out, n);
    for (int j = inner_->outputs(); j < outputs(); ++j) std::copy_n(out[0], n, out[j]);
  }

  [[nodiscard]] bool reads(int input) const override {
    return std::ranges::any_of(iota(inner_->inputs()),
                               [&](int i) { return sources_[i] == input && inner_->reads(i); });
  }

 private:
  FunctionPtr inner_;
  std::vector<int> sources_;
};

FunctionPtr rewire(const FunctionPtr& inner, int inputs, std::vector<int> sources, int copies = 1) {
  if (copies == 1 && sources == iota(inputs)) return inner;
  const Graph* traced = inner->graph();
  if (traced == nullptr) return std::make_shared<Rewired>(inner, inputs, std::move(sources), copies);
  Graph graph(inputs);
  std::ranges::replace(sources, -1, graph.constant(0));
  graph.outputs = graph.splice(*traced, sources, traced->outputs);
  graph.outputs.resize(graph.outputs.size() * copies, graph.outputs.front());
  return compile(inner->name(), std::move(graph));
}

Call make_call(std::string name, std::initializer_list<Point> arguments) {
  Call call{std::move(name), {0}, {}};
  for (const Point& argument : arguments) {
    call.point.insert(call.point.end(), argument.begin(), argument.end());
    call.starts.push_back(static_cast<int>(call.point.size()));
  }
  return call;
}

template <class... Arguments>
Bound bind_given(const Coefficient<Arguments...>& coefficient, const Call& call) {
  require(static_cast<bool>(coefficient), call.name, " is missing: give a function or a number");
  return coefficient.bind(call);
}

void require_extent(bool ok, const Bound& bound, const std::string& wanted) {
  const auto [rows, columns] = bound.extent;
  require(ok, bound.function->name(), " must give ", wanted, ", but gives ",
          rows < 0 ? "one value" : (columns < 0 ? text(rows, " entries") : text(rows, " rows of ", columns)));
}

/// Null if the coefficient was not given.
template <class... Arguments>
FunctionPtr one_value(const Coefficient<Arguments...>& coefficient, const Call& call) {
  if (!coefficient) return nullptr;
  const Bound bound = coefficient.bind(call);
  require_extent(bound.function->outputs() == 1, bound, "one value");
  return bound.function;
}

/// A single value becomes d equal entries.
Bound with_rows(const Bound& bound, int d) {
  if (bound.extent.rows >= 0) return bound;
  const int inputs = bound.function->inputs();
  return {rewire(bound.function, inputs, iota(inputs), d), {.rows = d}};
}

/// One value for each of the k components of Y. Null if the coefficient was not given.
template <class... Arguments>
FunctionPtr values_of_y(const Coefficient<Arguments...>& coefficient, const Call& call, int k) {
  if (!coefficient || k == 1) return one_value(coefficient, call);
  const Bound bound = with_rows(coefficient.bind(call), k);
  require_extent(bound.extent == Extent{.rows = k}, bound, text("one value or ", k, ", as terminal does"));
  return bound.function;
}

template <class State, class Value>
FunctionPtr lower_obstacle(const Obstacle<State, Value>& obstacle, const char* name, const Point& x0, int k) {
  return obstacle.action() ? values_of_y(obstacle.action(), make_call(name, {{0}, x0, Point(k, 1)}), k)
                           : values_of_y<double, State>(obstacle, make_call(name, {{0}, x0}), k);
}

/// lower(function, a size) for each measure, from one function for all of them or one for each.
template <class Given, class Lower>
std::vector<FunctionPtr> for_measures(const char* name, std::span<const Given> given,
                                      const std::vector<Measure>& levy, const Lower& lower) {
  require(given.size() <= 1 || given.size() == levy.size(), name,
          " must have one function, or one for each of the ", levy.size(), " measures, got ", given.size());
  std::vector<FunctionPtr> functions;
  for (std::size_t j = 0; !given.empty() && j < levy.size(); ++j) {
    const bool repeats = j > 0 && given.size() == 1 && levy[j].dimension() == levy[j - 1].dimension();
    functions.push_back(
        repeats ? functions.back()
                : lower(given[given.size() > 1 ? j : 0], Point(std::max(levy[j].dimension(), 1), 0.1)));
  }
  return functions;
}

/// An entry for each component.
Point side_of_bounds(Point side, int d, double otherwise) {
  require(side.size() <= 1 || std::ssize(side) == d, "each side of bounds must have one entry or ", d,
          ", got ", side.size());
  if (side.size() <= 1) side = Point(d, side.empty() ? otherwise : side[0]);
  return side;
}

/// What a backward equation offers to its forward one.
struct Offer {
  int components = 0;  // of Y, or 0 without such an equation
  int controls = 0;
  bool has_gamma = false;
};

template <class Equation>
ForwardEquation lower_forward(const Equation& sde, const Point& x0, std::vector<Measure> levy, Offer offer) {
  if constexpr (std::is_same_v<Equation, SDE>)
    require(levy.empty() || levy[0].dimension() <= 1, "levy has vector sizes, which need a VectorSDE");
  // Before any coefficient is called there.
  require(!x0.empty(), "x0 must have at least one component, got none");
  for (const double x : x0) require(std::isfinite(x), "x0 must be finite, got ", x);
  const auto d = static_cast<int>(x0.size());
  int brownians = d;
  const int gammas = offer.components * static_cast<int>(levy.size());
  const auto bind = [&](const auto& coefficient, Call call) {
    if (offer.components > 0)
      call.offered = {offer.components, offer.components * brownians, gammas, offer.controls};
    Bound bound = bind_given(coefficient, call);
    // What an untraced function reads is unknown, and a gamma that does not exist is 0.
    const int inputs = bound.function->inputs();
    if (inputs == call.starts.back() || offer.has_gamma || bound.function->graph() != nullptr) return bound;
    std::vector<int> sources = iota(inputs);
    std::fill_n(sources.end() - offer.controls - gammas, gammas, -1);
    return Bound{rewire(bound.function, inputs, sources), bound.extent};
  };
  const auto bound = [&](const auto& coefficient, const char* name) {
    return with_rows(bind(coefficient, make_call(name, {{0}, x0})), d);
  };
  const Extent entries{.rows = d};
  Bound diffusion = bound(sde.diffusion, "diffusion");
  if (diffusion.extent.columns > 0 && diffusion.extent.columns != d) {
    brownians = diffusion.extent.columns;
    diffusion = bound(sde.diffusion, "diffusion");  // with the right entries of z
  }
  const Bound drift = bound(sde.drift, "drift");
  require_extent(drift.extent == entries, drift, text(d, " entries, one for each component of x0"));
  const bool diagonal = diffusion.extent == entries;
  require_extent(diffusion.extent.rows == d && diffusion.extent.columns != 0, diffusion,
                 text(d, " entries for a diagonal matrix, or ", d, " rows of m for m Brownian motions"));
  ForwardEquation equation{x0,
                           sde.T,
                           drift.function,
                           diffusion.function,
                           nullptr,
                           std::move(levy),
                           diagonal ? d : diffusion.extent.columns,
                           diagonal};
  if (sde.jump.maps().empty()) {
    const int k = equation.size_components();
    const Bound jump = bound(sde.jump, "jump");
    const bool flat = k <= 1 || k == d;
    require_extent(
        k == 0 || jump.extent == Extent{d, k} || (flat && jump.extent == entries), jump,
        text(flat ? text(d, " entries, or ") : "", d, " rows of ", k, ", an entry for each measure"));
    equation.jump = jump.function;
    equation.diagonal_jump = k == d && jump.extent == entries;
  }
  require(sde.jump.maps().empty() || !equation.levy.empty(),
          "a jump of (t, x, e) needs levy; give a measure");
  equation.changes =
      for_measures("jump", std::span(sde.jump.maps()), equation.levy, [&](const auto& map, const Point& e) {
        const Bound change = with_rows(bind(map, make_call("jump", {{0}, x0, e})), d);
        require_extent(change.extent == entries, change, text(d, " entries, the change of each component"));
        return change.function;
      });
  if (sde.domain) equation.domain = sde.domain.bind(make_call("domain", {{0}, x0})).function;
  if (sde.intensity) equation.intensity = bind(sde.intensity, make_call("intensity", {{0}, x0})).function;
  for (const auto& [times, function] : sde.events) {
    const Bound event =
        bind_given(function, make_call(text("events[", equation.events.size(), "]"), {{0}, x0}));
    require_extent(event.function->outputs() == d, event,
                   text(d, " entries, the new value of each component"));
    equation.events.push_back({times, event.function});
  }
  equation.monitor = sde.monitor;
  equation.compensated = sde.compensated;
  equation.lower = side_of_bounds(Point{sde.bounds.lower}, d, Bounds{}.lower);
  equation.upper = side_of_bounds(Point{sde.bounds.upper}, d, Bounds{}.upper);
  if (offer.components == 0) equation.validate();
  return equation;
}

ForwardEquation lower_forward(const SDE& sde, Offer offer) {
  return lower_forward(sde, {sde.x0}, sde.levy ? std::vector{*sde.levy} : std::vector<Measure>{}, offer);
}

ForwardEquation lower_forward(const VectorSDE& sde, Offer offer) {
  return lower_forward(sde, sde.x0, sde.levy, offer);
}

template <class Equation>
ControlSet lower_controls(const Equation& problem) {
  ControlSet set;
  if constexpr (!std::is_same_v<Equation, SystemFBSDE>) {
    if (const auto* box = std::get_if<Box>(&problem.controls)) set = {box->lower, box->upper};
    if (const auto* choices = std::get_if<std::vector<Point>>(&problem.controls)) set.choices = *choices;
    set.least = problem.sense == Sense::min;
    require(problem.controls.index() == 0 || !set.lower.empty() || !set.choices.empty(),
            "controls must have at least one entry, got none");
  }
  return set;
}

/// Whether a trace reads one of the inputs from `first` up to `last`, or a callable's value at `point` moves
/// with one.
bool reads_from(const Function& function, int first, int last, const Point& point) {
  constexpr double kValues[] = {1, -1, 1e8, -1e8};
  constexpr std::size_t kCount = std::size(kValues);
  const Rows in(point.size(), 1 + kCount);
  const Rows out(1, 1 + kCount);
  for (int i = first; i < last; ++i) {
    if (function.graph() != nullptr) {
      if (function.reads(i)) return true;
      continue;
    }
    for (std::size_t row = 0; row < point.size(); ++row) std::fill_n(in[row], 1 + kCount, point[row]);
    std::ranges::copy(kValues, in[i] + 1);
    function.evaluate(in.from(), out.from(), 1 + kCount);
    if (std::any_of(out[0], out[0] + 1 + kCount, [&](double f) { return f < *out[0] || f > *out[0]; }))
      return true;
  }
  return false;
}

/// A `scalar` driver takes a gamma even without jumps. Without rho it gets zeros.
template <class Equation, class Integrand>
BackwardEquation lower_backward(const Equation& problem, std::span<const Coefficient<double>> rho,
                                std::span<const Integrand> integrand, bool scalar) {
  const Point x0{problem.forward.x0};
  // Before any coefficient is called there.
  require(!x0.empty(), "x0 must have at least one component, got none");
  require(static_cast<bool>(problem.terminal), "terminal is missing: give a function of x");
  const Call at_end = make_call("terminal", {x0});
  const FunctionPtr terminal = std::is_same_v<Equation, SystemFBSDE> ? problem.terminal.bind(at_end).function
                                                                     : one_value(problem.terminal, at_end);
  const int count = terminal->outputs();
  require(count > 0, "terminal must give at least one value, but gives none");
  const ControlSet controls = lower_controls(problem);
  const Offer offer{count, static_cast<int>(controls.lower.size() + controls.choices.size()),
                    !rho.empty() || !integrand.empty()};
  BackwardEquation equation{lower_forward(problem.forward, offer), terminal, {}, {}, {}, problem.exercise};
  equation.controls = controls;
  const ForwardEquation& forward = equation.forward;
  const std::size_t k = forward.levy.size();
  const auto with_control = [&](Call call) { return call.offered = {0, 0, 0, offer.controls}, call; };
  equation.obstacle = lower_obstacle(problem.obstacle, "obstacle", x0, count);
  equation.ceiling = lower_obstacle(problem.ceiling, "ceiling", x0, count);
  equation.boundary = values_of_y(problem.boundary, make_call("boundary", {{0}, x0}), count);
  equation.rho = for_measures("rho", rho, forward.levy, [](const auto& weight, const Point& e) {
    require(e.size() == 1, "rho takes a number, but levy has vector sizes; give an integrand in its place");
    return one_value(weight, make_call("rho", {e}));
  });
  equation.integrand =
      for_measures("integrand", integrand, forward.levy, [&](const auto& function, const Point& e) {
        return one_value(function, with_control(make_call("integrand", {{0}, x0, {0.1}, e})));
      });

  const Call call = make_call("driver", {{0},
                                         x0,
                                         Point(count, 1),
                                         Point(std::size_t{1} * count * forward.brownians, 0.5),
                                         Point(scalar ? 1 : count * k)});
  if (const FunctionPtr driver = values_of_y(problem.driver, with_control(call), count)) {
    const int first_gamma = call.starts[4];
    const int usual = first_gamma + (count * forward.measures());
    std::vector<int> sources = iota(call.starts.back());
    if (!offer.has_gamma) {
      require(k == 0 || !reads_from(*driver, first_gamma, usual, with_offered(with_control(call)).point),
              "driver reads gamma, but rho is missing: give a weight such as min(abs(e), 1)");
      std::fill(sources.begin() + first_gamma, sources.end(), -1);
    }
    const int more = driver->inputs() - call.starts.back();
    for (const int input : iota(more, usual)) sources.push_back(input);
    equation.driver = rewire(driver, usual + more, sources);
  }
  return equation;
}

}  // namespace

Call with_offered(Call call) {
  require(!call.offered.empty(), call.name,
          " takes feedback, which only the drift, diffusion, jump, intensity, driver and integrand of a "
          "forward-backward equation can; pass one to solve");
  for (const int entries : call.offered) call.starts.push_back(call.starts.back() + entries);
  call.point.resize(call.starts.back(), 0.5);
  return call;
}

ForwardEquation lower(const SDE& sde) { return lower_forward(sde, {}); }
ForwardEquation lower(const VectorSDE& sde) { return lower_forward(sde, {}); }

BackwardEquation lower(const FBSDE& problem) {
  return lower_backward(problem, {&problem.rho, problem.rho ? 1U : 0U},
                        std::span(&problem.integrand, problem.integrand ? 1U : 0U), true);
}

BackwardEquation lower(const VectorFBSDE& problem) {
  return lower_backward(problem, problem.rho, std::span(problem.integrand), false);
}

BackwardEquation lower(const SystemFBSDE& problem) {
  return lower_backward(problem, problem.rho, std::span(problem.integrand), false);
}

FunctionPtr lower_features(const Coefficient<Vector>& features, const std::vector<double>& x0) {
  if (!features) return nullptr;
  const auto d = static_cast<int>(x0.size());
  const Bound bound = features.bind(make_call("features", {x0}));
  require_extent(bound.function->outputs() > 0, bound, "at least one value");
  return rewire(bound.function, 1 + d, iota(d, 1));
}

}  // namespace levyfbsde::detail
