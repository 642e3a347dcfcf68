// What the verbs of the C++ interface share: their common options, and their progress.
#pragma once

#include <algorithm>
#include <functional>
#include <vector>

#include "forward/verbs/simulation.hpp"
#include "noise/sobol.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {

template <class Options>
ForwardSettings forward_settings(const ForwardEquation& equation, const Options& options) {
  require(options.paths > 0, "paths must be at least 1, got 0");
  require(options.order == 1 || options.order == 2,
          "order must be 1 (Euler steps) or 2 (weak second order), got ", options.order);
  std::vector<double> truncations = options.truncation;
  if (truncations.size() == 1) truncations.assign(equation.levy.size(), options.truncation[0]);
  return {options.steps, options.paths, std::move(truncations), options.small_jumps,
          options.grid,  options.seed,  options.order,          options.sampling};
}

template <class Options>
std::size_t sobol_points(const Options& options) {
  return options.sampling == Sampling::sobol ? scrambling_size(options.paths) : 0;
}

/// Runs under the user's `threads`, and tells `progress` how much of `total` is done.
class Meter {
 public:
  Meter(int threads, const std::function<void(double)>& progress) : progress_(progress) {
    require(threads >= 0, "threads must be at least 1, or 0 to follow OpenMP, got ", threads);
    // Fixed now, so that a change of OpenMP's setting during the run cannot outgrow per-thread buffers.
    control.threads = thread_count({.threads = threads, .poll = {}});
    if (!progress) return;
    control.poll = [this](double work) {
      done_ += work;
      progress_(total > 0 ? std::min(done_ / total, 1.0) : 0);
    };
  }
  Meter(const Meter&) = delete;

  void finish() const {
    if (progress_) progress_(1);
  }

  Control control;
  double total = 0;

 private:
  const std::function<void(double)>& progress_;
  double done_ = 0;
};

}  // namespace levyfbsde::detail
