// Second-order steps, bounds, domains, events and general jumps, through the C++ interface.
#include <algorithm>
#include <array>
#include <cmath>
#include <numbers>
#include <vector>

#include "harness.hpp"
#include "levyfbsde/levyfbsde.hpp"

namespace lf = levyfbsde;

namespace {

void check_estimate(const lf::Estimate& estimate, const std::vector<double>& exact, double bias = 0) {
  CHECK(estimate.value.size() == exact.size() && estimate.warnings.empty());
  for (std::size_t i = 0; i < exact.size(); ++i) {
    CHECK(estimate.standard_error[i] < 0.05 * std::abs(exact[i]));
    CHECK_NEAR(estimate.value[i], exact[i], (4 * estimate.standard_error[i]) + bias);
  }
}

lf::Measure unit_jumps() { return lf::CompoundPoisson({.intensity = 1, .sizes = {1}}); }

}  // namespace

TEST(order_2_follows_a_stiff_drift_from_given_starts) {
  const lf::SDE sde{.T = 1, .drift = [](double, double x) { return 50 * (2 - x); }};
  const lf::Paths paths = lf::simulate(sde, {.steps = 4, .paths = 2, .order = 2, .start = {1, 5}});
  CHECK_NEAR(paths.x(1)[1], 2 + (3 * std::exp(-12.5)), 1e-4);
  CHECK(paths.warnings.empty() && lf::simulate(sde, {.steps = 4, .paths = 2}).warnings.size() == 1);
}

TEST(a_plain_callable_is_read_within_its_bounds) {
  const lf::SDE sde{.x0 = 0.04,
                    .T = 1,
                    .drift = [](double, double v) { return 0.04 - v; },
                    .diffusion = [](double, double v) { return std::sqrt(v); },
                    .bounds = {.lower = 0}};
  check_estimate(lf::expectation(sde, [](auto v) { return v; }, {.steps = 8, .paths = 10'000, .order = 2}),
                 {0.04});
}

TEST(a_brownian_motion_stops_at_a_barrier) {
  const lf::SDE sde{.T = 1, .diffusion = 1, .domain = [](auto, auto x) { return 1 - x; }};
  const double chance = std::erfc(1 / std::numbers::sqrt2);
  check_estimate(lf::expectation(sde, [](auto x) { return x >= 1; }, {.steps = 2, .paths = 10'000}),
                 {chance});
  const lf::Paths paths = lf::simulate(sde, {.steps = 1, .paths = 500});
  for (std::size_t p = 0; p < 500; ++p) CHECK(std::isfinite(paths.exit_time[p]) == (paths.x(1)[p] >= 1));
  const lf::Solution solution =
      lf::solve(lf::FBSDE{.forward = sde, .terminal = 0, .boundary = 1}, {.steps = 4, .paths = 10'000});
  CHECK_NEAR(solution.y0, chance, 4 * solution.standard_error);
}

TEST(events_and_monitoring_happen_at_their_times) {
  const lf::VectorSDE sde{
      .x0 = {0, 0},
      .T = 1,
      .drift = {1.0, 0.0},
      .domain = [](double, lf::Vector x) { return 0.65 - x[0]; },
      .monitor = {0.6, 0.8},
      .events = {{{0.3, 0.7, 0.9}, [](auto, auto x) { return std::array{x[0], x[0] + x[1]}; }}}};
  const lf::Estimate states =
      lf::expectation(sde, [](auto x) { return x; }, {.steps = 1, .paths = 2, .at = {0.3, 1}});
  check_estimate(states, {0.3, 0.8, 0.3, 1}, 1e-12);
}

TEST(a_jump_map_is_compensated) {
  const lf::SDE sde{.x0 = 1,
                    .T = 1,
                    .jump = [](auto, auto s, auto e) { return s * (exp(e) - 1); },
                    .levy = lf::Merton({.intensity = 2, .mean = 0.1, .std = 0.2})};
  const auto moments = [](auto s) { return std::array{s, s * s}; };
  const double second = std::exp(2 * (std::exp(0.28) - (2 * std::exp(0.12)) + 1));
  check_estimate(lf::expectation(sde, moments, {.steps = 1, .paths = 10'000, .order = 2}), {1, second});
}

TEST(a_yule_process_is_exact) {
  const lf::SDE sde{.x0 = 1,
                    .T = 1,
                    .levy = unit_jumps(),
                    .intensity = [](auto, auto n) { return n; },
                    .compensated = false};
  const auto law = [](auto n) { return std::array{n, n == 1}; };
  check_estimate(lf::expectation(sde, law, {.steps = 1, .paths = 10'000}),
                 {std::numbers::e, 1 / std::numbers::e});
}

TEST(sizes_come_from_quantiles_samples_and_clocks) {
  const auto exponential = [](double u) { return -std::log1p(-u); };
  CHECK_NEAR(lf::CompoundPoisson({.intensity = 3, .quantile = exponential}).moment(2), 6, 1e-7);
  using Map = lf::Jump<lf::Vector>::Map;
  const lf::VectorSDE sde{
      .x0 = {0, 0},
      .T = 1,
      .jump = std::vector<Map>{[](auto, auto, auto e) { return e; },
                               [](double, lf::Vector, lf::Vector e) { return std::array{e[0] * e[1], 0.0}; },
                               [](auto, auto, auto e) { return std::array<lf::Symbol, 2>{0, e[0]}; }},
      .levy = {lf::CompoundPoisson({.intensity = 1, .vector_quantiles = {exponential, exponential}}),
               lf::CompoundPoisson({.intensity = 2, .vector_sizes = {{1, 3}, {1, -1}}}),
               lf::Subordinated({.clock = lf::Gamma({.shape = 2, .rate = 4}), .mean = {1}, .cov = {{0.1}}})},
      .compensated = false};
  check_estimate(lf::expectation(sde, [](auto x) { return x; }, {.steps = 1, .paths = 10'000}), {-1, 1.5});
}

TEST(a_stable_process_has_its_characteristic_function) {
  const lf::SDE sde{.T = 1, .levy = lf::Stable({.alpha = 1.2})};
  check_estimate(
      lf::expectation(sde, [](auto x) { return cos(x); }, {.steps = 1, .paths = 5000, .truncation = {30}}),
      {std::exp(-1)});
  CHECK_THROWS(std::invalid_argument, "CGMY", lf::solve(lf::FBSDE{.forward = sde, .terminal = 1}, {}));
}

TEST(an_integrand_gives_exponential_utility) {
  const lf::FBSDE problem{
      .forward = {.T = 1, .jump = 0.5, .levy = unit_jumps()},
      .terminal = [](auto x) { return x; },
      .driver = [](auto, auto, auto, auto, auto gamma) { return gamma; },
      .integrand = [](auto, auto, auto change, auto) { return exp(change) - 1 - change; }};
  CHECK_NEAR(lf::solve(problem, {.steps = 4, .paths = 5000}).y0, std::exp(0.5) - 1.5, 5e-3);
}

TEST(parts_that_do_not_fit_are_named) {
  const auto run = [](const lf::SDE& sde) { return lf::simulate(sde, {.steps = 1, .paths = 1}); };
  CHECK_THROWS(std::invalid_argument, "monitor needs a domain", run({.T = 1, .monitor = {0.5}}));
  CHECK_THROWS(std::invalid_argument, "times of events", run({.T = 1, .events = {{{2.0}, 1.0}}}));
  CHECK_THROWS(std::invalid_argument, "intensity needs levy", run({.T = 1, .intensity = 2}));
  CHECK_THROWS(std::invalid_argument, "finite variation",
               run({.T = 1, .levy = lf::Stable({.alpha = 1}), .compensated = false}));
  CHECK_THROWS(std::invalid_argument, "exactly one of", lf::CompoundPoisson({.intensity = 1}));
  CHECK_THROWS(std::invalid_argument, "VectorSDE",
               lf::expectation(lf::SDE{.T = 1}, 1.0, {.steps = 1, .paths = 9, .at = {0.5, 1}}));
}
