// Equations, to be written with designated initialisers. They are checked by `simulate` and `solve`.
#pragma once

#include <limits>
#include <optional>
#include <vector>

#include "levyfbsde/coefficient.hpp"
#include "levyfbsde/measures.hpp"

namespace levyfbsde {

/// Where the exact process stays. It is no reflection.
struct Bounds {
  double lower = -std::numeric_limits<double>::infinity();
  double upper = std::numeric_limits<double>::infinity();
};

/// Each side has no entry, one for all components, or one for each.
struct VectorBounds {
  std::vector<double> lower{};
  std::vector<double> upper{};
};

/// dX = drift(t, X) dt + diffusion(t, X) dB + jump(t, X-) ∫ e μ~(de, dt) on [0, T], from X_0 = x0.
struct SDE {
  double x0 = 0;
  double T = 0;
  Coefficient<double, double> drift = 0.0;
  Coefficient<double, double> diffusion = 0.0;
  Coefficient<double, double> jump = 1.0;
  std::optional<Measure> levy{};
  Bounds bounds{};
};

/// -dY = driver(t, X, Y, Z, Γ) dt - Z dB - ∫ U(e) e μ~(de, dt), with Y_T = terminal(X_T) and
/// Γ = ∫ rho(e) U(e) e ν(de).
struct FBSDE {
  SDE forward{};
  Coefficient<double> terminal{};
  Coefficient<double, double, double, double, double> driver{};
  Coefficient<double> rho{};
  /// Y is kept at or above obstacle(t, X) at the times in `exercise`, or if there are none at all times.
  Coefficient<double, double> obstacle{};
  std::vector<double> exercise{};
};

/// An SDE in d dimensions, with k independent measures. A single value stands for d equal entries.
struct VectorSDE {
  std::vector<double> x0{};
  double T = 0;
  Coefficient<double, Vector> drift = 0.0;      ///< d entries
  Coefficient<double, Vector> diffusion = 0.0;  ///< d entries (diagonal), or d rows of m
  Coefficient<double, Vector> jump = 1.0;       ///< d entries (k = 1, or diagonal with k = d), or d rows of k
  std::vector<Measure> levy{};
  VectorBounds bounds{};
};

/// z has an entry for each Brownian motion, and gamma one for each measure.
struct VectorFBSDE {
  VectorSDE forward{};
  Coefficient<Vector> terminal{};
  Coefficient<double, Vector, double, Vector, Vector> driver{};
  std::vector<Coefficient<double>> rho{};  ///< one for all measures, or one for each
  Coefficient<double, Vector> obstacle{};
  std::vector<double> exercise{};
};

}  // namespace levyfbsde
