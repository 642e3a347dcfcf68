// The code of docs/cpp.md. tests/project/test_cpp_manual.py checks that the page quotes it as it stands.
#include <array>
#include <atomic>
#include <numeric>
#include <stdexcept>

#include "harness.hpp"
#include "levyfbsde/levyfbsde.hpp"

namespace lf = levyfbsde;

TEST(the_manuals_simulation) {
  const lf::SDE sde{
      .x0 = 1.0,
      .T = 2.0,
      .drift = [](auto, auto x) { return where(x > 0, -x, 0.5); },
      .diffusion = [](double t, double) { return t < 1 ? 0.2 : 0.3; },
      .levy = lf::CGMY({.C = 1, .G = 5, .M = 5, .Y = 0.5}),
  };
  const lf::Paths paths = lf::simulate(sde, {.steps = 20, .paths = 2000, .save_at = {1.0, 2.0}, .seed = 7});
  const auto last = paths.x(1);  // every path at t[1] = 2
  const double mean = std::reduce(last.begin(), last.end()) / 2000;
  CHECK(mean > 0.1 && mean < 0.4);
}

TEST(the_manuals_expectation) {
  const lf::SDE reserve{
      .x0 = 2.0,
      .T = 10.0,
      .drift = 1.2,
      .levy = -lf::Gamma({.shape = 1, .rate = 1}),
      .domain = [](auto, auto x) { return x; },
      .compensated = false,
  };
  const lf::Estimate ruin =
      lf::expectation(reserve, [](auto x) { return x <= 0; }, {.steps = 1, .paths = 4000});
  CHECK_NEAR(ruin.value[0], 0.288157, 4 * ruin.standard_error[0]);
}

TEST(the_manuals_vector_problem) {
  const lf::VectorSDE forward{
      .x0 = {0.1, 0.2},
      .T = 1.0,
      .drift = [](auto, auto x) { return std::array{x[1] - x[0], x[0] - x[1]}; },
      .diffusion = {{0.3, 0.0}, {0.1, 0.2}},
      .jump = {1.0, 0.5},
      .levy = {lf::Merton({.intensity = 2, .mean = 0, .std = 0.1})},
  };
  const lf::VectorFBSDE problem{
      .forward = forward,
      .terminal = [](auto x) { return sin(x[0] + x[1]); },
      .driver = [](auto, auto, auto y, auto z, auto) { return -0.1 * y + 0.2 * abs(z[0]); },
  };
  const lf::Spline basis{.intervals = 8, .features = [](auto x) { return x[0] + x[1]; }};
  const lf::VectorSolution solution = lf::solve(problem, {.steps = 10, .paths = 10'000, .basis = basis});
  const double hedge = solution.z(0.5, {0.1, 0.3})[0];
  CHECK(hedge > 0.25 && hedge < 0.4);
}

TEST(the_manuals_cancellation) {
  const lf::FBSDE problem{.forward = {.T = 1, .diffusion = 1}, .terminal = 1};
  std::atomic<bool> cancelled = false;  // for another thread to set
  const auto progress = [&](double /*done*/) {
    if (cancelled) throw std::runtime_error("cancelled");
  };
  const auto run = [&] { return lf::solve(problem, {.paths = 1'000'000'000, .progress = progress}); };
  cancelled = true;
  CHECK_THROWS(std::runtime_error, "cancelled", run());
}
