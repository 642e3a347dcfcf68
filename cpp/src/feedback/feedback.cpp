#include "feedback/feedback.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <utility>

#include "functions/expression.hpp"
#include "runtime/require.hpp"
#include "runtime/rows.hpp"

namespace levyfbsde::detail {
namespace {

/// Calls back with each function that may read θ, and the number of its inputs before those.
template <class Visit>
void for_coefficients(ForwardEquation& forward, const Visit& visit) {
  const int point = 1 + forward.dimension();
  for (FunctionPtr* function : {&forward.drift, &forward.diffusion, &forward.jump, &forward.intensity}) {
    if (*function) visit(*function, point);
  }
  for (std::size_t j = 0; j < forward.changes.size(); ++j)
    visit(forward.changes[j], point + std::max(forward.levy.at(j).dimension(), 1));
}

ControlSet checked(ControlSet controls) {
  for (const std::vector<double>& entry : controls.choices) {
    require(!entry.empty() && entry.size() == controls.choices[0].size(),
            "controls must give each entry of the control the same number of choices, and at least one");
    for (const double choice : entry) require(std::isfinite(choice), "controls must be finite, got ", choice);
    controls.lower.push_back(std::ranges::min(entry));
    controls.upper.push_back(std::ranges::max(entry));
  }
  require(controls.lower.size() == controls.upper.size(),
          "controls must have as many lower as upper bounds, got ", controls.lower.size(), " and ",
          controls.upper.size());
  for (std::size_t r = 0; r < controls.lower.size(); ++r) {
    const auto [lower, upper] = std::pair(controls.lower[r], controls.upper[r]);
    require(lower <= upper && lower < HUGE_VAL && upper > -HUGE_VAL,
            "controls must have lower at or below upper, got ", lower, " and ", upper);
  }
  return controls;
}

/// The function with `values` for its inputs from `first` on.
FunctionPtr with_values(const FunctionPtr& function, int first, const std::vector<double>& values) {
  if (function->inputs() == first) return function;
  require(function->inputs() == first + std::ssize(values), function->name(), " must take ", first, " or ",
          first + values.size(), " values, but takes ", function->inputs());
  Composer composer(first);
  Expressions arguments = composer.inputs(first);
  arguments.insert(arguments.end(), values.begin(), values.end());
  return composer.compile(function->name(), composer.call(function, arguments));
}

/// At x0, for each of `sizes` as the control's entry r: how far each component moves over the horizon, and
/// then the intensities.
Rows movements(ForwardEquation forward, std::vector<double> values, std::size_t r,
               const std::vector<double>& sizes) {
  const std::size_t d = forward.dimension();
  const std::size_t n = sizes.size();
  Rows moves(d + (forward.intensity ? forward.intensity->outputs() : 0), n);
  double variance = 0;  // of the jumps
  for (const Measure& measure : forward.levy) variance = std::max(variance, measure.moment(2));
  for_coefficients(forward, [&](const FunctionPtr& function, int first) {
    const Rows rows(function->inputs() + function->outputs(), n);
    for (int i = 1; i < function->inputs(); ++i) {
      const double size = std::sqrt(variance * forward.horizon);
      std::fill_n(rows[i], n,
                  i >= first ? values[i - first] : (std::cmp_greater(i, d) ? size : forward.x0[i - 1]));
    }
    if (function->inputs() > first) std::ranges::copy(sizes, rows[first + r]);
    const double* const* out = rows.from(function->inputs());
    if (&function == &forward.intensity) {
      static_cast<void>(function->attempt(rows.from(), moves.from(d), n));
      return;
    }
    if (!function->attempt(rows.from(), rows.from(function->inputs()), n)) return;
    const double span = &function == &forward.jump ? variance * forward.horizon : forward.horizon;
    const double factor =
        &function == &forward.drift ? span : (std::cmp_greater(first, 1 + d) ? 1 : std::sqrt(span));
    for (std::size_t e = 0; std::cmp_less(e, function->outputs()); ++e) {
      for (std::size_t p = 0; p < n; ++p)
        moves[e * d / function->outputs()][p] += factor * std::abs(out[e][p]);
    }
  });
  return moves;
}

/// The largest power of 2 by which an entry of the control can leave its value among `values`, before it
/// moves a component by a part of its start or of what moves it anyway, or changes an intensity by a
/// factor. A wide box says nothing of that.
double find_reach(const ForwardEquation& forward, const std::vector<double>& values, std::size_t r,
                  Interval range) {
  constexpr int kOctaves = 40;  // to each side of 1
  constexpr double kPart = 0.5;
  const double side = range.upper - values[r] >= values[r] - range.lower ? 1 : -1;
  std::vector<double> sizes{values[r]};
  for (int octave = -kOctaves; octave <= kOctaves; ++octave)
    sizes.push_back(range.clamp(values[r] + std::ldexp(side, octave)));
  const Rows moves = movements(forward, values, r, sizes);
  const auto small = [&](std::size_t p) {
    for (std::size_t j = forward.dimension(); j < moves.size(); ++j) {
      if (moves[j][0] > 0 ? !(std::abs(std::log(moves[j][p] / moves[j][0])) <= 1) : moves[j][p] > 1)
        return false;
    }
    return std::ranges::all_of(iota(forward.dimension()), [&](int i) {
      const double scale = std::max(std::abs(forward.x0[i]), moves[i][0]);
      return std::abs(moves[i][p] - moves[i][0]) <= kPart * (scale > 0 ? scale : 1);
    });
  };
  std::size_t last = 1;
  while (last + 1 < sizes.size() && small(last + 1)) ++last;
  const double reach = std::abs(sizes[last] - values[r]);
  return last + 1 < sizes.size() || std::isfinite(range.upper - range.lower) ? reach : 1;
}

/// The values of y, Z, Γ and the control that stand in. It sets the reach too.
std::vector<double> reference_values(const BackwardEquation& equation, Feedback& feedback) {
  const ForwardEquation& forward = equation.forward;
  const std::size_t d = forward.dimension();
  const std::size_t k = equation.components();
  const Rows rows(d + k, 1);
  for (std::size_t i = 0; i < d; ++i) rows[i][0] = forward.x0[i];
  const bool defined = equation.terminal->attempt(rows.from(), rows.from(d), 1);
  std::vector<double> values(k * (1 + forward.brownians + forward.measures()));
  for (std::size_t i = 0; defined && i < k; ++i)
    values[i] = std::isfinite(rows[d + i][0]) ? rows[d + i][0] : 0;
  const ControlSet& controls = feedback.controls;
  const std::size_t first = values.size();
  const std::size_t count = controls.lower.size();
  for (std::size_t r = 0; r < count; ++r) values.push_back(feedback.range(r).clamp(0));
  for (std::size_t r = 0; r < count; ++r) {
    const Interval range = feedback.range(r);
    feedback.reach.push_back(controls.choices.empty() ? find_reach(forward, values, first + r, range)
                                                      : range.upper - range.lower);
  }
  if (k == 1) feedback.reach_of_y = find_reach(forward, values, 0, {});
  // Off the middle, where a coefficient is apt to vanish.
  for (std::size_t r = 0; r < count; ++r) {
    const auto [lower, upper] = feedback.explored(r);
    values[first + r] = controls.choices.empty() ? lower + ((upper - lower) / std::numbers::phi)
                                                 : controls.choices[r][controls.choices[r].size() / 2];
  }
  return values;
}

/// `places` has, for each entry of θ, its place among the `values` that a coefficient may read.
ForwardEquation held_equation(ForwardEquation forward, const std::vector<double>& values,
                              const std::vector<int>& places) {
  const int d = forward.dimension();
  const auto q = static_cast<int>(places.size());
  const int columns = forward.size_components();
  // Of (t, x, θ, e). `arrange` adds the rows of θ to its outputs.
  const auto extend = [&](FunctionPtr& function, int first, const auto& arrange) {
    Composer composer(first + q);
    Expressions arguments = composer.inputs(1 + d);
    for (const Expression& size : composer.inputs(first - 1 - d, 1 + d + q)) arguments.push_back(size);
    if (function->inputs() > first) arguments.insert(arguments.end(), values.begin(), values.end());
    for (int r = 0; function->inputs() > first && r < q; ++r)
      arguments[first + places[r]] = composer.input(1 + d + r);
    function = composer.compile(function->name(), arrange(composer.call(function, arguments), composer));
  };
  for_coefficients(forward, [&](FunctionPtr& function, int first) {
    const bool noise = &function == &forward.diffusion;
    const bool diagonal =
        noise ? forward.diagonal_diffusion : &function == &forward.jump && forward.diagonal_jump;
    const int width = noise ? forward.brownians : (&function == &forward.jump ? columns : 1);
    extend(function, first, [&](const Expressions& given, Composer&) {
      if (&function == &forward.intensity || width == 0) return given;
      Expressions rows(static_cast<std::size_t>(d + q) * width);
      for (std::size_t e = 0; e < given.size(); ++e) rows[diagonal ? e * (width + 1) : e] = given[e];
      return rows;
    });
  });
  if (forward.domain)
    extend(forward.domain, 1 + d, [](const Expressions& given, Composer&) { return given; });
  for (ScheduledEvent& event : forward.events) {
    extend(event.function, 1 + d, [&](Expressions given, Composer& composer) {
      for (const Expression& entry : composer.inputs(q, 1 + d)) given.push_back(entry);
      return given;
    });
  }
  forward.diagonal_diffusion = forward.diagonal_jump = false;
  forward.common_numbers = true;  // as in any backward problem
  for (const int place : places) {
    forward.x0.push_back(values[place]);
    for (std::vector<double>& start : forward.starts) start.push_back(values[place]);
    if (!forward.lower.empty()) forward.lower.push_back(-HUGE_VAL), forward.upper.push_back(HUGE_VAL);
  }
  return forward;
}

void extend_driver(BackwardEquation& equation, const Feedback& feedback, int entries) {
  const int first = 1 + equation.forward.dimension();
  const int held = first + entries;
  const auto coupled = static_cast<int>(feedback.coupled());
  const auto q = static_cast<int>(feedback.size());
  equation.held = q + coupled;
  Composer composer(held + equation.held);
  Expressions values(equation.components());
  if (const FunctionPtr& driver = equation.driver) {
    Expressions arguments = composer.inputs(held);
    for (int r = coupled; driver->inputs() > held && r < q; ++r)
      arguments.push_back(composer.input(held + r) + feedback.reference[r]);
    require(driver->inputs() == std::ssize(arguments), "driver must take ", held, " values and may take the ",
            q - coupled, " of the control, but takes ", driver->inputs());
    values = composer.call(driver, arguments);
  }
  Expression change;
  for (int r = 0; r < coupled; ++r)
    change += composer.input(held + q + r) *
              (composer.input(first + feedback.arguments[r]) - composer.input(held + r));
  for (Expression& value : values) value += change;
  equation.driver = composer.compile("driver", values);
}

void hold_in_integrand(BackwardEquation& equation, Feedback& feedback) {
  const auto coupled = static_cast<int>(feedback.coupled());
  for (std::size_t j = 0; j < equation.integrand.size(); ++j) {
    FunctionPtr& integrand = equation.integrand[j];
    const int first = 2 + equation.forward.dimension() + std::max(equation.forward.levy.at(j).dimension(), 1);
    const FunctionPtr given = std::exchange(
        integrand,
        with_values(integrand, first, {feedback.reference.begin() + coupled, feedback.reference.end()}));
    Composer composer(first + static_cast<int>(feedback.size()));
    Expressions arguments = composer.inputs(first);
    for (const Expression& entry : composer.inputs(given->inputs() - first, first + coupled))
      arguments.push_back(entry);
    feedback.integrand.push_back(composer.compile(given->name(), composer.call(given, arguments)));
  }
}

}  // namespace

Interval Feedback::explored(std::size_t r) const {
  const Interval all = range(r);
  return {all.clamp(all.clamp(0) - reach[r]), all.clamp(all.clamp(0) + reach[r])};
}

void Feedback::admit(double* const* control, const std::vector<Interval>& limits, std::size_t n) const {
  const std::vector<std::vector<double>>& choices = controls.choices;
  for (std::size_t r = 0; choices.empty() && r < controlled(); ++r) {
    const Interval allowed = limits.empty() ? range(r) : limits[r];
    for (double& entry : std::span(control[r], n))
      entry = std::min(std::max(entry, allowed.lower), allowed.upper);
  }
  for (std::size_t p = 0; !choices.empty() && p < n; ++p) {
    std::pair<double, std::size_t> nearest{HUGE_VAL, 0};
    for (std::size_t c = 0; c < choices[0].size(); ++c) {
      double distance = 0;
      for (std::size_t r = 0; r < choices.size(); ++r)
        distance += reach[r] > 0 ? std::abs(control[r][p] - choices[r][c]) / reach[r] : 0;
      if (distance < nearest.first) nearest = {distance, c};
    }
    for (std::size_t r = 0; r < choices.size(); ++r) control[r][p] = choices[r][nearest.second];
  }
}

FeedbackPtr separate_feedback(BackwardEquation& equation) {
  ForwardEquation& forward = equation.forward;
  auto feedback = std::make_shared<Feedback>();
  feedback->controls = checked(equation.controls);
  bool asks = !feedback->controls.lower.empty();
  for_coefficients(forward,
                   [&](const FunctionPtr& function, int first) { asks |= function->inputs() > first; });
  if (!asks) return nullptr;
  require(equation.terminal != nullptr, "terminal is missing");
  const int k = equation.components();
  require(feedback->controls.lower.empty() || k == 1, "controls need a scalar Y, but terminal gives ", k,
          " values; optimise one value, such as their weighted sum");
  const std::vector<double> values = reference_values(equation, *feedback);
  const int entries = k * (1 + forward.brownians + forward.measures());
  ForwardEquation given = forward;
  for_coefficients(
      forward, [&](FunctionPtr& function, int first) { function = with_values(function, first, values); });
  forward.validate();
  for (int i = 0; i < entries; ++i) {
    bool read = false;
    for_coefficients(given, [&](const FunctionPtr& function, int first) {
      const bool own = function->inputs() > first && function->reads(first + i);
      require(!own || i < k * (1 + forward.brownians) || !equation.rho.empty() || !equation.integrand.empty(),
              function->name(),
              " reads gamma, but rho is missing: give a weight such as min(abs(e), 1), or an integrand");
      read = read || own;
    });
    if (read) feedback->arguments.push_back(i);
  }
  std::vector<int> places = feedback->arguments;
  for (const int place : iota(static_cast<int>(feedback->controlled()), entries)) places.push_back(place);
  if (places.empty()) return nullptr;
  feedback->reference = transformed(places, [&](int place) { return values[place]; });
  feedback->held = held_equation(std::move(given), values, places);
  extend_driver(equation, *feedback, entries);
  hold_in_integrand(equation, *feedback);
  return feedback;
}

}  // namespace levyfbsde::detail
