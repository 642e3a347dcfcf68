// Prints the values of a European and an American put under a local volatility with crashes.
#include <cstdio>
#include <levyfbsde/levyfbsde.hpp>

namespace lf = levyfbsde;

int main() {
  const lf::Table volatility({0, 1}, {70, 100, 130}, {{0.35, 0.2, 0.16}, {0.3, 0.2, 0.18}});
  const lf::SDE price{
      .x0 = 100,
      .T = 1,
      .drift = [](auto, auto s) { return 0.05 * s; },
      .diffusion = [&](auto t, auto s) { return volatility(t, s) * s; },
      .jump = [](auto, auto s) { return s; },
      .levy = lf::Merton({.intensity = 0.5, .mean = -0.1, .std = 0.05}),
  };
  lf::FBSDE put{
      .forward = price,
      .terminal = [](auto s) { return max(100 - s, 0); },
      .driver = [](auto, auto, auto y, auto, auto) { return -0.05 * y; },
  };
  const auto european = lf::solve(put, {.steps = 50, .paths = 200'000});
  put.obstacle = [](auto, auto s) { return max(100 - s, 0); };
  const auto american = lf::solve(put, {.steps = 50, .paths = 200'000});

  for (const auto& warning : american.warnings) std::fprintf(stderr, "warning: %s\n", warning.c_str());
  for (int s = 65; s <= 125; ++s) std::printf("%d %.4f %.4f\n", s, european.y(0.5, s), american.y(0.5, s));
}
