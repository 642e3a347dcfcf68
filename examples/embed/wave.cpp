// Solves the problem `wave` of examples/problems.py at the standard sizes.
#include <cstdio>
#include <levyfbsde/levyfbsde.hpp>

namespace lf = levyfbsde;

int main() {
  const lf::SDE forward{
      .x0 = 0.3,
      .T = 1.0,
      .drift = [](auto, auto x) { return -0.5 * sin(x); },
      .diffusion = [](auto, auto x) { return 0.3 + 0.1 * cos(x); },
      .jump = [](auto, auto x) { return 0.8 + 0.2 * sin(x); },
      .levy = lf::Gamma({.shape = 4, .rate = 4, .series = lf::Series::bondesson}),
  };
  const auto driver = [](auto, auto x, auto y, auto z, auto gamma) {
    return -0.1 * y + 0.3 * abs(z) + 0.5 * max(gamma, 0) + 0.2 * cos(x);
  };
  const lf::FBSDE problem{
      .forward = forward,
      .terminal = [](auto x) { return sin(2 * x); },
      .driver = driver,
      .rho = [](auto e) { return 1 - exp(-abs(e)); },
  };
  const auto solution = lf::solve(problem, {.steps = 50, .paths = 200'000, .truncation = {24}, .seed = 1});

  for (const auto& warning : solution.warnings) std::fprintf(stderr, "warning: %s\n", warning.c_str());
  std::printf("y0 = %.6f\n", solution.y0);
  std::printf("standard error = %.6f\n", solution.standard_error);
}
