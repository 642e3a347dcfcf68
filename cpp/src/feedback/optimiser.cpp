#include "feedback/optimiser.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "functions/graph.hpp"
#include "kernels/row_math.hpp"
#include "runtime/parallel.hpp"

namespace levyfbsde::detail {
namespace {

constexpr double kFarthest = 1e9;  // times the reach, which stands for infinity
/// Of the control's size. What a step so short would gain is of its square.
constexpr double kSettledStep = 1e-3;

}  // namespace

Optimiser::Optimiser(const Hamiltonian& hamiltonian, double* const* control, Evaluate evaluate,
                     std::size_t width)
    : hamiltonian_(hamiltonian),
      feedback_(*hamiltonian.feedback),
      count_(feedback_.controlled()),
      control_(control),
      evaluate_(std::move(evaluate)),
      own_(kOwnRows, width),
      best_(count_, width),
      present_(count_, width),
      expansion_(1 + count_ + hamiltonian.pairs.size(), width),
      trial_(hamiltonian.quadratic ? 0 : expansion_.size(), width),
      steps_(count_, width),
      radii_(count_, width),
      slopes_(count_, width),
      factors_(hamiltonian.pairs.size() > count_ ? count_ * (count_ + 1) / 2 : 0, width) {}

/// The control that does least, points on the diagonal of the box, and the corners of a small one.
std::vector<std::vector<double>> Optimiser::starts() const {
  constexpr std::size_t kMostCornered = 3;
  const int intervals = hamiltonian_.d == 1 ? 8 : 2;  // a table pays for each only once
  const std::vector<int> entries = iota(static_cast<int>(count_));
  std::vector<std::vector<double>> found;
  const auto add = [&](const auto& entry) {
    if (std::vector<double> start = transformed(entries, entry); std::ranges::count(found, start) == 0)
      found.push_back(std::move(start));
  };
  if (const auto& choices = feedback_.controls.choices; !choices.empty()) {
    for (std::size_t c = 0; c < choices[0].size(); ++c)
      found.push_back(transformed(entries, [&](int r) { return choices[r][c]; }));
    return found;
  }
  add([&](int r) { return box_[r].clamp(0); });
  if (hamiltonian_.quadratic && (hamiltonian_.pairs.size() == count_ || count_ > kMostCornered)) return found;
  const auto along = [&](int r, double share) {
    const Interval own = std::isfinite(limits_[r].upper - limits_[r].lower) ? box_[r] : feedback_.explored(r);
    return std::lerp(own.lower, own.upper, share);
  };
  for (int i = 0; i <= intervals; ++i)
    add([&](int r) { return along(r, static_cast<double>(i) / intervals); });
  for (unsigned corner = 0; count_ <= kMostCornered && corner < 1U << count_; ++corner)
    add([&](int r) { return along(r, (corner >> static_cast<unsigned>(r)) & 1U); });
  return found;
}

void Optimiser::keep_better(const double* values) {
  double* best = own_[kBest];
  for (std::size_t r = 0; r < count_; ++r) {
    const double* tried = control_[r];
    double* kept = best_[r];
    for (std::size_t p = 0; p < n_; ++p) kept[p] = values[p] > best[p] ? tried[p] : kept[p];
  }
  for (std::size_t p = 0; p < n_; ++p) best[p] = values[p] > best[p] ? values[p] : best[p];
}

/// Starts the step at the expansion's stationary point, by Gauss's elimination, as far as the box allows.
/// Where the expansion is not concave it stays at 0.
void Optimiser::eliminate() {
  const auto entry = [&](std::size_t i, std::size_t j) { return factors_[(i * (i + 1) / 2) + j]; };
  const auto& pairs = hamiltonian_.pairs;
  for (std::size_t e = 0; e < factors_.size(); ++e) fill(factors_[e], n_, 0);
  for (std::size_t e = 0; e < pairs.size(); ++e)
    std::copy_n(expansion_[1 + count_ + e], n_, entry(pairs[e].first, pairs[e].second));
  for (std::size_t r = 0; r < count_; ++r) combine(steps_[r], n_, {{-1, slopes_[r]}});
  double* concave = own_[kActive];
  double* ratio = own_[kMove];
  fill(concave, n_, 1);
  for (std::size_t j = 0; j < count_; ++j) {
    double* pivot = entry(j, j);
    for (std::size_t p = 0; p < n_; ++p) concave[p] = pivot[p] < 0 ? concave[p] : 0;
    for (std::size_t p = 0; p < n_; ++p) pivot[p] = pivot[p] < 0 ? 1 / pivot[p] : 0;
    for (std::size_t i = j + 1; i < count_; ++i) {
      combine(ratio, n_, {{-1, entry(i, j), pivot}});
      for (std::size_t l = j + 1; l <= i; ++l)
        combine(entry(i, l), n_, {{1, entry(i, l)}, {1, ratio, entry(l, j)}});
      combine(steps_[i], n_, {{1, steps_[i]}, {1, ratio, steps_[j]}});
    }
  }
  for (std::size_t j = count_; j-- > 0;) {
    for (std::size_t i = j + 1; i < count_; ++i)
      combine(steps_[j], n_, {{1, steps_[j]}, {-1, entry(i, j), steps_[i]}});
    combine(steps_[j], n_, {{1, steps_[j], entry(j, j)}});
  }
  for (std::size_t r = 0; r < count_; ++r) {
    for (std::size_t p = 0; p < n_; ++p) {
      const double step = std::min(std::max(steps_[r][p], -radii_[r][p]), radii_[r][p]);
      steps_[r][p] =
          concave[p] > 0 && std::isfinite(step) ? box_[r].clamp(present_[r][p] + step) - present_[r][p] : 0;
    }
  }
  for (std::size_t e = 0; e < pairs.size(); ++e) {
    const auto [i, j] = pairs[e];
    combine(slopes_[i], n_, {{1, slopes_[i]}, {1, expansion_[1 + count_ + e], steps_[j]}});
    if (i != j) combine(slopes_[j], n_, {{1, slopes_[j]}, {1, expansion_[1 + count_ + e], steps_[i]}});
  }
}

/// Gives each entry of the step in turn its best value for the expansion, whether that is concave or not.
/// Returns whether another entry may now gain.
bool Optimiser::sweep() {
  constexpr double kSettledMove = 1e-4;  // of the step, so that even an ill-conditioned sweep ends close
  const auto& pairs = hamiltonian_.pairs;
  double* move = own_[kMove];
  bool moved = false;
  for (std::size_t r = 0; r < count_; ++r) {
    const auto [lower, upper] = box_[r];
    const double* curvature = expansion_[1 + count_ + r];
    const auto [present, radius, slope] = std::array<const double*, 3>{present_[r], radii_[r], slopes_[r]};
    double* step = steps_[r];
    for (std::size_t p = 0; p < n_; ++p) {
      const double h = curvature[p];
      const double g = slope[p] - (h * step[p]);
      const double low = std::max(lower - present[p], -radius[p]);
      const double high = std::min(upper - present[p], radius[p]);
      const double end = g + (h * (low + high) / 2) > 0 ? high : low;
      const double best = h < 0 ? std::min(std::max(-g / h, low), high) : (g == 0 && h == 0 ? step[p] : end);
      move[p] = std::abs(best - step[p]) > kSettledMove * std::abs(step[p]) ? best - step[p] : 0;
      step[p] += move[p];
    }
    if (pairs.size() == count_ || arithmetic().largest_size(move, n_) == 0) continue;
    moved = true;
    for (std::size_t e = 0; e < pairs.size(); ++e) {
      const auto [i, j] = pairs[e];
      if (double* other = slopes_[i == r ? j : i]; i == r || j == r)
        combine(other, n_, {{1, other}, {1, expansion_[1 + count_ + e], move}});
    }
  }
  return moved;
}

/// Puts the next control into its rows. Returns whether any point still has a step to try.
bool Optimiser::propose() {
  constexpr int kMostSweeps = 500;
  for (std::size_t r = 0; r < count_; ++r) {
    fill(steps_[r], n_, 0);
    std::copy_n(expansion_[1 + r], n_, slopes_[r]);
  }
  if (factors_.size() > 0) eliminate();
  for (int i = 0; i < kMostSweeps && sweep(); ++i) checkpoint();
  double* active = own_[kActive];
  fill(active, n_, 0);
  for (std::size_t r = 0; r < count_; ++r) {
    combine(control_[r], n_, {{1, present_[r]}, {1, steps_[r]}});
    const auto [lower, upper] = feedback_.range(r);
    for (std::size_t p = 0; !hamiltonian_.quadratic && p < n_; ++p) {
      // Beside a bound, a root or a logarithm has steps as short as the distance.
      const double u = present_[r][p];
      const double size = std::min({std::abs(u) + (kSettledStep * feedback_.reach[r]), u - lower, upper - u});
      active[p] += std::abs(steps_[r][p]) > kSettledStep * size ? 1 : 0;
    }
  }
  feedback_.admit(control_, box_, n_);
  return arithmetic().largest_size(active, n_) > 0;
}

/// A step that gains is taken. One that does not is shortened: in the entries that have passed their own
/// optimum, as at a kink, or else in all.
void Optimiser::judge() {
  constexpr double kFactor = 4;
  for (std::size_t p = 0; p < n_; ++p) {
    if (own_[kActive][p] == 0) continue;
    const bool gains = trial_[0][p] > expansion_[0][p];
    const auto passed = [&](std::size_t r) { return trial_[1 + r][p] * steps_[r][p] < 0; };
    bool some = false;
    for (std::size_t r = 0; r < count_; ++r) some = some || passed(r);
    for (std::size_t r = 0; r < count_; ++r) {
      const double length = std::abs(steps_[r][p]);
      double& radius = radii_[r][p];
      if (gains) present_[r][p] = control_[r][p];
      if (gains && !passed(r)) radius = std::max(radius, kFactor * length);
      if (!gains && (passed(r) || !some)) radius = (length > 0 ? length : radius) / kFactor;
    }
    for (std::size_t i = 0; gains && i < trial_.size(); ++i) expansion_[i][p] = trial_[i][p];
  }
}

void Optimiser::refine() {
  constexpr int kMostSteps = 60;
  constexpr double kMargin = 1e-6;  // of the reach, since a root has no slope on the bound itself
  for (std::size_t r = 0; !hamiltonian_.quadratic && r < count_; ++r)
    box_[r] = {box_[r].lower + (kMargin * feedback_.reach[r]),
               box_[r].upper - (kMargin * feedback_.reach[r])};
  feedback_.admit(control_, box_, n_);
  for (std::size_t r = 0; r < count_; ++r) {
    std::copy_n(control_[r], n_, present_[r]);
    fill(radii_[r], n_, hamiltonian_.quadratic ? HUGE_VAL : feedback_.reach[r]);
  }
  evaluate_(*hamiltonian_.expansion, expansion_.from());
  for (int i = 0; propose() && i < kMostSteps; ++i) {
    evaluate_(*hamiltonian_.expansion, trial_.from());
    judge();
  }
  if (hamiltonian_.quadratic) return;
  keep_better(expansion_[0]);
  for (std::size_t r = 0; r < count_; ++r) std::copy_n(best_[r], n_, control_[r]);
}

void Optimiser::run(const std::vector<Interval>& limits, std::size_t n) {
  n_ = n;
  box_ = limits_ = limits;
  for (std::size_t r = 0; r < count_; ++r) {
    const double far = kFarthest * feedback_.reach[r];
    box_[r] = {limits[r].clamp(feedback_.reference[feedback_.coupled() + r] - far),
               limits[r].clamp(feedback_.reference[feedback_.coupled() + r] + far)};
  }
  fill(own_[kBest], n, -HUGE_VAL);
  const std::vector<std::vector<double>> tried = starts();
  for (std::size_t r = 0; r < count_; ++r) fill(best_[r], n, tried[0][r]);
  for (std::size_t i = 0; tried.size() > 1 && i < tried.size(); ++i) {
    for (std::size_t r = 0; r < count_; ++r) fill(control_[r], n, tried[i][r]);
    evaluate_(*hamiltonian_.objective, own_.from(kValue));
    keep_better(own_[kValue]);
  }
  for (std::size_t r = 0; r < count_; ++r) std::copy_n(best_[r], n, control_[r]);
  if (hamiltonian_.expansion) refine();
}

bool Optimiser::ran_away(std::size_t p) const {
  return std::ranges::any_of(iota(static_cast<int>(count_)), [&](int r) {
    const double step = own_[kActive][p] > 0 ? steps_[r][p] : 0;
    const bool far = std::abs(control_[r][p]) > kFarthest / 2 * feedback_.reach[r];
    const double side = far ? control_[r][p] : step;
    return side != 0 && std::isinf(side > 0 ? limits_[r].upper : limits_[r].lower);
  });
}

}  // namespace levyfbsde::detail
