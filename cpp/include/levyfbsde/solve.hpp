// `solve`, with its options, bases and result.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <variant>
#include <vector>

#include "levyfbsde/options.hpp"
#include "levyfbsde/problems.hpp"

namespace levyfbsde {

namespace detail {
class Surfaces;
struct Verbs;
}  // namespace detail

// `features(x)` gives the values to regress on in place of x. Its x is a Vector, in one dimension too.

/// All monomials up to a total degree.
struct Polynomial {
  int degree = 3;
  Coefficient<Vector> features{};
};

/// A cubic spline of each feature, whose knots follow the paths.
struct Spline {
  int intervals = 0;
  Coefficient<Vector> features{};
};

/// A polynomial on each cell, with `cells` of them along each feature.
struct Local {
  int cells = 0;
  int degree = 1;
  Coefficient<Vector> features{};
};

/// By default the basis is chosen from the problem.
using Basis = std::variant<std::monostate, Polynomial, Spline, Local>;

/// The options from `truncation` on are those of `simulate`.
struct SolveOptions {
  std::size_t steps = 50;
  std::size_t paths = 100'000;
  Scheme scheme = Scheme::multistep;
  Basis basis{};
  /// The bytes that the fit may hold.
  std::size_t memory = std::size_t{1} << 30U;
  std::vector<double> truncation{};
  SmallJumps small_jumps = SmallJumps::automatic;
  Grid grid = Grid::jump_adapted;
  std::uint64_t seed = 0;
  int threads = 0;
  std::function<void(double done)> progress{};
  int order = 1;
  Sampling sampling = Sampling::random;
};

/// The solution at time 0, and as functions of (t, x). Any thread may call them, and copies share them.
/// For a system, `Y` has an entry for each component, and z and gamma hold the entries of each in turn.
template <class Value, class Y = double>
class BasicSolution {
 public:
  Y y0{};
  Value z0{};
  Value gamma0{};
  /// The spread of y0 over seeds. It leaves out the bias of the time steps and of the truncation.
  Y standard_error{};
  std::vector<double> truncation;  ///< one for each measure
  /// What may make the answer worse than its standard error says.
  std::vector<std::string> warnings;

  [[nodiscard]] Y y(double t, const Value& x) const;
  /// y before the obstacle and the ceiling act at t.
  [[nodiscard]] Y continuation(double t, const Value& x) const;
  [[nodiscard]] Value z(double t, const Value& x) const;
  /// 0 without rho.
  [[nodiscard]] Value gamma(double t, const Value& x) const;
  /// The best control, with all its entries.
  [[nodiscard]] std::vector<double> control(double t, const Value& x) const;

 private:
  friend struct detail::Verbs;

  std::shared_ptr<const detail::Surfaces> surfaces_;
};

using Solution = BasicSolution<double>;
using VectorSolution = BasicSolution<std::vector<double>>;
using SystemSolution = BasicSolution<std::vector<double>, std::vector<double>>;

/// Fits y, z and Γ by least squares on one set of paths, and values y0 on `paths` fresh ones.
Solution solve(const FBSDE& problem, const SolveOptions& options = {});
VectorSolution solve(const VectorFBSDE& problem, const SolveOptions& options = {});
SystemSolution solve(const SystemFBSDE& problem, const SolveOptions& options = {});

}  // namespace levyfbsde
