// Equations, to be written with designated initialisers. They are checked by `simulate` and `solve`.
#pragma once

#include <concepts>
#include <cstdint>
#include <limits>
#include <optional>
#include <utility>
#include <variant>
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

/// All controls between the bounds, which may be infinite. Each has a number for each entry of the control.
struct Box {
  std::vector<double> lower{};
  std::vector<double> upper{};
};

/// None, a box, or the choices: a row for each entry of the control, with a column for each choice.
using Controls = std::variant<std::monostate, Box, std::vector<std::vector<double>>>;

/// Whether Y is the largest value over feedback controls, or the least.
enum class Sense : std::uint8_t { max, min };

/// h(t, x), for a change of h e. Or c(t, x, e), the change itself: one for all measures, or a vector of them.
template <class State>
class Jump : public Coefficient<double, State> {
 public:
  using Loading = Coefficient<double, State>;
  using Map = Coefficient<double, State, State>;
  using Loading::Loading;

  template <std::same_as<Loading> Given>
  Jump(Given loading) : Loading(std::move(loading)) {}
  template <class F>
    requires(!std::convertible_to<F, Loading> && std::convertible_to<F, Map>)
  Jump(F map) : maps_(1, Map(std::move(map))) {}
  template <std::same_as<std::vector<Map>> Given>
  Jump(Given maps) : maps_(std::move(maps)) {}

  /// For the library's own use.
  [[nodiscard]] const std::vector<Map>& maps() const { return maps_; }

 private:
  std::vector<Map> maps_;
};

/// A function of (t, x), or of (t, x, y) where y is the value of going on.
template <class State, class Value = double>
class Obstacle : public Coefficient<double, State> {
 public:
  using Reward = Coefficient<double, State>;
  using Action = Coefficient<double, State, Value>;
  using Reward::Reward;

  template <std::same_as<Reward> Given>
  Obstacle(Given reward) : Reward(std::move(reward)) {}
  template <class F>
    requires(!std::convertible_to<F, Reward> && std::convertible_to<F, Action>)
  Obstacle(F action) : action_(std::move(action)) {}

  explicit operator bool() const { return Reward::operator bool() || action_; }
  /// For the library's own use.
  [[nodiscard]] const Action& action() const { return action_; }

 private:
  Action action_;
};

/// At those times x becomes function(t, x).
template <class State>
struct Event {
  std::vector<double> times{};
  Coefficient<double, State> function{};
};

/// dX = drift(t, X) dt + diffusion(t, X) dB + jump(t, X-) ∫ e μ~(de, dt) on [0, T], from X_0 = x0.
struct SDE {
  double x0 = 0;
  double T = 0;
  Coefficient<double, double> drift = 0.0;
  Coefficient<double, double> diffusion = 0.0;
  Jump<double> jump = 1.0;
  std::optional<Measure> levy{};
  Bounds bounds{};
  /// One value or several, all positive inside. A path stops when it leaves.
  Coefficient<double, double> domain{};
  std::vector<double> monitor{};  ///< the times at which `domain` is looked at, or none for always
  std::vector<Event<double>> events{};
  Coefficient<double, double> intensity{};  ///< multiplies the rate of the jumps
  bool compensated = true;                  ///< if not, `drift` holds between the jumps
};

/// -dY = driver(t, X, Y, Z, Γ) dt - Z dB - ∫ U(e) e μ~(de, dt), with Y_T = terminal(X_T) and
/// Γ = ∫ rho(e) U(e) e ν(de).
struct FBSDE {
  SDE forward{};
  Coefficient<double> terminal{};
  Coefficient<double, double, double, double, double> driver{};
  Coefficient<double> rho{};
  /// Y is kept at or above obstacle(t, X) at the times in `exercise`, or if there are none at all times.
  Obstacle<double> obstacle{};
  std::vector<double> exercise{};
  Coefficient<double, double> boundary{};  ///< Y on leaving the domain, by default 0
  /// k(t, x, change, e) in place of `rho`: Γ = λ ∫ k ν(de), where `change` is that of Y.
  Coefficient<double, double, double, double> integrand{};
  Obstacle<double> ceiling{};  ///< Y is min(ceiling, max(y, obstacle)) at those times
  Controls controls{};
  Sense sense = Sense::max;
};

/// An SDE in d dimensions, with k independent measures. A single value stands for d equal entries.
struct VectorSDE {
  std::vector<double> x0{};
  double T = 0;
  Coefficient<double, Vector> drift = 0.0;      ///< d entries
  Coefficient<double, Vector> diffusion = 0.0;  ///< d entries (diagonal), or d rows of m
  /// d entries (k = 1, or diagonal with k = d), or d rows of k, where k counts each component of vector
  /// sizes. A function of (t, x, e) gives d entries, and its e is a Vector even if sizes are scalar.
  Jump<Vector> jump = 1.0;
  std::vector<Measure> levy{};
  VectorBounds bounds{};
  Coefficient<double, Vector> domain{};
  std::vector<double> monitor{};
  std::vector<Event<Vector>> events{};
  Coefficient<double, Vector> intensity{};  ///< one value, or one for each measure
  bool compensated = true;
};

/// z has an entry for each Brownian motion, and gamma one for each measure.
struct VectorFBSDE {
  VectorSDE forward{};
  Coefficient<Vector> terminal{};
  Coefficient<double, Vector, double, Vector, Vector> driver{};
  std::vector<Coefficient<double>> rho{};  ///< one for all measures, or one for each
  Obstacle<Vector> obstacle{};
  std::vector<double> exercise{};
  Coefficient<double, Vector> boundary{};
  std::vector<Coefficient<double, Vector, double, Vector>>
      integrand{};  ///< one for all measures, or one for each
  Obstacle<Vector> ceiling{};
  Controls controls{};
  Sense sense = Sense::max;
};

/// Y has a component for each value of `terminal`. The driver, the obstacle, the boundary and the ceiling
/// give as many values, or one for all. z and gamma hold the entries of each component in turn.
struct SystemFBSDE {
  VectorSDE forward{};
  Coefficient<Vector> terminal{};
  Coefficient<double, Vector, Vector, Vector, Vector> driver{};
  std::vector<Coefficient<double>> rho{};
  Obstacle<Vector, Vector> obstacle{};
  std::vector<double> exercise{};
  Coefficient<double, Vector> boundary{};
  std::vector<Coefficient<double, Vector, double, Vector>> integrand{};
  Obstacle<Vector, Vector> ceiling{};
};

}  // namespace levyfbsde
