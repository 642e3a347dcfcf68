#include <algorithm>
#include <cmath>
#include <numeric>

#include "harness.hpp"
#include "levyfbsde/levyfbsde.hpp"

namespace lf = levyfbsde;

TEST(measures_have_their_textbook_moments) {
  const lf::Gamma gamma({.shape = 3, .rate = 2});
  CHECK_NEAR(gamma.mean(), 1.5, 1e-12);
  CHECK_NEAR(gamma.kept(4, 2) + gamma.discarded(4), 0.75, 1e-9);
  CHECK_NEAR(std::abs(gamma.exponent(1) + 3.0 * std::log(std::complex(1.0, -0.5)) + std::complex(0.0, 1.5)),
             0, 1e-12);
  CHECK_NEAR(std::sqrt(gamma.discarded(gamma.truncation_for(0.01))), 0.01, 1e-5);
  CHECK_NEAR(lf::VarianceGamma({.sigma = 0.2, .nu = 0.5, .theta = -0.1}).moment(2), 0.045, 1e-12);
  CHECK_NEAR(lf::CGMY({.C = 1, .G = 4, .M = 4, .Y = 0.5}).moment(2), std::tgamma(1.5) / 4, 1e-12);
  CHECK_NEAR(lf::NIG({.alpha = 5, .beta = 3, .delta = 1}).moment(2), 25.0 / 64, 1e-8);
  CHECK_NEAR(lf::InverseGaussian({.mean = 2, .shape = 4}).moment(2), 2, 1e-10);
  CHECK_NEAR(lf::Kou({.intensity = 2, .p_up = 1, .rate_up = 4, .rate_down = 1}).moment(2), 0.25, 1e-12);
  CHECK_NEAR((2 * gamma + -lf::Merton({.intensity = 2, .mean = 0.5, .std = 1})).mean(), 2, 1e-12);
}

TEST(every_gamma_series_samples_its_kept_mean) {
  using enum lf::Series;
  for (const lf::Series series : {inverse, rejection, thinning, bondesson}) {
    const lf::Gamma gamma({.shape = 3, .rate = 2, .series = series});
    const lf::Jumps jumps = gamma.sample(1, 10, 2000, 1);
    CHECK(jumps.offsets.size() == 2001 && jumps.offsets.back() == std::ssize(jumps.sizes));
    CHECK(std::is_sorted(jumps.times.begin(), jumps.times.begin() + jumps.offsets[1]));
    CHECK_NEAR(std::reduce(jumps.sizes.begin(), jumps.sizes.end()) / 2000, gamma.kept(10),
               4 * std::sqrt(0.75 / 2000));
  }
}

TEST(a_users_density_and_series_give_the_gamma_moments) {
  const lf::LevyDensity density([](double e) { return 3 * std::exp(-2 * e) / e; }, {.lo = 0});
  CHECK_NEAR(density.moment(2), 0.75, 1e-7);
  const lf::ShotNoise series([](double r, lf::Vector u) { return -std::log(u[0]) * std::exp(-r / 3) / 2; },
                             1);
  CHECK_NEAR(series.moment(2), 0.75, 1e-6);
}

TEST(exp1_inverse_meets_a_tabulated_value) { CHECK_NEAR(lf::exp1_inverse(0.21938393439552027), 1, 1e-14); }

TEST(bad_parameters_are_named) {
  CHECK_THROWS(std::invalid_argument, "rate", lf::Gamma({.shape = 1, .rate = -2}));
  CHECK_THROWS(std::invalid_argument, "alpha", lf::TemperedStable({.alpha = 2, .delta = 1, .rate = 1}));
  CHECK_THROWS(std::invalid_argument, "beta", lf::NIG({.alpha = 1, .beta = 2, .delta = 1}));
}
