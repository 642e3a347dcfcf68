#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <vector>

#include "harness.hpp"
#include "levyfbsde/levyfbsde.hpp"

namespace lf = levyfbsde;

namespace {

double mean_of(lf::Vector x) { return std::reduce(x.begin(), x.end()) / static_cast<double>(x.size()); }

double covariance_of(lf::Vector x, lf::Vector y) {
  return (std::transform_reduce(x.begin(), x.end(), y.begin(), 0.0) / static_cast<double>(x.size())) -
         (mean_of(x) * mean_of(y));
}

/// The drift at x = 0.4, from one Euler step.
double drift_of(const lf::Coefficient<double, double>& drift) {
  const lf::Paths paths = lf::simulate(lf::SDE{.x0 = 0.4, .T = 1, .drift = drift}, {.steps = 1, .paths = 1});
  return paths.x(1)[0] - 0.4;
}

}  // namespace

TEST(compensated_jumps_add_variance_and_no_mean) {
  const lf::SDE sde{
      .x0 = 1, .T = 2, .drift = 0.5, .diffusion = 0.3, .levy = lf::Gamma({.shape = 4, .rate = 4})};
  const lf::Paths paths = lf::simulate(sde, {.steps = 4, .paths = 10'001, .save_at = {2, 0.3}});
  CHECK(paths.t == std::vector{2, 0.3} && paths.truncation.size() == 1 && paths.warnings.empty());
  CHECK_NEAR(mean_of(paths.x(0)), 2, 0.035);
  CHECK_NEAR(mean_of(paths.x(1)), 1.15, 0.015);
  CHECK_NEAR(covariance_of(paths.x(0), paths.x(0)), 0.68, 0.05);
}

TEST(a_long_run_on_its_wider_strips_has_the_right_law) {
  const lf::SDE sde{
      .x0 = 1, .T = 1, .jump = [](auto, auto x) { return x; }, .levy = lf::Gamma({.shape = 1, .rate = 4})};
  const lf::Paths paths = lf::simulate(sde, {.steps = 2, .paths = 70'001, .truncation = {8}});
  CHECK_NEAR(mean_of(paths.x(2)), 1, 0.004);  // a martingale, with a deviation of 1/4
}

TEST(symbols_compute_what_doubles_do) {
  const auto everything = [](auto t, auto x) {
    auto sum = +x - t;
    sum += sin(x) + 2 * cos(x) + 3 * tan(x) + 4 * asin(x) + 5 * acos(x) + 6 * atan(x) + 7 * atan2(x, 2);
    sum -= sinh(x) + 2 * cosh(x) + 3 * tanh(x) + 4 * asinh(x) + 5 * acosh(1 + x) + 6 * atanh(x);
    sum *=
        exp(x) + 2 * expm1(x) + 3 * log(x) + 4 * log1p(x) + 5 * erf(x) + 6 * erfc(x) + 7 * sqrt(x) + cbrt(x);
    sum /= abs(-x) + fabs(x - 1) + pow(x, 1.7) + hypot(x, 2) + fmod(x, 0.3) + copysign(x, -1);
    sum += floor(9 * x) + 2 * ceil(9 * x) + 3 * rint(9 * x) + 4 * trunc(-9 * x);
    return sum + (x < 1) + 2 * (x <= 0.4) + 4 * (x > 0.4) + 8 * (x >= 0) + 16 * (x == 0.4) + 32 * (x != 0.4);
  };
  CHECK_NEAR(drift_of(everything), everything(0.0, 0.4), 1e-11);
  CHECK_NEAR(drift_of([&](double t, double x) { return everything(t, x); }), everything(0.0, 0.4), 1e-11);
  CHECK_NEAR(drift_of([](auto, auto x) { return where(x > 0, max(x, 1), 7) + min(x, 1); }), 1.4, 1e-15);
  CHECK_NEAR(drift_of([](auto, auto) { return sqrt(lf::Symbol(4)) + 1; }), 3, 1e-15);
}

TEST(traced_and_inlined_lambdas_give_the_same_paths) {
  const auto drift = [](auto t, auto x) { return std::array{t - x[1], sin(x[0])}; };
  const auto diffusion = [](auto, auto x) { return 0.2 * cos(x[0]); };
  lf::VectorSDE sde{.x0 = {0.1, 0.2},
                    .T = 1,
                    .drift = drift,
                    .diffusion = diffusion,
                    .jump = {1, -0.5},
                    .levy = {lf::Gamma({.shape = 2, .rate = 4})}};
  const lf::Paths traced = lf::simulate(sde, {.steps = 3, .paths = 701, .seed = 5, .threads = 1});
  const lf::Paths threaded = lf::simulate(sde, {.steps = 3, .paths = 701, .seed = 5, .threads = 3});
  sde.drift = [=](double t, lf::Vector x) { return drift(t, x); };
  sde.diffusion = [=](double t, lf::Vector x) { return diffusion(t, x); };
  const lf::Paths inlined = lf::simulate(sde, {.steps = 3, .paths = 701, .seed = 5});
  for (const std::size_t i : {0, 1}) {
    CHECK(std::ranges::equal(traced.x(3, i), threaded.x(3, i)));
    for (std::size_t p = 0; p < 701; ++p) CHECK_NEAR(traced.x(3, i)[p], inlined.x(3, i)[p], 1e-12);
  }
}

TEST(matrices_are_read_row_by_row) {
  const lf::Merton merton({.intensity = 4, .mean = 0, .std = 0.5});
  const auto check = [](const lf::VectorSDE& sde, double first, double mixed) {
    const lf::Paths paths = lf::simulate(sde, {.steps = 1, .paths = 10'000});
    CHECK_NEAR(covariance_of(paths.x(1, 0), paths.x(1, 0)), first, 0.07);
    CHECK_NEAR(covariance_of(paths.x(1, 0), paths.x(1, 1)), mixed, 0.07);
  };
  check({.x0 = {0, 0}, .T = 1, .diffusion = {{1, 0}, {0.6, 0.8}}}, 1, 0.6);
  check({.x0 = {0, 0}, .T = 1, .diffusion = {1, 0.5}}, 1, 0);
  check({.x0 = {0, 0}, .T = 1, .diffusion = {{1.0}, {0.5}}}, 1, 0.5);
  check({.x0 = {0, 0}, .T = 1, .levy = {merton}}, 1, 1);
  check({.x0 = {0, 0}, .T = 1, .levy = {merton, merton}}, 1, 0);
  check({.x0 = {0, 0}, .T = 1, .jump = {{0, 0, 1}, {0, 0.5, 0.5}}, .levy = {merton, merton, merton}}, 1, 0.5);
}

TEST(a_low_truncation_comes_back_with_a_warning) {
  const lf::SDE sde{.T = 1, .levy = lf::Gamma({.shape = 4, .rate = 4})};
  const lf::Paths paths = lf::simulate(sde, {.steps = 1, .paths = 9, .truncation = {1}});
  CHECK(paths.truncation == std::vector{1.0} && paths.warnings.size() == 1);
}

TEST(exceptions_of_progress_and_of_coefficients_reach_the_caller) {
  lf::SDE sde{.T = 1, .drift = [](auto, auto x) { return -x; }, .diffusion = 1};
  const auto stop = [](double done) { throw std::range_error(done < 1 ? "stopped early" : "finished"); };
  CHECK_THROWS(std::range_error, "early",
               lf::simulate(sde, {.steps = 100'000, .paths = 1'000'000, .save_at = {1}, .progress = stop}));
  sde.drift = [](double, double x) { return x < 1 ? 0 : throw std::domain_error("too far"); };
  CHECK_THROWS(std::domain_error, "too far", lf::simulate(sde, {.steps = 4, .paths = 5000}));
}

TEST(bad_input_to_simulate_is_named) {
  using Bad = std::invalid_argument;
  const lf::SDE sde{.T = 1, .levy = lf::Gamma({.shape = 1, .rate = 1})};
  const lf::SimulateOptions few{.steps = 2, .paths = 9};
  CHECK_THROWS(Bad, "steps must be at least 1", lf::simulate(sde, {.paths = 9}));
  CHECK_THROWS(Bad, "paths must be at least 1", lf::simulate(sde, {.steps = 2}));
  CHECK_THROWS(Bad, "save_at must lie", lf::simulate(sde, {.steps = 2, .paths = 9, .save_at = {2}}));
  CHECK_THROWS(Bad, "truncation must", lf::simulate(sde, {.steps = 2, .paths = 9, .truncation = {3, 4}}));
  CHECK_THROWS(Bad, "threads must", lf::simulate(sde, {.steps = 2, .paths = 9, .threads = -1}));
  CHECK_THROWS(lf::MemoryError, "save_at", lf::simulate(sde, {.steps = 7, .paths = std::size_t{1} << 61U}));
  CHECK_THROWS(lf::MemoryError, "fewer steps", lf::simulate(sde, {.steps = SIZE_MAX, .paths = 9}));
  CHECK_THROWS(Bad, "T must be positive", lf::simulate(lf::SDE{}, few));
  CHECK_THROWS(Bad, "x0 must", lf::simulate(lf::VectorSDE{.T = 1}, few));
  CHECK_THROWS(Bad, "drift is missing", lf::simulate(lf::SDE{.T = 1, .drift = {}}, few));
  CHECK_THROWS(lf::NumericalError, "drift", drift_of([](auto, auto x) { return log(-x); }));

  const auto with = [&](const lf::Coefficient<double, lf::Vector>& diffusion) {
    return lf::simulate(lf::VectorSDE{.x0 = {0, 0}, .T = 1, .diffusion = diffusion}, few);
  };
  CHECK_THROWS(Bad, "but gives 3 entries", with({1, 2, 3}));
  CHECK_THROWS(Bad, "rows of one length", with({{1, 2}, {3}}));
  CHECK_THROWS(Bad, "one shape", with([](double t, lf::Vector) { return std::vector(t > 0 ? 3 : 2, 1.0); }));
  lf::Symbol kept;
  with([&](auto t, auto) { return kept = t; });
  CHECK_THROWS(Bad, "kept from another call", with([&](auto t, auto) { return kept + t; }));
  const lf::Paths paths = with(1);
  CHECK_THROWS(Bad, "time must be below", paths.x(3));
  CHECK_THROWS(Bad, "component must be below", paths.x(0, 2));
}
