#include <algorithm>
#include <array>
#include <cmath>
#include <utility>
#include <vector>

#include "api/lowering.hpp"
#include "fit/fit.hpp"
#include "harness.hpp"
#include "levyfbsde/levyfbsde.hpp"
#include "results/surface.hpp"

namespace lf = levyfbsde;

namespace {

/// With y = x + c (1 - t): z = 0.5, Γ = ∫ e² ν = 0.25 and the driver is c = 0.35, on any grid.
lf::FBSDE affine_problem() {
  return {
      .forward = {.x0 = 1, .T = 1, .diffusion = 0.5, .levy = lf::Gamma({.shape = 4, .rate = 4})},
      .terminal = [](auto x) { return x; },
      .driver = [](auto, auto, auto, auto z, auto gamma) { return 0.2 * abs(z) + max(gamma, 0); },
      .rho = [](auto e) { return e; },
  };
}

}  // namespace

TEST(every_scheme_and_basis_finds_an_affine_solution) {
  using enum lf::Scheme;
  const std::pair<lf::Scheme, lf::Basis> cases[] = {{multistep, {}},
                                                    {multistep, lf::Local{3}},
                                                    {implicit_euler, lf::Polynomial{2}},
                                                    {explicit_euler, lf::Spline{4}}};
  for (const auto& [scheme, basis] : cases) {
    const auto solution = lf::solve(
        affine_problem(), {.steps = 3, .paths = 8000, .scheme = scheme, .basis = basis, .truncation = {10}});
    const double tolerance = scheme == multistep ? 0.02 : 0.1;
    CHECK_NEAR(solution.y0, 1.35, tolerance);
    CHECK_NEAR(solution.z0, 0.5, tolerance);
    CHECK_NEAR(solution.gamma0, 0.25, tolerance);
    CHECK_NEAR(solution.y(0, 1), solution.y0, 1e-12);
    CHECK_NEAR(solution.y(0.5, 1.2), 1.375, tolerance);
    CHECK_NEAR(solution.z(0.5, 1.2), 0.5, 2 * tolerance);
    CHECK_NEAR(solution.gamma(0.5, 1.2), 0.25, 2 * tolerance);
  }
}

TEST(inlined_lambdas_and_threads_leave_the_solution_alone) {
  lf::FBSDE problem = affine_problem();
  problem.terminal = [](auto x) { return sin(x); };
  std::vector<double> done;
  const auto record = [&](double share) { done.push_back(share); };
  const auto traced = lf::solve(problem, {.steps = 3, .paths = 5000, .threads = 1, .progress = record});
  CHECK(std::ranges::is_sorted(done) && done.back() == 1);
  CHECK(lf::solve(problem, {.steps = 3, .paths = 5000, .threads = 3}).y0 == traced.y0);
  CHECK(lf::solve(problem, {.steps = 3, .paths = 5000, .seed = 1}).y0 != traced.y0);
  problem.forward.diffusion = [](double, double) { return 0.5; };
  problem.terminal = [](double x) { return std::sin(x); };
  problem.driver = [](double, double, double, double z, double gamma) {
    return 0.2 * abs(z) + std::max(gamma, 0.0);
  };
  problem.rho = [](double e) { return e; };
  CHECK_NEAR(lf::solve(problem, {.steps = 3, .paths = 5000}).y0, traced.y0, 4 * traced.standard_error);
}

TEST(a_bermudan_put_meets_its_published_price) {
  const auto payoff = [](double x) { return std::max(110 - std::exp(x), 0.0); };
  lf::FBSDE put{
      .forward = {.x0 = std::log(100), .T = 1, .drift = 0.08, .diffusion = 0.2},
      .terminal = payoff,
      .driver = [](double, double, double y, double, double gamma) { return gamma - 0.1 * y; },
      .obstacle = [=](double, double x) { return payoff(x); },
  };
  for (int k = 1; k <= 10; ++k) put.exercise.push_back(k / 10.0);
  const auto solution = lf::solve(put, {.steps = 10, .paths = 10'000});
  CHECK_NEAR(solution.y0, 10.47952, 0.05 + (4 * solution.standard_error));  // Fang and Oosterlee (2009)
  CHECK(solution.gamma0 == 0 && solution.gamma(0.5, 4.6) == 0 && solution.truncation.empty());
}

TEST(a_vector_problem_has_an_entry_for_each_noise) {
  const lf::Gamma gamma({.shape = 4, .rate = 4});
  lf::VectorFBSDE problem{
      .forward = {.x0 = {1, 0}, .T = 1, .diffusion = {0.5, 0.1}, .levy = {gamma, gamma}},
      .terminal = [](auto x) { return x[0] + 2 * x[1]; },
      .driver = [](double, lf::Vector, double, lf::Vector z, lf::Vector g) { return z[1] + g[0] - g[1]; },
      .rho = {[](auto e) { return e; }},
  };
  const lf::Polynomial traced{.degree = 1, .features = [](auto x) { return x[0] + 2 * x[1]; }};
  const lf::Spline inlined{.intervals = 2, .features = [](lf::Vector x) { return std::array{x[0], x[1]}; }};
  for (const lf::Basis& basis : {lf::Basis{}, {traced}, {inlined}}) {
    const auto solution = lf::solve(problem, {.steps = 2, .paths = 3000, .basis = basis, .truncation = {10}});
    CHECK_NEAR(solution.y0, 0.95, 0.03);
    CHECK_NEAR(solution.z0.at(0), 0.5, 0.03);
    CHECK_NEAR(solution.gamma0.at(1), 0.5, 0.03);
    CHECK_NEAR(solution.y(0.5, {1, 0.2}), 1.375, 0.03);
    CHECK_NEAR(solution.z(0.5, {1, 0.2}).at(1), 0.2, 0.03);
    CHECK_NEAR(solution.gamma(0.5, {1, 0.2}).at(0), 0.25, 0.03);
    CHECK_THROWS(std::invalid_argument, "x must have 2 components", solution.y(0, {1}));
  }
  problem.rho.clear();
  CHECK_THROWS(std::invalid_argument, "driver reads gamma", lf::solve(problem));
  problem.driver = {};
  CHECK(lf::solve(problem, {.steps = 1, .paths = 1000}).gamma0 == std::vector{0.0, 0.0});
}

TEST(doubts_come_back_as_warnings) {
  const auto solution = lf::solve(affine_problem(), {.steps = 2, .paths = 2000, .truncation = {1}});
  CHECK(solution.warnings.at(0).starts_with("truncation 1 drops"));
}

TEST(bad_input_to_solve_is_named) {
  using Bad = std::invalid_argument;
  lf::FBSDE problem = affine_problem();
  CHECK_THROWS(Bad, "steps must be at least 1", lf::solve(problem, {.steps = 0}));
  CHECK_THROWS(Bad, "paths", lf::solve(problem, {.paths = 1}));
  CHECK_THROWS(Bad, "never finish", lf::solve(problem, {.paths = SIZE_MAX}));
  CHECK_THROWS(Bad, "intervals must be", lf::solve(problem, {.basis = lf::Spline{}}));
  CHECK_THROWS(lf::MemoryError, "raise memory", lf::solve(problem, {.memory = 100}));
  const auto solution = lf::solve(problem, {.steps = 1, .paths = 1000});
  CHECK_THROWS(Bad, "t must lie within", solution.y(2, 0));
  CHECK_THROWS(Bad, "x must be finite", solution.z(0, NAN));
  CHECK_THROWS(Bad, "empty", lf::Solution().y(0, 0));
  CHECK_THROWS(Bad, "terminal is missing", lf::solve(lf::FBSDE{.forward = problem.forward}));
  problem.exercise = {0.5};
  CHECK_THROWS(Bad, "exercise needs an obstacle", lf::solve(problem));
  problem.rho = {};
  CHECK_THROWS(Bad, "driver reads gamma", lf::solve(problem));
}

// Under the sanitizers this shows that no number in a saved file can lead outside an array.
TEST(a_record_with_any_one_number_changed_is_refused_or_safe) {
  using namespace lf::detail;
  using Kind = BasisChoice::Kind;
  const lf::VectorFBSDE given{.forward = {.x0 = {0, 0}, .T = 1, .diffusion = 1},
                              .terminal = [](auto x) { return x[0] * x[1]; }};
  const auto problem = std::make_shared<const Problem>(lower(given));
  for (const Kind kind : {Kind::spline, Kind::local}) {
    FitSettings settings;
    settings.forward.steps = 1;
    settings.forward.paths = 2000;
    settings.basis = {kind, 1, 2, nullptr};
    Inheritance inherited;
    const std::vector<double> record = Fit(problem, settings, {}).run({}, inherited)->model->write();
    CHECK(Model::read(problem, nullptr, record)->write() == record);
    std::size_t refused = 0;
    for (std::size_t i = 0; i < record.size(); ++i) {
      for (const double value : {0.0, -1.0, record[i] + 1, 1e9, 1e308, double{NAN}}) {
        std::vector<double> changed = record;
        changed[i] = value;
        try {
          const std::array t{0.0, 0.5, 1.0};
          const std::array x{0.0, -9.0, 9.0, 0.1, 1e6, -1e6};
          std::array<double, 6> z{};
          Surface(Model::read(problem, nullptr, changed), {0}, Quantity::z)
              .evaluate(t, x.data(), z.data(), {1, {}});
        } catch (const std::invalid_argument&) {
          ++refused;
        } catch (const lf::NumericalError&) {
          ++refused;
        }
      }
    }
    CHECK(refused > record.size());
  }
}

TEST(order_two_quarters_the_bias_when_the_steps_are_doubled) {
  // With dX = -X dt + dB and the driver x² - y, y0 = ∫ exp(-t) E X_t² dt.
  const lf::FBSDE problem{
      .forward = {.x0 = 2, .T = 1, .drift = [](auto, auto x) { return -x; }, .diffusion = 1},
      .terminal = 0,
      .driver = [](auto, auto x, auto y, auto, auto) { return (x * x) - y; },
  };
  const double exact = (0.5 * (1 - std::exp(-1))) + (3.5 * (1 - std::exp(-3)) / 3);
  const auto bias = [&](std::size_t steps) {
    return lf::solve(problem, {.steps = steps, .paths = 100'000, .order = 2}).y0 - exact;
  };
  CHECK_NEAR(bias(3) / bias(6), 4, 0.6);
}

TEST(a_system_reads_its_other_components) {
  // Going on gives (x + 0.5 (1 - t), x), and at time 0 the second component switches to the first.
  const lf::SystemFBSDE problem{
      .forward = {.x0 = {2}, .T = 1, .diffusion = 0.5},
      .terminal = [](auto x) { return std::array{x[0], x[0]}; },
      .driver = [](auto, auto, auto, auto z, auto) { return std::array{z[1], 0 * z[1]}; },
      .obstacle = [](auto, auto, auto y) { return std::array{y[1] - 1, y[0] - 0.2}; },
      .exercise = {0},
  };
  const lf::SystemSolution solution = lf::solve(problem, {.steps = 3, .paths = 4000});
  CHECK_NEAR(solution.y0[0], 2.5, 1e-3);
  CHECK_NEAR(solution.y0[1], 2.3, 1e-3);
  CHECK_NEAR(solution.continuation(0, {2})[1], 2, 1e-3);
  CHECK_NEAR(solution.z(0.5, {2})[1], 0.5, 1e-2);
}

TEST(a_scalar_takes_a_ceiling_and_an_obstacle_that_reads_y) {
  lf::FBSDE problem{.forward = {.x0 = 1, .T = 1, .diffusion = 0.5},
                    .terminal = [](auto x) { return x; },
                    .obstacle = [](double, double, double y) { return y + 1; },
                    .exercise = {0, 0.5}};
  CHECK_NEAR(lf::solve(problem, {.steps = 2, .paths = 4000}).y0, 3, 1e-3);
  problem.obstacle = {};
  problem.ceiling = [](auto, auto x) { return x - 0.25; };
  CHECK_NEAR(lf::solve(problem, {.steps = 2, .paths = 4000}).y0, 0.75, 1e-3);
}
