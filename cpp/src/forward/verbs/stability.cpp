#include "forward/verbs/stability.hpp"

#include <algorithm>
#include <cmath>
#include <complex>
#include <iomanip>
#include <numeric>
#include <set>
#include <vector>

#include "forward/analysis/breaks.hpp"
#include "forward/steps/ensemble.hpp"
#include "functions/graph.hpp"
#include "levyfbsde/errors.hpp"
#include "numerics/linear_algebra.hpp"
#include "runtime/require.hpp"

namespace levyfbsde::detail {
namespace {

using Eigenvalue = std::complex<double>;
using Point = std::vector<double>;

constexpr double kMaterialExcess = 0.4;  // in the logarithm: amplitudes that are half again too large
constexpr std::size_t kMostKrylov = 12;  // a block up to this size gets all its eigenvalues
// A path that only crosses a steep spot of a bounded drift is not there at so many nodes in a row.
constexpr std::size_t kSuccessive = 3;

std::size_t krylov_size(const Block& block) { return std::min(block.components.size(), kMostKrylov); }

/// The eigenvalues of largest size of each block's Jacobian, at many points, by Arnoldi's iteration on
/// differences. Blocks do not read one another, so one call of the drift serves all.
class Spectra {
 public:
  /// `points` holds t and x. `scales` are the components' typical sizes, which balance the Jacobian.
  Spectra(const Dynamics& dynamics, const Rows& points, const Point& scales, std::size_t n)
      : dynamics_(dynamics),
        points_(points),
        scales_(scales),
        d_(scales.size()),
        n_(n),
        moved_(1 + d_, n),
        drifts_(2 * d_, n) {
    for (const Block& block : dynamics.blocks) size_ = std::max(size_, krylov_size(block));
    basis_.resize(n * (size_ + 1) * d_);
    matrices_.resize(n * dynamics.blocks.size() * size_ * (size_ + 1));
    std::copy_n(points[0], n, moved_[0]);
    if (!dynamics.equation.drift->attempt(points.from(), drifts_.from(), n)) return;
    for (std::size_t i = 0; i < d_; ++i) {
      const double entry = std::cos(1 + static_cast<double>(i * i));
      for (std::size_t p = 0; p < n; ++p) vector(p, 0)[i] = entry;
    }
    each([&](std::size_t p, std::size_t b) { normalise(vector(p, 0), b, 0); });
    for (std::size_t j = 0; j < size_ && multiply(j); ++j)
      each([&](std::size_t p, std::size_t b) { orthogonalise(p, b, j); });
  }

  /// Bounds the size of every eigenvalue.
  [[nodiscard]] double norm(std::size_t p, std::size_t b) {
    const double* h = matrix(p, b);
    return std::sqrt(std::inner_product(h, h + (size_ * (size_ + 1)), h, 0.0));
  }
  [[nodiscard]] std::vector<Eigenvalue> eigenvalues(std::size_t p, std::size_t b) {
    return hessenberg_eigenvalues(matrix(p, b), krylov_size(dynamics_.blocks[b]), size_ + 1);
  }

 private:
  double* vector(std::size_t p, std::size_t j) { return &basis_[((p * (size_ + 1)) + j) * d_]; }
  double* matrix(std::size_t p, std::size_t b) {
    return &matrices_[((p * dynamics_.blocks.size()) + b) * size_ * (size_ + 1)];
  }

  template <class Action>
  void each(const Action& action) {
    for (std::size_t p = 0; p < n_; ++p) {
      for (std::size_t b = 0; b < dynamics_.blocks.size(); ++b) action(p, b);
    }
  }

  double dot(const double* u, const double* v, std::size_t b) const {
    double sum = 0;
    for (const int i : dynamics_.blocks[b].components) sum += u[i] * v[i];
    return sum;
  }

  /// Returns the length that it had. A vector no longer than `least` becomes 0.
  double normalise(double* v, std::size_t b, double least) const {
    const double length = std::sqrt(dot(v, v, b));
    const bool kept = length > least && std::isfinite(length);
    for (const int i : dynamics_.blocks[b].components) v[i] = kept ? v[i] / length : 0;
    return kept ? length : 0;
  }

  /// Vector j + 1 becomes the Jacobian times vector j.
  bool multiply(std::size_t j) {
    constexpr double kMove = 1e-6;
    for (std::size_t i = 0; i < d_; ++i) {
      for (std::size_t p = 0; p < n_; ++p)
        moved_[1 + i][p] =
            dynamics_.bounds[i].clamp(points_[1 + i][p] + (kMove * scales_[i] * vector(p, j)[i]));
    }
    if (!dynamics_.equation.drift->attempt(moved_.from(), drifts_.from(d_), n_)) return false;
    for (std::size_t i = 0; i < d_; ++i) {
      for (std::size_t p = 0; p < n_; ++p) {
        const double slope = (drifts_[d_ + i][p] - drifts_[i][p]) / (kMove * scales_[i]);
        vector(p, j + 1)[i] = std::isfinite(slope) ? slope : 0;
      }
    }
    return true;
  }

  void orthogonalise(std::size_t p, std::size_t b, std::size_t j) {
    constexpr double kDifferenceError = 1e-5;
    double* next = vector(p, j + 1);
    double* column = matrix(p, b) + (j * (size_ + 1));
    const double length = std::sqrt(dot(next, next, b));
    for (std::size_t l = 0; l <= j; ++l) {
      column[l] = dot(next, vector(p, l), b);
      for (const int i : dynamics_.blocks[b].components) next[i] -= column[l] * vector(p, l)[i];
    }
    column[j + 1] = normalise(next, b, kDifferenceError * length);
  }

  const Dynamics& dynamics_;
  const Rows& points_;
  const Point& scales_;
  std::size_t d_;
  std::size_t n_;
  std::size_t size_ = 0;
  Rows moved_;
  Rows drifts_;  // at the points, and then at the moved ones
  std::vector<double> basis_;
  std::vector<double> matrices_;
};

/// By how much the logarithm of a step's amplification exceeds the true one, or 0 if the step damps. `jumps`
/// is the mean number of nodes that the jump-adapted grid adds to the step.
double excess_growth(Eigenvalue z, double jumps) {
  constexpr double kMarginal = -1e-6;  // a mode that is not damped at all counts, whatever the rounding
  // Jumps shorten the substeps. They still leave a few paths alone, which then decide the fourth moment.
  const double share = jumps < 1e-3 ? 1 : 2 * (jumps + std::expm1(-jumps)) / (jumps * jumps);
  const double growth =
      std::max(std::log(std::abs(1.0 + (share * z))) / share, std::log(std::abs(1.0 + z)) - (jumps / 4));
  return growth < kMarginal ? 0 : std::max(growth - z.real(), 0.0);
}

/// A few paths of the level's own scheme, at some of its steps.
class StabilitySample {
 public:
  StabilitySample(const Dynamics& dynamics, const Level& level, std::size_t run_paths)
      : dynamics_(dynamics), level_(level) {
    // In evaluations of a scalar drift: a 64th of the run, between a fraction of a millisecond and a few.
    const double run = static_cast<double>(run_paths) * static_cast<double>(level.steps());
    const double work = std::clamp(run * dynamics.equation.dimension() / 64, 2048.0, 16384.0);
    double cost = 0;
    for (const Block& block : dynamics.blocks)
      cost += static_cast<double>(block.components.size() * krylov_size(block));
    const auto points = static_cast<std::size_t>(std::max(work / cost, 16.0));
    choose_steps(std::min<std::size_t>(points, dynamics.equation.drift->reads(0) ? 256 : 16));
    paths = std::clamp<std::size_t>(points / steps.size(), 1, 16);
    simulate(static_cast<std::size_t>(std::clamp(run / 4096, 128.0, 65536.0)));
  }

  std::size_t paths;
  std::vector<std::size_t> steps;  // each stands for those up to the next
  std::vector<Rows> nodes;  // t at the step's start, and x at its end and at the ends of the next steps
  Point scales;

 private:
  /// Evenly spread, and the first after each break.
  void choose_steps(std::size_t count) {
    std::set<std::size_t> chosen;
    for (std::size_t c = 0; c < count; ++c) chosen.insert(c * level_.steps() / count);
    for (const double t : find_breaks({dynamics_.equation.drift}, dynamics_.equation))
      chosen.insert(std::min(nearest(level_.grid, t), level_.steps() - 1));
    steps.assign(chosen.begin(), chosen.end());
  }

  /// A grid of more than `most` steps is followed that far, and those states stand for the whole horizon.
  void simulate(std::size_t most) {
    const std::size_t d = dynamics_.equation.x0.size();
    const std::size_t length = std::min(level_.steps(), most);
    for (std::size_t later = 0; later < kSuccessive; ++later) nodes.emplace_back(1 + d, steps.size() * paths);
    Ensemble ensemble(dynamics_, {&level_}, Tiling(static_cast<int>(d), false));
    ensemble.start({0, Purpose::sampling}, {0, paths});
    const Rows x(d, paths);
    for (std::size_t i = 0; i < d; ++i) std::fill_n(x[i], paths, dynamics_.equation.x0[i]);
    std::vector<std::size_t> next(kSuccessive);
    bool alive = true;
    for (std::size_t k = 0; next.back() < steps.size(); ++k) {
      alive = alive && k < level_.steps() && advance(ensemble, k, x);
      for (std::size_t later = 0; later < kSuccessive; ++later) {
        for (std::size_t& s = next[later];
             s < steps.size() && (steps[s] * length / level_.steps()) + later <= k; ++s) {
          std::fill_n(nodes[later][0] + (s * paths), paths, level_.grid[steps[s]]);
          for (std::size_t i = 0; i < d; ++i) std::copy_n(x[i], paths, nodes[later][1 + i] + (s * paths));
        }
      }
    }
    find_scales();
  }

  /// Copies the new states to x, unless they have failed or exploded. The run itself reports that.
  bool advance(Ensemble& ensemble, std::size_t k, const Rows& x) const {
    constexpr double kExploded = 1e100;
    try {
      ensemble.advance(k);
    } catch (const NumericalError&) {
      return false;
    }
    for (std::size_t i = 0; i < x.size(); ++i) {
      if (std::any_of(ensemble.x()[i], ensemble.x()[i] + paths,
                      [](double v) { return std::abs(v) > kExploded; }))
        return false;
    }
    for (std::size_t i = 0; i < x.size(); ++i) std::copy_n(ensemble.x()[i], paths, x[i]);
    return true;
  }

  void find_scales() {
    for (std::size_t i = 1; i < nodes[0].size(); ++i) {
      Point sizes(nodes[0][i], nodes[0][i] + (steps.size() * paths));
      for (double& size : sizes) size = std::abs(size);
      scales.push_back(std::ranges::max(sizes) > 0 ? std::ranges::max(sizes) : 1);
    }
  }

  const Dynamics& dynamics_;
  const Level& level_;
};

/// The excess of each point and block over the steps that the point stands for, and the eigenvalue behind it.
struct Excess {
  double size = 0;
  Eigenvalue eigenvalue;
};

std::vector<Excess> find_excesses(const Dynamics& dynamics, const Level& level, const StabilitySample& sample,
                                  const Rows& points) {
  const std::size_t n = sample.steps.size() * sample.paths;
  const std::size_t blocks = dynamics.blocks.size();
  const double horizon = dynamics.equation.horizon;
  Spectra spectra(dynamics, points, sample.scales, n);
  std::vector<Excess> excesses(n * blocks);
  for (std::size_t b = 0; b < blocks; ++b) {
    std::optional<double> rate;  // of jumps
    for (std::size_t p = 0; p < n; ++p) {
      const std::size_t s = p / sample.paths;
      const std::size_t k = sample.steps[s];
      const std::size_t end = s + 1 < sample.steps.size() ? sample.steps[s + 1] : level.steps();
      const double span = level.grid[end] - level.grid[k];
      const double step = span / static_cast<double>(end - k);
      // The excess of a short step is at most |λ Δt|² / 2.
      if (const double norm = spectra.norm(p, b);
          !std::isfinite(norm) || norm * norm * step * horizon < kMaterialExcess)
        continue;
      if (!rate) {
        rate = 0;
        for (const int j : dynamics.blocks[b].measures)
          *rate += level.adapted ? dynamics.equation.levy[j].kept(level.measures[j].truncation, 0) : 0;
      }
      for (const Eigenvalue eigenvalue : spectra.eigenvalues(p, b)) {
        const double size = excess_growth(eigenvalue * step, *rate * step) * span / step;
        if (Excess& excess = excesses[(p * blocks) + b]; size > excess.size) excess = {size, eigenvalue};
      }
    }
  }
  return excesses;
}

/// The fastest eigenvalue on the first path and block whose excess is material.
std::optional<Eigenvalue> unstable_eigenvalue(const std::vector<Excess>& excesses, std::size_t series) {
  for (std::size_t first = 0; first < series; ++first) {
    double total = 0;
    Eigenvalue fastest;
    for (std::size_t i = first; i < excesses.size(); i += series) {
      total += excesses[i].size;
      if (std::abs(excesses[i].eigenvalue) > std::abs(fastest)) fastest = excesses[i].eigenvalue;
    }
    if (total > kMaterialExcess) return fastest;
  }
  return std::nullopt;
}

}  // namespace

std::optional<std::string> instability(const Dynamics& dynamics, const Level& level, std::size_t paths) {
  const ForwardEquation& equation = dynamics.equation;
  const auto read = [&](int input) { return equation.drift->reads(input); };
  if (level.order > 1 || std::ranges::none_of(iota(equation.dimension(), 1), read)) return std::nullopt;
  const StabilitySample sample(dynamics, level, paths);
  std::vector<Excess> least;
  std::optional<Eigenvalue> eigenvalue;
  for (const Rows& points : sample.nodes) {
    const std::vector<Excess> excesses = find_excesses(dynamics, level, sample, points);
    if (least.empty()) least = excesses;
    for (std::size_t i = 0; i < least.size(); ++i)
      least[i] = excesses[i].size < least[i].size ? excesses[i] : least[i];
    eigenvalue = unstable_eigenvalue(least, sample.paths * dynamics.blocks.size());
    if (!eigenvalue) return std::nullopt;
  }
  // Enough steps either damp the mode, or leave its excess immaterial.
  const double horizon = equation.horizon;
  const double damping = std::max(-eigenvalue->real(), kMaterialExcess / horizon);
  const double needed = std::ceil((1 - 1e-6) * horizon * std::norm(*eigenvalue) / (2 * damping));
  const std::string imaginary =
      eigenvalue->imag() == 0 ? "" : text(std::setprecision(3), " ± ", eigenvalue->imag(), "i");
  return text("the Euler scheme is unstable: the drift's Jacobian has the eigenvalue ", std::setprecision(3),
              eigenvalue->real(), imaginary, ", so ", level.steps(),
              " steps overshoot ever more; use order=2, or well over ", std::setprecision(15), needed,
              " steps");
}

}  // namespace levyfbsde::detail
