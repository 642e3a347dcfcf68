// Each kind of fit gives the same bits on one thread and on three. Under ThreadSanitizer these find races.
#include <array>
#include <cmath>

#include "harness.hpp"
#include "levyfbsde/levyfbsde.hpp"

namespace lf = levyfbsde;

namespace {

/// There are enough paths for each thread to get some.
template <class Equation>
void check_same_bits(const Equation& problem, int order, const lf::Basis& basis = {},
                     lf::Scheme scheme = lf::Scheme::multistep) {
  const auto y0 = [&](int threads) {
    const lf::SolveOptions options{.steps = 3,
                                   .paths = 2000,
                                   .scheme = scheme,
                                   .basis = basis,
                                   .truncation = {8},
                                   .threads = threads,
                                   .order = order};
    return lf::solve(problem, options).y0;
  };
  CHECK(y0(3) == y0(1));
}

lf::FBSDE scalar_problem() {
  return {.forward = {.T = 1,
                      .drift = [](auto, auto x) { return -sin(x); },
                      .diffusion = 0.5,
                      .levy = lf::Gamma({.shape = 4, .rate = 4})},
          .terminal = [](auto x) { return cos(x); },
          .driver = [](auto, auto, auto y, auto z, auto gamma) { return 0.2 * abs(z) + gamma - y; },
          .rho = [](auto e) { return e; }};
}

lf::VectorFBSDE vector_problem() {
  return {.forward = {.x0 = {0, 0},
                      .T = 1,
                      .drift = [](auto, auto x) { return std::array{-sin(x[1]), -x[0]}; },
                      .diffusion = 0.5,
                      .levy = {lf::Gamma({.shape = 4, .rate = 4})}},
          .terminal = [](auto x) { return cos(x[0] * x[1]); },
          .driver = [](auto, auto, auto y, auto z, auto gamma) { return 0.2 * abs(z[0]) + gamma[0] - y; },
          .rho = {[](auto e) { return e; }}};
}

}  // namespace

TEST(threads_share_the_fit_of_each_scheme) {
  check_same_bits(scalar_problem(), 1);
  check_same_bits(scalar_problem(), 2);
  check_same_bits(vector_problem(), 1, lf::Spline{3});
  check_same_bits(vector_problem(), 2);  // the automatic basis is slow under the sanitizers
  check_same_bits(scalar_problem(), 1, {}, lf::Scheme::implicit_euler);
  check_same_bits(vector_problem(), 1, lf::Local{2}, lf::Scheme::explicit_euler);
}

TEST(threads_share_a_fit_with_a_domain_events_and_an_obstacle) {
  lf::FBSDE scalar = scalar_problem();
  scalar.forward.domain = [](auto, auto x) { return 1 - x; };
  scalar.forward.events = {{{0.4}, [](auto, auto x) { return 0.5 * x; }}};
  scalar.obstacle = [](auto, auto x) { return -x; };
  check_same_bits(scalar, 2);
  lf::VectorFBSDE vector = vector_problem();
  vector.forward.domain = [](auto, auto x) { return 1 - x[0]; };
  vector.obstacle = [](auto, auto x) { return -x[1]; };
  check_same_bits(vector, 1, lf::Polynomial{3});
}

TEST(threads_share_a_fit_with_an_intensity_and_an_integrand) {
  lf::FBSDE problem = scalar_problem();
  problem.forward.intensity = [](auto, auto x) { return 2 + sin(x); };
  problem.rho = {};
  problem.integrand = [](auto, auto, auto change, auto) { return exp(change) - 1 - change; };
  check_same_bits(problem, 2);
}

TEST(threads_share_the_fit_of_a_steep_driver) {
  lf::FBSDE scalar = scalar_problem();
  scalar.driver = [](auto, auto, auto, auto z, auto) { return 3 * abs(z); };
  check_same_bits(scalar, 2);
  lf::VectorFBSDE vector = vector_problem();
  vector.driver = [](auto, auto, auto, auto z, auto) { return 3 * abs(z[0]); };
  check_same_bits(vector, 2, lf::Polynomial{3});
}
