#include "measures/variates/increments.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

namespace levyfbsde::detail {
namespace {

struct Variates {
  alignas(64) std::array<double, kMostIncrements + 16> values;
  [[nodiscard]] double* row() { return values.data(); }
};

/// Up to this shape, Ahrens and Dieter's method rejects few enough to be the quicker.
constexpr double kSmallShape = 0.35;

/// Proposes `count` values, and returns how many it has accepted and written.
std::size_t propose_gamma(Stream& stream, double shape, double scale, double* out, std::size_t count) {
  const IncrementKernels& kernel = kernels<IncrementKernels>();
  Variates first;  // NOLINT(*-member-init): the stream fills them
  Variates tests;  // NOLINT(*-member-init)
  if (shape <= kSmallShape) {
    stream.uniform(tests.row(), count);
    stream.exponential(first.row(), count);
    return kernel.small_gamma(shape, scale, first.row(), tests.row(), out, count);
  }
  stream.exponential(tests.row(), count);
  stream.normal(first.row(), count);
  const std::size_t accepted =
      kernel.large_gamma(shape < 1 ? shape + 1 : shape, scale, first.row(), tests.row(), out, count);
  if (shape < 1) {
    stream.exponential(tests.row(), accepted, 1 / shape);
    kernel.decay(tests.row(), out, accepted);
  }
  return accepted;
}

}  // namespace

IncrementSampler gamma_increments(double shape, double scale) {
  return [=](Stream& stream, double time, double* out, std::size_t n) {
    Variates accepted;  // NOLINT(*-member-init)
    for (std::size_t done = 0; done < n;) {
      const std::size_t count = std::min(kMostIncrements, (n - done + ((n - done) / 4) + 15) / 8 * 8);
      const std::size_t got =
          std::min(propose_gamma(stream, shape * time, scale, accepted.row(), count), n - done);
      std::copy_n(accepted.row(), got, out + std::exchange(done, done + got));
    }
  };
}

IncrementSampler inverse_gaussian_increments(double mean, double shape) {
  return [=](Stream& stream, double time, double* out, std::size_t n) {
    Variates choices;  // NOLINT(*-member-init)
    stream.normal(out, n);
    stream.uniform(choices.row(), n);
    kernels<IncrementKernels>().inverse_gaussian(mean * time, std::abs(mean) / (shape * time), choices.row(),
                                                 out, n);
  };
}

IncrementSampler subordinated_increments(IncrementSampler clock, double theta, double sigma) {
  return [=, clock = std::move(clock)](Stream& stream, double time, double* out, std::size_t n) {
    Variates normals;  // NOLINT(*-member-init)
    clock(stream, time, out, n);
    stream.normal(normals.row(), n, sigma);
    kernels<IncrementKernels>().subordinate(theta, normals.row(), out, n);
  };
}

}  // namespace levyfbsde::detail
