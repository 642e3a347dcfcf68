// Coupled equations and controls, through the C++ interface.
#include <cmath>
#include <limits>
#include <stdexcept>
#include <vector>

#include "harness.hpp"
#include "levyfbsde/levyfbsde.hpp"

namespace lf = levyfbsde;

TEST(a_drift_reads_y) {
  // y = x / (1 + (1 - t) / 2).
  const lf::SDE sde{.x0 = 1,
                    .T = 1,
                    .drift = lf::with_feedback([](auto, auto, auto given) { return -0.5 * given.y[0]; }),
                    .diffusion = 0.3};
  const lf::Solution solution =
      lf::solve(lf::FBSDE{.forward = sde, .terminal = [](auto x) { return x; }}, {.steps = 8, .paths = 2000});
  CHECK_NEAR(solution.y0, 2.0 / 3, 0.02);
  CHECK_THROWS(std::invalid_argument, "feedback", lf::simulate(sde, {.steps = 2, .paths = 2}));
}

TEST(the_best_control_is_found_in_a_box_and_among_choices) {
  const lf::SDE sde{
      .T = 1,
      .drift = lf::with_feedback([](double, double, lf::Feedback<> given) { return given.control[0]; }),
      .diffusion = 0.3};
  lf::FBSDE problem{.forward = sde,
                    .terminal = [](auto x) { return x; },
                    .driver = lf::with_feedback([](auto, auto, auto, auto, auto, auto given) {
                      return given.control[0] * given.control[0];
                    }),
                    .controls = lf::Box{{-std::numeric_limits<double>::infinity()}, {1}},
                    .sense = lf::Sense::min};
  const lf::Solution solution = lf::solve(problem, {.steps = 4, .paths = 2000});
  CHECK_NEAR(solution.y0, -0.25, 1e-3);
  CHECK_NEAR(solution.control(0.5, 0)[0], -0.5, 1e-2);
  problem.controls = std::vector<std::vector<double>>{{-1, -0.2, 0}};
  CHECK_NEAR(lf::solve(problem, {.steps = 4, .paths = 2000}).y0, -0.16, 1e-3);
}
