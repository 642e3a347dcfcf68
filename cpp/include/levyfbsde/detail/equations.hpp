// Problems as the core takes them: flat lists of functions, whichever language they were written in.
#pragma once

#include <vector>

#include "levyfbsde/detail/function.hpp"
#include "levyfbsde/measures.hpp"

namespace levyfbsde::detail {

struct ScheduledEvent {
  std::vector<double> times;
  FunctionPtr function;  // from (t, x) to the new x
};

/// The coefficients take (t, x). Each gives one entry per component if it is diagonal, else its rows in turn.
struct ForwardEquation {
  std::vector<double> x0;
  double horizon = 0;
  FunctionPtr drift;
  FunctionPtr diffusion;
  FunctionPtr jump;
  std::vector<Measure> levy;
  int brownians = 0;
  bool diagonal_diffusion = true;
  bool diagonal_jump = false;
  std::vector<double> lower{};  // where the process stays: an entry for each component, or none
  std::vector<double> upper{};
  FunctionPtr domain{};           // its values are all positive inside; may be null
  std::vector<double> monitor{};  // the times at which it is looked at; none means always
  std::vector<ScheduledEvent> events{};
  std::vector<FunctionPtr> changes{};  // c(t, x, e) for each measure, in which case `jump` is null
  FunctionPtr intensity{};             // one value, or one for each measure; may be null
  bool compensated = true;
  /// Whether stopped paths go on drawing noise, so that a nearby equation meets the same random numbers.
  bool common_numbers = false;
  /// If there are any, paths start from these points in equal shares, and x0 is one of them.
  std::vector<std::vector<double>> starts{};

  /// That of a path. The choice is in step with no period of the paths' numbers.
  [[nodiscard]] const std::vector<double>& start_of(std::size_t path) const;
  [[nodiscard]] int dimension() const { return static_cast<int>(x0.size()); }
  [[nodiscard]] int measures() const { return static_cast<int>(levy.size()); }
  /// The columns of `jump`: one for each measure, or for each component of its sizes.
  [[nodiscard]] int size_components() const;
  /// Whether the jumps are more than the paper's h(t, x) e, with scalar sizes at a fixed rate.
  [[nodiscard]] bool has_general_jumps() const;
  /// Throws std::invalid_argument unless the parts fit together.
  void validate() const;
};

/// A box, or some choices.
struct ControlSet {
  std::vector<double> lower{};
  std::vector<double> upper{};
  std::vector<std::vector<double>> choices{};  // by entry of the control
  bool least = false;                          // whether Y is the least value, and not the largest
};

/// The coefficients and the intensity of `forward` may take further inputs: the y, the Z and the Γ of all
/// components, and the control. The driver and the integrand may take the control.
struct BackwardEquation {
  ForwardEquation forward;
  FunctionPtr terminal;          // of x
  FunctionPtr driver;            // of (t, x, y, z, gamma); may be null
  std::vector<FunctionPtr> rho;  // one for each measure, or none
  FunctionPtr obstacle;          // of (t, x) or (t, x, y); may be null
  std::vector<double> exercise;  // none means every grid time
  FunctionPtr boundary{};        // of (t, x): Y on leaving the domain; null stands for 0
  /// Of (t, x, change, e), in place of `rho`: one for each measure, or none.
  std::vector<FunctionPtr> integrand{};
  FunctionPtr ceiling{};  // as the obstacle
  ControlSet controls{};
  int held = 0;  // the further inputs that `separate_feedback` has given the driver

  /// Of Y. The terminal function, the driver, the boundary, the obstacle and the ceiling give a value for
  /// each. The driver takes the y of all, then the z of all, then the gamma of all.
  [[nodiscard]] int components() const { return terminal->outputs(); }
  void validate() const;
};

}  // namespace levyfbsde::detail
